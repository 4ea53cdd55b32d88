"""Other programs on the inputs of a finished participant, where they do one of our jobs."""

import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import nibabel as nb
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import Usage, timed

from gyral.anatomy.regions import among
from gyral.dataset.images import load_labels, load_mask, load_volume, save_volume
from gyral.reference import surfaces, template

_SIDES = {
    "L": (1000, 2, (4, 5, 10, 11, 12, 13, 26, 28, 31)),
    "R": (2000, 41, (43, 44, 49, 50, 51, 52, 58, 60, 63)),
}


def anatomy(person: Path, t1w: Path, python: Path, threads: int) -> Usage:
    labels = load_labels(next(person.glob("anat/*desc-aparcaseg_dseg.nii.gz")))
    mask = load_mask(person / "anat" / f"{person.name}_desc-brain_mask.nii.gz")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_volume(load_volume(t1w).canonical(), folder / "t1w.nii")
        save_volume(mask, folder / "mask.nii")
        save_volume(template.brain(), folder / "template.nii")
        for hemi, (base, white, deep) in _SIDES.items():
            # 1 keeps the tissue class, 2 is filled as white matter.
            own = (labels.data // 1000 == base // 1000) | (labels.data == white)
            side = (own + 2 * among(labels.data, deep)).astype(np.uint8)
            save_volume(labels.like(side), folder / f"{hemi}.nii")
            mesh, sphere = surfaces.fslr_surface(hemi), surfaces.fslr_surface(hemi, "sphere")
            arrays = {"surface": mesh.vertices, "sphere": sphere.vertices, "faces": mesh.faces}
            np.savez(folder / f"{hemi}.npz", **arrays)
        env = {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": str(threads)}
        return timed(python, Path(__file__).with_name("peer_anatomy.py"), folder, env=env)


def _show(job: str, threads: int, runs: dict[str, Callable[[], object]]) -> None:
    for name, run in runs.items():
        start = time.perf_counter()
        with threadpool_limits(threads):
            run()
        print(f"{job}, {name}: {time.perf_counter() - start:.1f} s", flush=True)


def tensors(series: Path, threads: int) -> None:
    """Each reads the series and fits the voxels of the mask."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    from gyral.diffusion.gradients import load_gradients
    from gyral.diffusion.tensor import fit_tensors

    stem = str(series).removesuffix(".nii.gz")
    mask_path = next(series.parent.glob("*space-T1w_desc-brain_mask.nii.gz"))
    mask = load_mask(mask_path)
    table = load_gradients(Path(f"{stem}.bval"), Path(f"{stem}.bvec"), mask.affine)

    def signal() -> np.ndarray:
        return nb.load(series).get_fdata(dtype="f4")[mask.data]

    model = TensorModel(gradient_table(table.bvals, bvecs=table.directions))
    runs: dict[str, Callable[[], object]] = {
        "gyral": lambda: fit_tensors(signal(), table).fa,
        "DIPY": lambda: model.fit(signal()).fa,
    }
    with tempfile.TemporaryDirectory() as folder:
        if shutil.which("dwi2tensor"):
            command = ["dwi2tensor", series, f"{folder}/tensor.nii", "-mask", mask_path, "-quiet"]
            command += ["-fslgrad", f"{stem}.bvec", f"{stem}.bval", "-nthreads", threads]
            runs["MRtrix3"] = lambda: timed(*command)
        _show("Tensor fit", threads, runs)


def denoising(series: Path, threads: int) -> None:
    """Detrending, band-pass and motion regression of the grayordinates."""
    from nilearn.signal import clean

    from gyral.functional.denoise import coordinates, kept_basis

    image = nb.load(series)
    data, tr_s = image.get_fdata(dtype="f4"), image.header.get_axis(0).step
    table = pd.read_table(next(series.parent.glob("*desc-confounds_timeseries.tsv")))
    motion = table.filter(regex="^(trans|rot)_.$").to_numpy()

    def ours() -> np.ndarray:
        basis = kept_basis(
            len(data), tr_s, detrend_order=1, high_pass_hz=0.01, low_pass_hz=0.1, confounds=motion
        )
        return coordinates(data.T, basis) @ basis.T

    def theirs() -> np.ndarray:
        return clean(data, confounds=motion, high_pass=0.01, low_pass=0.1, t_r=tr_s)

    _show("Denoising", threads, {"gyral": ours, "nilearn": theirs})
