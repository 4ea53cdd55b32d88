"""Our kernels beside the libraries that could do their jobs, on one thread, on the phantom.

python benchmarks/anatomy_kernels.py [--voxel-mm 2]      (needs niimath and picsl-greedy)
"""

import argparse
import io
import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import niimath
import numba
import numpy as np
from dipy.denoise.nlmeans import nlmeans
from picsl_greedy import GreedyFloat3D
from scipy import ndimage

from gyral.anatomy import spatial
from gyral.anatomy.intensity import estimate_bias
from gyral.anatomy.locate import locate_brain
from gyral.dataset.images import load_series, load_volume, save_volume
from gyral.reference import template
from gyral.simulate.head import Head, simulate_head
from gyral.volume.bias import on_grid
from gyral.volume.denoise import denoise
from gyral.volume.filters import gaussian
from gyral.volume.register import register
from gyral.volume.resample import resample
from gyral.volume.transforms import Warp, map_points


def measure(name: str, work: Callable[[], Any], error: Callable[[Any], float], unit: str) -> Any:
    start = sum(os.times()[:4])
    result = work()
    print(
        f"{name:28}{sum(os.times()[:4]) - start:7.2f} CPU s  {error(result):7.3f} {unit}",
        flush=True,
    )
    return result


def run_niimath(source: Path, *operations: str | Path) -> Path:
    out = source.with_name("out.nii")
    command = [niimath.bin, source, "-p", "1", "-gz", "0", *operations, out]
    subprocess.run(command, check=True, capture_output=True)
    return out


def compare_intensity(head: Head, clean: Head, folder: Path) -> None:
    data, white = head.image.data, head.wm.data == 1
    tissue = head.gm.data + head.wm.data > 0.5
    exact = ndimage.gaussian_filter(data, 2.0, mode="nearest", truncate=3)
    for name, smooth in (
        ("Gaussian, ours", lambda: gaussian(data, 2.0)),
        ("Gaussian, SciPy", lambda: ndimage.gaussian_filter(data, 2.0, mode="nearest", truncate=3)),
    ):
        measure(name, smooth, lambda found: np.abs(found - exact).max(), "largest difference")
    for name, work in (
        ("Non-local means, ours", lambda: denoise(data)),
        ("Non-local means, DIPY", lambda: nlmeans(data, 30.0, block_radius=2, num_threads=1)),
    ):
        measure(name, work, lambda found: (found - clean.image.data)[tissue].std() / 10, "% RMS")

    def shading(field: np.ndarray) -> float:
        flat = (clean.image.data / field)[white]
        return 100 * flat.std() / flat.mean()

    coarse = spatial.register_head(head.image, locate_brain(head.image))
    priors, grid = spatial.priors_on(head.image.grid, coarse), head.image.grid
    denoised = head.image.like(denoise(data))
    source = save_volume(denoised, folder / "denoised.nii")
    mask = save_volume(denoised.like(priors.intracranial), folder / "mask.nii")

    def n4() -> np.ndarray:
        run_niimath(source, "-n4", "-mask", mask, "-field", folder / "field.nii")
        return load_volume(folder / "field.nii").data

    measure(
        "Bias, ours",
        lambda: on_grid(estimate_bias(denoised, priors, 12.7)[0], grid),
        shading,
        "% left",
    )
    measure("Bias, niimath N4", n4, shading, "% left")


def compare_registration(head: Head, folder: Path) -> None:
    inside = head.gm.data + head.wm.data + head.csf.data > 0.5
    points = head.image.grid.points()[inside][::20]
    in_template = map_points(head.to_template, points)

    def error_mm(chain: Any) -> float:
        return np.linalg.norm(map_points(chain, in_template) - points, axis=1).mean()

    source = save_volume(head.image, folder / "head.nii")
    base = save_volume(template.head(), folder / "template.nii")

    def allineate() -> np.ndarray:
        run_niimath(source, "-allineate", base, "-savemat", folder / "affine.json")
        return np.array(
            json.loads((folder / "affine.json").read_text())["fixed_to_moving"]
        ).reshape(4, 4)

    matrix = measure("Affine, ours", lambda: locate_brain(head.image).matrix, error_mm, "mm")
    measure("Affine, niimath", allineate, error_mm, "mm")

    fixed = resample(template.brain(), spatial.warp_grid())
    moving = head.image.like(head.image.data * inside / 1000)
    np.savetxt(folder / "affine.mat", matrix)
    pair = [save_volume(v, folder / f"{n}.nii") for n, v in (("f", fixed), ("m", moving))]

    def greedy() -> list:
        GreedyFloat3D().execute(
            f"-i {pair[0]} {pair[1]} -it {folder / 'affine.mat'} -o {folder / 'warp.nii'} -wp 0 "
            "-threads 1 -n 30x40x24 -m NCC 2x2x2 -s 2.5vox 0.7vox -V 0",
            out=io.StringIO(),
        )
        field = load_series(folder / "warp.nii")
        return [Warp(field.data * np.float32([-1, -1, 1]), field.affine), matrix]

    measure(
        "Warp, ours",
        lambda: [register(fixed, moving, matrix, spatial.BRAIN_LEVELS), matrix],
        error_mm,
        "mm",
    )
    measure("Warp, greedy", greedy, error_mm, "mm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxel-mm", type=float, default=1.0)
    voxel_mm = parser.parse_args().voxel_mm
    numba.set_num_threads(1)
    noisy, clean = (simulate_head(0, voxel_mm, noise, 40, deformation_mm=3.0) for noise in (3, 0))
    denoise(noisy.image.data[:9])  # loads the compiled code
    with tempfile.TemporaryDirectory() as name:
        compare_intensity(noisy, clean, Path(name))
        compare_registration(noisy, Path(name))
