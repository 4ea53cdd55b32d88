"""Accuracy of the volume stream on the phantom, and on harder versions of a real scan.

python benchmarks/anatomy_accuracy.py phantom [--voxel-mm 2]
python benchmarks/anatomy_accuracy.py variants T1W APARC_ASEG [--only child mp2rage]
"""

import argparse
from pathlib import Path

import numpy as np

from gyral.anatomy.morphometry import normalised_map
from gyral.anatomy.regions import WHITE, among
from gyral.anatomy.segment import segment_scan
from gyral.anatomy.tissue import Fractions
from gyral.dataset.images import load_labels, load_volume
from gyral.reference.template import MAP_GRID
from gyral.simulate.head import simulate_head
from gyral.simulate.variants import VARIANTS
from gyral.volume.morphology import dilate
from gyral.volume.resample import resample
from gyral.volume.transforms import jacobian_determinant

DEEP = (4, 43, 10, 49, 11, 50, 12, 51, 13, 52, 17, 53, 18, 54)


def dice(a: np.ndarray, b: np.ndarray) -> float:
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def kappa(a: np.ndarray, b: np.ndarray) -> float:
    chance = a.mean() * b.mean() + (1 - a.mean()) * (1 - b.mean())
    return ((a == b).mean() - chance) / (1 - chance)


def show(name: str, figures: dict[str, float]) -> None:
    print(name, *(f"{key} {value:.3f}" for key, value in figures.items()), sep="  ", flush=True)


def phantom(voxel_mm: float) -> None:
    for seed, (noise, bias) in enumerate([(3, 40), (9, 40)]):
        head = simulate_head(seed, voxel_mm, noise, bias)
        result, registration = segment_scan(head.image)
        like, found = result.normalised.like, result.fractions
        maps = (head.gm, head.wm, head.csf)
        truth = Fractions(*(resample(m, result.normalised.grid, order=0).data for m in maps))
        # Background would add agreement for free.
        inside = (truth.classes() > 0) | result.mask
        ours, true = found.classes()[inside], truth.classes()[inside]
        jacobian = jacobian_determinant(registration.template_to_scan, MAP_GRID)
        figures = {"least_jacobian": jacobian.min()}
        for value, name in ((1, "gm"), (2, "wm")):
            fraction = getattr(found, name)
            warped = normalised_map(like(fraction), MAP_GRID, registration.template_to_scan)
            modulated_ml = (warped.data * jacobian).sum() * MAP_GRID.voxel_ml
            figures |= {
                f"kappa_{name}": kappa(ours == value, true == value),
                f"{name}_over_truth": fraction.sum() / getattr(truth, name).sum(),
                f"{name}_modulated_over_native": (
                    modulated_ml / (fraction.sum() * head.image.grid.voxel_ml)
                ),
            }
        show(f"noise {noise} % bias {bias} %", figures)


def variants(t1w: Path, aparc_aseg: Path, names: list[str]) -> None:
    image = load_volume(t1w).canonical()
    labels = resample(load_labels(aparc_aseg), image.grid, order=0)
    image, labels = (volume.cropped(labels.data > 0, 30) for volume in (image, labels))
    for name in names:
        scan, reference = VARIANTS[name](image, labels)
        result, _ = segment_scan(scan)
        ours = resample(result.normalised.like(result.labels), reference.grid, order=0).data
        mask = resample(result.normalised.like(result.mask), reference.grid).data > 0.5
        true = reference.data
        near = dilate((true > 0) & (true != 24), reference.voxel_mm, 5.0)
        figures = {
            "cortex_kept": mask[true >= 1000].mean(),
            "beyond_5mm": 1 - near[mask].mean(),
            "cortex": dice(ours >= 1000, true >= 1000),
            "white": dice(among(ours, WHITE), among(true, WHITE)),
            "deep": np.mean([dice(ours == label, true == label) for label in DEEP]),
            "ventricles": np.mean([dice(ours == label, true == label) for label in DEEP[:2]]),
        }
        show(f"{name:16}", figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    modes = parser.add_subparsers(dest="mode", required=True)
    modes.add_parser("phantom").add_argument("--voxel-mm", type=float, default=1.0)
    real = modes.add_parser("variants")
    real.add_argument("t1w", type=Path)
    real.add_argument("aparc_aseg", type=Path)
    real.add_argument("--only", nargs="+", choices=list(VARIANTS), default=list(VARIANTS))
    given = parser.parse_args()
    if given.mode == "phantom":
        phantom(given.voxel_mm)
    else:
        variants(given.t1w, given.aparc_aseg, given.only)
