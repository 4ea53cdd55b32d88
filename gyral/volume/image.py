"""Voxel grids and images in RAS millimetres."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel import orientations


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice of voxel centres; `affine` maps indices to world millimetres."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3]))) / 1000

    def points(self) -> np.ndarray:
        """World position of every voxel, as float32 of shape (*shape, 3)."""
        steps = [
            (np.arange(size)[:, None] * self.affine[:3, axis]).astype(np.float32)
            for axis, size in enumerate(self.shape)
        ]
        plane = steps[0][:, None] + self.affine[:3, 3].astype(np.float32) + steps[1]
        points = np.empty((*self.shape, 3), np.float32)
        for axis in range(3):  # NumPy broadcasts slowly over a last axis this short
            np.add(plane[:, :, None, axis], steps[2][:, axis], out=points[..., axis])
        return points

    def with_voxel_size(self, voxel_mm: float | np.ndarray) -> Grid:
        """The same field of view and axes, sampled at another spacing."""
        scale = np.asarray(voxel_mm) / self.voxel_mm
        old = np.array(self.shape)
        new = np.maximum(np.ceil(old / scale - 1e-6), 1)
        to_old = np.diag([*scale, 1.0])
        to_old[:3, 3] = (old - 1) / 2 - scale * (new - 1) / 2
        return Grid(tuple(int(n) for n in new), self.affine @ to_old)

    def matches(self, other: Grid) -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


def grid_around(points: np.ndarray, voxel_mm: float | np.ndarray, margin_mm: float = 0) -> Grid:
    """The smallest grid along the world axes that holds these world points."""
    flat = points.reshape(-1, 3)
    low, high = flat.min(axis=0) - margin_mm, flat.max(axis=0) + margin_mm
    spacing = np.broadcast_to(np.asarray(voxel_mm, float), 3)
    affine = np.diag([*spacing, 1.0])
    affine[:3, 3] = low
    return Grid(tuple(int(n) + 1 for n in np.ceil((high - low) / spacing - 1e-6)), affine)


def bounding_box(mask: np.ndarray, margin: int = 0) -> tuple[slice, ...]:
    """Slices around the true voxels, `margin` voxels wider where the array allows."""
    if not mask.any():
        raise ValueError("an empty mask has no bounding box")
    box = []
    for axis in range(3):
        used = np.flatnonzero(mask.any(axis=tuple(a for a in range(3) if a != axis)))
        box.append(slice(max(used[0] - margin, 0), min(used[-1] + 1 + margin, mask.shape[axis])))
    return tuple(box)


@dataclass(frozen=True, eq=False)
class Volume:
    """An image. Axes after the third hold time points or channels."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def grid(self) -> Grid:
        return Grid(self.shape, self.affine)

    @property
    def voxel_mm(self) -> np.ndarray:
        return self.grid.voxel_mm

    def like(self, data: np.ndarray) -> Volume:
        """Other values on the same grid."""
        return Volume(data, self.affine)

    def canonical(self) -> Volume:
        """The same voxels, with axes swapped and flipped to lie nearest to R, A and S."""
        orientation = orientations.io_orientation(self.affine)
        data = orientations.apply_orientation(self.data, orientation)
        affine = self.affine @ orientations.inv_ornt_aff(orientation, self.shape)
        return Volume(np.ascontiguousarray(data), affine)

    def cropped(self, mask: np.ndarray, margin: int = 0) -> Volume:
        """The bounding box of `mask` plus `margin` voxels; world positions stay as they are."""
        box = bounding_box(mask, margin)
        affine = self.affine.copy()
        affine[:, 3] = self.affine @ [*(side.start for side in box), 1]
        return Volume(np.ascontiguousarray(self.data[box]), affine)
