"""Smooth multiplicative fields: N4, and the weighted local fits that refine it."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from gyral.dataset.images import load_volume, save_volume
from gyral.errors import ProcessingError
from gyral.volume.filters import gaussian
from gyral.volume.image import Grid, Volume
from gyral.volume.sampling import sample

_N4_SAMPLE_MM = 4.0


def n4_field(image: Volume, mask: np.ndarray, knot_spacing_mm: float = 50.0) -> Volume:
    """The N4 bias field (Tustison et al. 2010, IEEE Trans Med Imaging 29:1310), by niimath.

    It comes on a coarse grid, with a geometric mean of 1 in the mask; `on_grid` spreads it.
    """
    import niimath

    a, b, c = np.maximum(np.rint(_N4_SAMPLE_MM / image.voxel_mm), 1).astype(int)
    data, inside = image.data[::a, ::b, ::c], (mask & (image.data > 0))[::a, ::b, ::c]
    if inside.sum() < 100:
        raise ProcessingError(
            "Too few voxels with signal lie in the mask to estimate a bias field."
        )
    affine = image.affine @ np.diag([a, b, c, 1])
    upright = np.diag([*(image.voxel_mm * [a, b, c]), 1])
    with tempfile.TemporaryDirectory() as name:
        source, region, field, out = (
            Path(name, f"{n}.nii") for n in ("in", "mask", "field", "out")
        )
        save_volume(Volume(data / data[inside].mean(), upright), source)
        save_volume(Volume(inside, upright), region)
        command = [niimath.bin, source, "-p", "1", "-gz", "0", "-n4", "-mask", region]
        command += ["-shrink", "1", "-iter", "30x30x20", "-bspline", f"{4 * knot_spacing_mm:g}"]
        result = subprocess.run([*command, "-field", field, out], capture_output=True, text=True)
        if result.returncode:
            raise ProcessingError(f"niimath's N4 failed: {result.stderr.strip()[-300:]}")
        values = load_volume(field).data
    # Far from the mask the spline is unconstrained.
    values = np.clip(values, 0.7 * values[inside].min(), 1.4 * values[inside].max())
    return Volume(values / np.exp(np.log(values[inside]).mean()), affine)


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
