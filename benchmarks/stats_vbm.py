"""Time and memory of a parametric VBM analysis of simulated people at 1.5 mm, report included.

python benchmarks/stats_vbm.py FOLDER [--people 419] [--nprocs 2] [--mem-gb 4] [--fwhm-mm 8]
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
from timing import timed_gyral

from gyral.dataset.files import write_json
from gyral.dataset.images import save_volume
from gyral.dataset.tables import read_table, write_table
from gyral.reference import template
from gyral.volume.resample import resample

EFFECT_MM = (-26.0, -20.0, -16.0)
"""The left hippocampus, where patients have less grey matter."""


def write_vbm_study(out_dir: Path, n_people: int, n_distinct: int) -> Path:
    """Write maps as the participant level names them, and give the participants table.

    Beyond `n_distinct` people the maps are links to earlier ones. The fit then reads a row per
    person, so its memory is true; but each map is smoothed once, and the sample is not valid.
    """
    random, grid = np.random.default_rng(0), template.MAP_GRID
    priors = template.tissue_priors()
    grey = resample(priors.like(np.ascontiguousarray(priors.data[..., 0])), grid)
    mean = np.where(grey.data > 0.02 * grey.data.max(), grey.data / grey.data.max(), 0)
    loss = 0.1 * np.exp(-((grid.points() - np.float32(EFFECT_MM)) ** 2).sum(axis=-1) / 72)
    rows, paths = [], []
    for number in range(n_people):
        name, patient = f"sub-{number + 1:04}", number % n_distinct % 2
        ending = f"space-{template.SPACE}_label-GM_desc-modulated_probseg.nii.gz"
        paths.append(out_dir / name / "anat" / f"{name}_{ending}")
        if number < n_distinct:
            noise = 0.3 * random.standard_normal(grid.shape, np.float32)
            save_volume(grey.like(mean * (1 + noise - patient * loss)), paths[-1])
        else:
            paths[-1].parent.mkdir(parents=True)
            paths[-1].symlink_to(paths[number % n_distinct].absolute())
        rows.append(
            {"participant_id": name, "group": ("control", "patient")[patient]}
            | {"age": round(random.uniform(20, 70), 1), "TIV": round(random.normal(1450, 120))}
        )
    write_table(out_dir / "participants.tsv", rows)
    return out_dir / "participants.tsv"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the simulated maps for the next run")
    parser.add_argument("--people", type=int, default=419)
    parser.add_argument("--distinct", type=int, default=419, help="the other maps are links")
    parser.add_argument("--nprocs", default="2")
    parser.add_argument("--mem-gb", default="4")
    parser.add_argument("--fwhm-mm", type=float, default=8)
    parser.add_argument("--correction", default="fdr")
    parser.add_argument("--permutations", type=int)
    parser.add_argument("--cached", action="store_true", help="keep the last run's smoothed maps")
    options = parser.parse_args()
    bids_dir, out_dir = options.folder / "bids", options.folder / f"people-{options.people}"
    bids_dir.mkdir(parents=True, exist_ok=True)
    if not (out_dir / "participants.tsv").exists():
        shutil.rmtree(out_dir, ignore_errors=True)
        write_vbm_study(out_dir, options.people, options.distinct)
    if not options.cached:
        shutil.rmtree(out_dir / "group", ignore_errors=True)
    analysis = {"name": "vbm", "data": {"measure": "vbm", "fwhm_mm": options.fwhm_mm}}
    analysis |= {"formula": "group + age + TIV", "test": "group"}
    analysis |= {"correction": options.correction}
    if options.permutations:
        analysis |= {"permutations": options.permutations}
    model = {"participants": "participants.tsv", "analyses": [analysis]}
    command = [bids_dir, out_dir, "group", "--model", write_json(out_dir / "model.json", model)]
    command += ["--nprocs", options.nprocs, "--mem-gb", options.mem_gb]
    timed_gyral(f"{options.people} people", *command)
    clusters = read_table(out_dir / "group" / "vbm" / "results.tsv").records()
    print("Largest cluster:", {k: clusters[0][k] for k in ("region", "t")} if clusters else None)


if __name__ == "__main__":
    main()
