"""Triangle meshes and their elementary geometry."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Mesh:
    """Vertices in RAS millimetres, and triangles wound anticlockwise as seen from outside."""

    vertices: np.ndarray
    faces: np.ndarray

    def __post_init__(self) -> None:
        # One layout, so that each kernel is compiled once.
        object.__setattr__(self, "vertices", np.require(self.vertices, np.float64, ["C", "W"]))
        object.__setattr__(self, "faces", np.require(self.faces, np.int32, ["C", "W"]))

    @property
    def n_vertices(self) -> int:
        return len(self.vertices)

    def moved(self, vertices: np.ndarray) -> Mesh:
        """The same triangles on other vertex positions."""
        mesh = Mesh(vertices, self.faces)
        if "adjacency" in self.__dict__:
            mesh.__dict__["adjacency"] = self.adjacency
        return mesh

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Symmetric matrix with a one for every edge."""
        tails, heads = self.faces.ravel(), self.faces[:, [1, 2, 0]].ravel()
        shape = (self.n_vertices, self.n_vertices)
        directed = sparse.csr_array((np.ones(len(tails), np.float32), (tails, heads)), shape=shape)
        matrix = (directed + directed.T).tocsr()
        matrix.data[:] = 1
        return matrix

    def edges(self) -> np.ndarray:
        """Each edge once, as a pair of vertex indices."""
        upper = sparse.triu(self.adjacency, format="coo")
        return np.column_stack([upper.row, upper.col])

    def euler_characteristic(self) -> int:
        """2 for a sphere, and 2 less for every handle."""
        return self.n_vertices - self.adjacency.nnz // 2 + len(self.faces)

    def face_vectors(self) -> np.ndarray:
        """Outward normal of each triangle, as long as the triangle's area."""
        a, b, c = (self.vertices.take(corner, axis=0) for corner in self.faces.T)
        return np.cross(b - a, c - a) / 2

    def face_areas(self) -> np.ndarray:
        return lengths(self.face_vectors())

    def vertex_areas(self) -> np.ndarray:
        """A third of the area of the triangles around each vertex, in mm²."""
        return self.sum_at_vertices(self.face_areas()) / 3

    def vertex_normals(self) -> np.ndarray:
        return unit(np.column_stack([self.sum_at_vertices(x) for x in self.face_vectors().T]))

    def sum_at_vertices(self, face_values: np.ndarray) -> np.ndarray:
        """For each vertex, the sum of a value over the triangles around it."""
        return np.bincount(self.faces.ravel(), np.repeat(face_values, 3), self.n_vertices)

    def enclosed_volume(self) -> float:
        """In mm³; negative if the triangles face inwards."""
        return float((self.vertices[self.faces[:, 0]] * self.face_vectors()).sum() / 3)

    def cotangent_weights(self) -> sparse.csr_array:
        """Edge weights of the Laplace-Beltrami operator (Pinkall and Polthier 1993)."""
        corners = self.vertices[self.faces]
        opposite = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
        squared = (opposite**2).sum(axis=2)
        # Lengthening every edge a little keeps slivers finite (Sharp and Crane 2020).
        squared += 1e-3 * squared.mean(axis=1, keepdims=True) + 1e-12
        total = squared.sum(axis=1, keepdims=True)
        four_areas = np.sqrt(total**2 - 2 * (squared**2).sum(axis=1, keepdims=True))
        half_cotangents = (total - 2 * squared) / (2 * four_areas)
        ends = (self.faces[:, [1, 2, 0]].ravel(), self.faces[:, [2, 0, 1]].ravel())
        weights = sparse.csr_array((half_cotangents.ravel(), ends), shape=(self.n_vertices,) * 2)
        return (weights + weights.T).tocsr()


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(lengths(vectors), 1e-30)[..., None]


def extent(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest coordinates; several times faster than reducing over axis 0."""
    return np.array([x.min() for x in points.T]), np.array([x.max() for x in points.T])


def midway(white: Mesh, pial: Mesh) -> Mesh:
    """The midthickness surface of two meshes with shared vertices."""
    return white.moved((white.vertices + pial.vertices) / 2)


def icosphere(subdivisions: int, radius: float = 1.0) -> Mesh:
    """A sphere of 10 * 4**subdivisions + 2 vertices, which start with those of coarser ones."""
    from scipy.spatial import ConvexHull

    golden = (1 + 5**0.5) / 2
    rectangle = np.array([(0, a, b * golden) for a in (-1, 1) for b in (-1, 1)])
    corners = unit(np.vstack([np.roll(rectangle, shift, axis=1) for shift in range(3)]))
    faces = ConvexHull(corners).simplices
    inward = np.linalg.det(corners[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    mesh = Mesh(corners, faces)
    for _ in range(subdivisions):
        mesh = subdivide(mesh)
        mesh = mesh.moved(unit(mesh.vertices))
    return mesh.moved(mesh.vertices * radius)


def subdivide(mesh: Mesh) -> Mesh:
    """Split every triangle in four at the midpoints of its edges."""
    n = mesh.n_vertices
    tails, heads = mesh.faces.astype(np.int64), mesh.faces[:, [1, 2, 0]].astype(np.int64)
    keys = np.minimum(tails, heads) * n + np.maximum(tails, heads)
    edges, index = np.unique(keys, return_inverse=True)
    (a, b, c), (ab, bc, ca) = mesh.faces.T, (index.reshape(-1, 3) + n).T
    faces = np.stack([[a, ab, ca], [b, bc, ab], [c, ca, bc], [ab, bc, ca]]).transpose(2, 0, 1)
    midpoints = (mesh.vertices[edges // n] + mesh.vertices[edges % n]) / 2
    return Mesh(np.vstack([mesh.vertices, midpoints]), faces.reshape(-1, 3))
