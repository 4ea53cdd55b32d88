"""Runs every pipeline on one small simulated person, so that Numba caches all its kernels."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from bids_app.main import main
from gyral.dataset.files import write_json
from gyral.dataset.images import save_volume
from gyral.diffusion.gradients import write_gradients
from gyral.simulate.diffusion import (
    acquire,
    scheme,
    simulate_series,
    sinus_field,
    with_fibres,
    with_noise,
)
from gyral.simulate.head import simulate_head
from gyral.volume.image import Volume

BOLD_VOLUMES, REPETITION_TIME_S = 100, 2.0


def write_study(folder: Path) -> None:
    write_json(folder / "dataset_description.json", {"Name": "SIMULATED", "BIDSVersion": "1.10.0"})
    head, person = simulate_head(voxel_mm=2.0), folder / "sub-01"
    save_volume(head.image, person / "anat" / "sub-01_T1w.nii.gz")
    tissue = with_fibres(head.wm.data, head.gm.data, head.csf.data, head.image.affine)
    grid = tissue.brain.cropped(tissue.brain.data, 6).grid.with_voxel_size(4.0)
    table, field = scheme({1000: 16}), sinus_field(grid, peak_mm=4)
    for name, direction, sign in (("PA", "j", 1), ("AP", "j-", -1)):
        stem = person / "dwi" / f"sub-01_dir-{name}_dwi"
        series = simulate_series(tissue, table, grid, susceptibility=field.like(sign * field.data))
        save_volume(series, stem.with_suffix(".nii.gz"))
        write_gradients(table, grid.affine, stem.with_suffix(".bval"), stem.with_suffix(".bvec"))
        write_json(
            stem.with_suffix(".json"),
            {"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05},
        )
    still = acquire(tissue.signal(0, np.zeros(3)), grid, susceptibility=field)
    bold = with_noise(np.stack([still] * BOLD_VOLUMES, axis=-1), 50, np.random.default_rng(0))
    stem = person / "func" / "sub-01_task-rest_bold"
    save_volume(Volume(bold, grid.affine), stem.with_suffix(".nii.gz"), None, REPETITION_TIME_S)
    sidecar = {
        "TaskName": "rest",
        "RepetitionTime": REPETITION_TIME_S,
        "PhaseEncodingDirection": "j",
    }
    write_json(stem.with_suffix(".json"), sidecar)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_study(Path(scratch, "study"))
        folders = [f"{scratch}/study", f"{scratch}/out"]
        sys.exit(main([*folders, "participant"]) or main([*folders, "group"]))
