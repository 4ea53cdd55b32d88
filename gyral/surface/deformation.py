"""Moving a mesh towards targets while it stays smooth and free of self-intersections."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gyral.surface.mesh import Mesh, dots
from gyral.surface.proximity import free_room, intersecting_faces, vertex_normals
from gyral.surface.smoothing import neighbour_mean

_STEP_MM = 0.12
_GAP_MM = 0.06  # what is left between two banks that meet


@dataclass(frozen=True)
class Stiffness:
    """Shares of the way that a vertex goes in one step."""

    spacing: float  # along the surface, to the middle of its neighbours
    bending: float  # along the normal, to the curvature of its neighbours
    tension: float  # along the normal, to the plane of its neighbours
    creasing: float = 0.0  # further tension where the surface is hollow


def deform(
    mesh: Mesh,
    offsets_mm: np.ndarray,
    pull: np.ndarray,
    stiffness: Stiffness,
    steps: int,
    mobility: np.ndarray | None = None,
    white: Mesh | None = None,
) -> Mesh:
    """Draw each vertex, with a `pull` of 0 to 1, to the point `offsets_mm` along its normal.

    No vertex takes more than half the room between it and a facing bank, and whatever still
    comes to intersect is taken back: a mesh without intersections stays so. A pial surface is
    also kept from crossing its `white` one.
    """
    average, points = neighbour_mean(mesh), mesh.vertices
    normals = vertex_normals(points, mesh.faces)
    targets = points + offsets_mm[:, None] * normals
    for step in range(steps):
        if step % 3 == 0:
            ahead, behind = (free_room(points, normals).T - _GAP_MM) / 2
        to_middle = average @ points - points
        sag = dots(to_middle, normals)
        wish = np.clip(0.6 * pull * dots(targets - points, normals), -_STEP_MM, _STEP_MM)
        wish += stiffness.bending * (sag - average @ sag) + stiffness.tension * sag
        wish += stiffness.creasing * np.maximum(sag, 0)
        along = np.minimum(np.maximum(wish, -behind), ahead)
        ahead, behind = ahead - along, behind + along
        move = stiffness.spacing * to_middle + (along - stiffness.spacing * sag)[:, None] * normals
        points = points + (move if mobility is None else mobility[:, None] * move)
        normals = vertex_normals(points, mesh.faces)
    return _untangle(mesh.moved(points), mesh.vertices, white)


def crossing_faces(white: Mesh, pial: Mesh) -> np.ndarray:
    """True for each triangle that, on either surface, passes through itself or the other."""
    both, origins = _joined(white, pial)
    return np.bincount(origins[intersecting_faces(both)], minlength=len(white.faces)) > 0


def _joined(white: Mesh, pial: Mesh) -> tuple[Mesh, np.ndarray]:
    """One mesh, pial vertices first, in which the two share whatever coincides.

    Also gives the original number of each of its triangles.
    """
    n, apart = white.n_vertices, (white.vertices != pial.vertices).any(axis=1)
    below = np.flatnonzero(apart[white.faces].any(axis=1))
    faces = np.vstack([pial.faces, (np.arange(n) + n * apart)[white.faces[below]]])
    origins = np.concatenate([np.arange(len(pial.faces)), below])
    return Mesh(np.vstack([pial.vertices, white.vertices]), faces), origins


def _untangle(mesh: Mesh, safe: np.ndarray, white: Mesh | None) -> Mesh:
    """Remove intersections by local smoothing or else by a return to the `safe` positions."""
    n, average = mesh.n_vertices, neighbour_mean(mesh)
    whole = _joined(white, mesh)[0] if white else mesh.moved(mesh.vertices.copy())
    points, faces = whole.vertices[:n], whole.faces
    movable = (points != safe).any(axis=1)
    suspects = np.pad(movable, (0, whole.n_vertices - n))
    for attempt in range(40):
        crossing = faces[intersecting_faces(Mesh(whole.vertices, faces), suspects)]
        suspects[:] = False
        suspects[crossing % n] = True
        suspects[:n] &= movable
        guilty = np.flatnonzero(suspects)
        if len(guilty) == 0:
            break
        if attempt % 6 == 0:  # only the surroundings can be affected for some time
            faces = whole.faces[_near(whole.vertices, guilty)[whole.faces[:, 0]]]
        if attempt < 2:
            for _ in range(3):
                points[guilty] = (points[guilty] + average[guilty] @ points) / 2
        elif attempt < 4:
            points[guilty] = (points[guilty] + safe[guilty]) / 2
        else:
            points[guilty], movable[guilty] = safe[guilty], False
    return mesh.moved(points)


def _near(points: np.ndarray, chosen: np.ndarray, cell_mm: float = 3.0) -> np.ndarray:
    """True for the points in or beside a cell that holds a chosen one."""
    cells = ((points - points[chosen].min(axis=0)) / cell_mm + 2).astype(int).T
    marked = np.zeros(cells[:, chosen].max(axis=1) + 3, bool)
    marked[tuple(cells[:, chosen])] = True
    return ndimage.maximum_filter(marked, 3).take(np.ravel_multi_index(cells, marked.shape, "clip"))
