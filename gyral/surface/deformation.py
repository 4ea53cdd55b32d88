"""Moving a mesh towards targets while it stays smooth and free of self-intersections."""

from dataclasses import dataclass

import numpy as np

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


def crossing_faces(white: Mesh, pial: Mesh, suspects: np.ndarray | None = None) -> np.ndarray:
    """True for each triangle that, on either surface, passes through itself or the other."""
    n = white.n_vertices
    apart = (white.vertices != pial.vertices).any(axis=1)
    lifted = apart[white.faces].any(axis=1)
    pial_faces = (np.arange(n) + n * apart)[white.faces[lifted]]
    both = Mesh(np.vstack([white.vertices, pial.vertices]), np.vstack([white.faces, pial_faces]))
    hit = intersecting_faces(
        both, None if suspects is None else np.concatenate([suspects & ~apart, suspects])
    )
    crossing = hit[: len(lifted)]
    crossing[lifted] |= hit[len(lifted) :]
    return crossing


def _untangle(mesh: Mesh, safe: np.ndarray, white: Mesh | None) -> Mesh:
    """Remove intersections by local smoothing or else by a return to the `safe` positions."""
    points, average = mesh.vertices.copy(), neighbour_mean(mesh)
    movable = (points != safe).any(axis=1)
    suspects = movable
    for attempt in range(40):
        moved = mesh.moved(points)
        crossing = (
            crossing_faces(white, moved, suspects) if white else intersecting_faces(moved, suspects)
        )
        suspects = np.zeros(mesh.n_vertices, bool)
        suspects[mesh.faces[crossing]] = True
        suspects &= movable
        if not suspects.any():
            break
        if attempt < 3:
            rows = average[np.flatnonzero(suspects)]
            for _ in range(3):
                points[suspects] = (points[suspects] + rows @ points) / 2
        elif attempt < 5:
            points[suspects] = (points[suspects] + safe[suspects]) / 2
        else:
            points[suspects] = safe[suspects]
            movable &= ~suspects
    return mesh.moved(points)
