"""Time and memory of the diffusion pipeline after anatomy.

python benchmarks/diffusion_speed.py philips STUDY OUT [--threads 2]
python benchmarks/diffusion_speed.py simulated FOLDER OUT [--volumes 100] [--voxel-mm 2]
"""

import argparse
from pathlib import Path

import numpy as np
from timing import timed_gyral

from gyral.dataset.files import write_json
from gyral.dataset.images import save_volume
from gyral.diffusion.gradients import write_gradients
from gyral.simulate import diffusion as simulate
from gyral.simulate.head import simulate_head
from gyral.volume.image import grid_around


def write_simulated(folder: Path, volumes: int, voxel_mm: float) -> None:
    """A head from the template with two shells, motion and eddy currents."""
    head = simulate_head(voxel_mm=2.0)
    tissue = simulate.with_fibres(head.wm.data, head.gm.data, head.csf.data, head.wm.affine)
    grid = grid_around(tissue.brain.grid.points()[tissue.brain.data], voxel_mm, margin_mm=20)
    unweighted = max(volumes // 12, 1)
    low = (volumes - unweighted) // 3
    table = simulate.scheme({1000: low, 2000: volumes - unweighted - low}, unweighted)
    events = simulate.random_disturbances(table)
    series = simulate.simulate_series(tissue, table, grid, events, simulate.sinus_field(grid))
    stem = folder / "sub-simulated/dwi/sub-simulated_dwi"
    save_volume(head.image, folder / "sub-simulated/anat/sub-simulated_T1w.nii.gz")
    save_volume(series.like((1000 * series.data).astype(np.int16)), stem.with_suffix(".nii.gz"))
    write_gradients(table, grid.affine, stem.with_suffix(".bval"), stem.with_suffix(".bvec"))
    write_json(stem.with_suffix(".json"), {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05})
    write_json(folder / "dataset_description.json", {"Name": "Simulated", "BIDSVersion": "1.9.0"})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("label", choices=["philips", "simulated"])
    parser.add_argument("study", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--volumes", type=int, default=100)
    parser.add_argument("--voxel-mm", type=float, default=2.0)
    options = parser.parse_args()
    if options.label == "simulated":
        write_simulated(options.study, options.volumes, options.voxel_mm)
    command = [options.study, options.out, "participant", "--participant-label", options.label]
    command += ["--nprocs", options.threads, "--skip-bids-validation", "--stages", "anatomy"]
    timed_gyral("anatomy", *command)
    timed_gyral(options.label, *command, "diffusion", "--rerun", "diffusion")
