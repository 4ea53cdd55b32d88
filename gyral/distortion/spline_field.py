"""A smooth scalar field on a box of voxels, as a tensor product of cubic B-splines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

# Orders of the derivative along each axis, and how often the term occurs.
_MEMBRANE = [((1, 0, 0), 1), ((0, 1, 0), 1), ((0, 0, 1), 1)]
_BENDING = [((2, 0, 0), 1), ((0, 2, 0), 1), ((0, 0, 2), 1)]
_BENDING += [((1, 1, 0), 2), ((1, 0, 1), 2), ((0, 1, 1), 2)]


def along_axes(matrices: Sequence[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply each axis of a 3D array by its own matrix."""
    first, second, third = matrices
    array = (first @ array.reshape(len(array), -1)).reshape(len(first), *array.shape[1:])
    return (second @ array) @ third.T


def spline_basis(
    positions_mm: np.ndarray, span_mm: tuple[float, float], knots_mm: float, derivative: int = 0
) -> np.ndarray:
    """(positions, knots) matrix. Beyond the span the field keeps its last value."""
    low, high = span_mm[0], max(span_mm[1], span_mm[0] + 1e-3)
    intervals = max(round((high - low) / knots_mm), 1)
    knots = low + (high - low) / intervals * np.arange(-3, intervals + 4)
    splines = BSpline(knots, np.eye(intervals + 3), 3)
    return splines(np.clip(positions_mm, low, high), derivative).astype(np.float32)


@dataclass(frozen=True)
class SplineField:
    """The basis at a lattice of points. Slopes are taken along the last axis."""

    bases: list[list[np.ndarray]]  # by axis, then by order of derivative
    penalty_terms: list[tuple[float, list[np.ndarray]]]

    @classmethod
    def on_lattice(
        cls, positions_mm: Sequence[np.ndarray], knots_mm: float, membrane: float, bending: float
    ) -> "SplineField":
        bases = [
            [spline_basis(line, (line[0], line[-1]), knots_mm, order) for order in range(3)]
            for line in positions_mm
        ]
        terms = [
            (weight * count, [bases[a][o].T @ bases[a][o] for a, o in enumerate(orders)])
            for weight, energy in ((membrane, _MEMBRANE), (bending, _BENDING))
            for orders, count in energy
            if weight > 0
        ]
        return cls(bases, terms)

    def values_and_slopes(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y, z = self.bases
        lines = x[0] @ coefficients.astype(np.float32).reshape(len(coefficients), -1)
        lines = y[0] @ lines.reshape(-1, *coefficients.shape[1:])
        flat = lines.reshape(-1, lines.shape[2])
        shape = (*lines.shape[:2], -1)
        return (flat @ z[0].T).reshape(shape), (flat @ z[1].T).reshape(shape)

    def gather(self, on_values: np.ndarray, on_slopes: np.ndarray, power: int = 1) -> np.ndarray:
        """The transpose of `values_and_slopes`; with `power` 2, for the diagonal of a Hessian."""
        x, y, z = self.bases
        length = on_values.shape[2]
        lines = on_values.reshape(-1, length) @ z[0] ** power
        lines += on_slopes.reshape(-1, length) @ z[1] ** power
        lines = y[0].T ** power @ lines.reshape(*on_values.shape[:2], -1)
        return (x[0].T ** power @ lines.reshape(len(lines), -1)).reshape(-1, *lines.shape[1:])

    def penalty(self, coefficients: np.ndarray) -> np.ndarray:
        """P c, where c'P c is the roughness summed over the lattice."""
        return np.sum([w * along_axes(grams, coefficients) for w, grams in self.penalty_terms], 0)

    def penalty_diagonal(self) -> np.ndarray:
        return np.sum(
            [w * np.einsum("ii,jj,kk->ijk", *grams) for w, grams in self.penalty_terms], axis=0
        )

    def closest_to(self, values: np.ndarray) -> np.ndarray:
        """Least-squares coefficients; those the lattice barely sees follow their neighbours."""
        inverses = []
        for basis, _, _ in self.bases:
            steps = np.diff(np.eye(basis.shape[1]), axis=0)
            inverses.append(np.linalg.solve(basis.T @ basis + 1e-3 * steps.T @ steps, basis.T))
        return along_axes(inverses, values).astype(np.float32)
