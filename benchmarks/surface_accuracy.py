"""Checks of a finished run's surfaces, and their repeatability.

    python benchmarks/surface_accuracy.py check OUT_DIR [--reference DIR]
    python benchmarks/surface_accuracy.py repeat BIDS_DIR OUT_DIR LABEL WORK_DIR

`check` prints for each hemisphere its Euler characteristic, intersecting triangles and folds, and
the distance from FreeSurfer's registered sphere where DIR/sub-X has one. `repeat` moves a
participant's T1w rigidly, adds noise, runs it, and compares regional thickness with OUT_DIR.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from gyral.dataset.gifti import load_maps, load_mesh
from gyral.dataset.images import load_volume, save_volume
from gyral.dataset.tables import read_table
from gyral.surface.deformation import crossing_faces
from gyral.surface.mesh import lengths, unit
from gyral.surface.proximity import closest_points
from gyral.surface.sphere import folded_faces
from gyral.volume.resample import resample
from gyral.volume.transforms import map_points

NOISE = 0.02  # of the white matter's intensity


def check(out_dir: Path, reference: Path | None) -> None:
    for path in sorted(out_dir.glob("sub-*/**/*_hemi-?_white.surf.gii")):
        stem = str(path).removesuffix("white.surf.gii")
        white, pial = load_mesh(path), load_mesh(f"{stem}pial.surf.gii")
        spheres = [
            load_mesh(f"{stem}space-{x}_desc-reg_sphere.surf.gii") for x in ("fsaverage", "fsLR")
        ]
        line = (
            f"{Path(stem).name[:-1]}: Euler {white.euler_characteristic()}, "
            f"{100 * crossing_faces(white, pial).mean():.4f} % intersecting, "
            f"{sum(folded_faces(sphere).sum() for sphere in spheres)} folds"
        )
        subject, hemi = path.name.split("_")[0], path.name.split("_")[-2]
        name = f"{subject}/{hemi}_space-fsaverage_desc-reg_sphere.surf.gii"
        if reference and (reference / name).exists():
            cortex = load_maps(f"{stem}desc-cortex_mask.label.gii") > 0
            their_white = load_mesh(reference / subject / f"{hemi}_white.surf.gii")
            match = closest_points(their_white, white.vertices[cortex])
            theirs = 100 * unit(match @ load_mesh(reference / name).vertices)
            apart = lengths(theirs - spheres[0].vertices[cortex])
            line += f"; {apart.mean():.2f} mm (median {np.median(apart):.2f}) from FreeSurfer's"
        print(line)


def repeat(bids_dir: Path, out_dir: Path, label: str, work_dir: Path) -> None:
    stem, rng = f"sub-{label}/anat/sub-{label}", np.random.default_rng(0)
    image = load_volume(bids_dir / f"{stem}_T1w.nii.gz")
    white = resample(load_volume(out_dir / f"{stem}_label-WM_probseg.nii.gz"), image.grid).data
    centre = map_points(image.affine, np.argwhere(white > 0.9).mean(axis=0))
    motion = np.eye(4)
    motion[:3, :3] = Rotation.from_euler("xyz", (5, -3, 4), degrees=True).as_matrix()
    motion[:3, 3] = centre - motion[:3, :3] @ centre + (2.3, -1.6, 1.4)
    moved = resample(image, image.grid, motion, order=3).data
    noise = rng.normal(0, NOISE * np.median(image.data[white > 0.9]), (2, *moved.shape))
    copy = work_dir / "bids"
    (copy / stem).parent.mkdir(parents=True, exist_ok=True)
    description = {"Name": "Moved copy", "BIDSVersion": "1.9.0"}
    (copy / "dataset_description.json").write_text(json.dumps(description))
    save_volume(image.like(np.hypot(moved + noise[0], noise[1])), copy / f"{stem}_T1w.nii.gz")
    command = [sys.executable, "-m", "bids_app", copy, work_dir / "out", "participant"]
    subprocess.run(command, check=True)
    first, second = (
        read_table(folder / f"{stem}_atlas-DK_morph.tsv").numbers("thickness_mm")
        for folder in (out_dir, work_dir / "out")
    )
    change = np.subtract(second, first)
    print(
        f"Regional thickness: mean absolute change {np.abs(change).mean():.3f} mm, "
        f"signed {change.mean():+.3f}, largest {np.abs(change).max():.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    actions = parser.add_subparsers(required=True)
    checking, repeating = actions.add_parser("check"), actions.add_parser("repeat")
    checking.add_argument("out_dir", type=Path)
    checking.add_argument("--reference", type=Path)
    checking.set_defaults(action=check)
    for name in ("bids_dir", "out_dir", "label", "work_dir"):
        repeating.add_argument(name, type=str if name == "label" else Path)
    repeating.set_defaults(action=repeat)
    given = vars(parser.parse_args())
    given.pop("action")(**given)


if __name__ == "__main__":
    main()
