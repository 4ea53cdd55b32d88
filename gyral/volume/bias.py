"""Smooth fields fitted to weighted voxels, such as a bias field or a tissue's local intensity."""

import numpy as np

from gyral.volume.filters import gaussian
from gyral.volume.image import Grid, Volume
from gyral.volume.sampling import sample


def local_mean(values: Volume, weight: np.ndarray, sigma_mm: float, fallback: float) -> Volume:
    """The Gaussian-weighted mean of the values around each point, on a coarse grid.

    Where there is little weight it leans on a wider mean, and that one on `fallback`.
    """
    steps = np.maximum(np.rint(min(sigma_mm / 2, 4.0) / values.voxel_mm), 1).astype(int)
    total, count = _block_mean(values.data * weight, steps), _block_mean(weight, steps)
    to_fine = np.diag([*steps, 1.0])
    to_fine[:3, 3] = (steps - 1) / 2
    doubt = np.float32(0.05 * count[count > 0].mean()) if count.any() else np.float32(1)
    mean = np.full(count.shape, fallback, np.float32)
    for width_mm, lean in ((3 * sigma_mm, doubt / 20), (sigma_mm, doubt)):
        sigma = width_mm / (values.voxel_mm * steps)
        mean = (gaussian(total, sigma) + lean * mean) / (gaussian(count, sigma) + lean)
    return Volume(mean, values.affine @ to_fine)


def on_grid(field: Volume, grid: Grid) -> np.ndarray:
    """A smooth field, interpolated linearly and continued past its edges."""
    return sample(field, grid.points(), clamp=True)


def _block_mean(data: np.ndarray, steps: np.ndarray) -> np.ndarray:
    data = data.astype(np.float32, copy=False)
    for axis, step in enumerate(steps):
        parts = np.moveaxis(data, axis, 0)
        total = parts[::step].copy()
        for offset in range(1, step):
            total[: len(parts[offset::step])] += parts[offset::step]
        data = np.moveaxis(total / np.float32(step), 0, axis)
    return data
