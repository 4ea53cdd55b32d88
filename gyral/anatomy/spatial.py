"""Registration of a T1w scan to the template, and what the template then says about the scan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gyral.anatomy.locate import Pose, shrink, tissue_level
from gyral.reference import template
from gyral.volume.filters import gaussian
from gyral.volume.image import Grid, Volume
from gyral.volume.morphology import dilate
from gyral.volume.register import Level, Pair, register
from gyral.volume.resample import resample, sample
from gyral.volume.transforms import Transform, Warp, invert, map_points

_HEAD_LEVELS = (Level(6.0, 30, 2.0, 0.7), Level(3.0, 25, 2.0, 0.7))
_BRAIN_LEVELS = (Level(6.0, 30, 2.0, 0.7), Level(3.0, 40, 2.0, 0.7), Level(1.5, 24, 2.5, 0.8))
_MARGIN_VOXELS = 4
_COARSE_SCAN_MM = 1.75


@dataclass(frozen=True)
class Registration:
    """Two chains that map points, each the inverse of the other."""

    template_to_scan: list[Transform]
    scan_to_template: list[Transform]

    @property
    def matrix(self) -> np.ndarray:
        """The affine part, from template points to scan points."""
        return next(step for step in self.template_to_scan if isinstance(step, np.ndarray))


@dataclass(frozen=True)
class Priors:
    """The template's maps on a scan's grid."""

    gm: np.ndarray
    wm: np.ndarray
    intracranial: np.ndarray


def warp_grid() -> Grid:
    """The grid of normalised maps with a rim, so that the warp fades outside the brain."""
    affine = template.MAP_GRID.affine.copy()
    affine[:3, 3] -= _MARGIN_VOXELS * template.MAP_GRID.voxel_mm
    return Grid(tuple(n + 2 * _MARGIN_VOXELS for n in template.MAP_GRID.shape), affine)


def register_head(image: Volume, pose: Pose) -> Registration:
    """A coarse warp of brain and skull, which needs neither a mask nor a corrected image."""
    model = _on_warp_grid(template.brain() if pose.stripped else template.head())
    region = dilate(_on_warp_grid(template.intracranial_mask()).data > 0.5, model.voxel_mm, 6.0)
    fixed, moving = (_evened(volume) for volume in (model, image))
    return _both_ways(
        register(fixed, moving, pose.matrix, _HEAD_LEVELS, model.like(region)), pose.matrix
    )


def register_brain(
    brain: Volume,
    matrix: np.ndarray,
    smoothness: float = 1.0,
    start: Warp | None = None,
    pairs: Sequence[Pair] = (),
) -> Registration:
    """The detailed warp, from a masked image in which CSF, GM and WM are 1, 2 and 3."""
    levels = [
        replace(lv, step_sigma=lv.step_sigma * smoothness, warp_sigma=lv.warp_sigma * smoothness)
        for lv in _BRAIN_LEVELS
    ]
    if brain.voxel_mm.min() > _COARSE_SCAN_MM:  # no detail there for a finer warp to match
        levels[-1] = replace(levels[-1], voxel_mm=2.25)
    fixed = _on_warp_grid(template.brain())
    moving = brain.like(np.interp(brain.data, range(4), template.LEVELS).astype(np.float32))
    return _both_ways(register(fixed, moving, matrix, levels, start=start, pairs=pairs), matrix)


def priors_on(grid: Grid, registration: Registration) -> Priors:
    points = map_points(registration.scan_to_template, grid.points())
    tissue = sample(template.tissue_priors(), points)
    inside = sample(template.intracranial_mask(), points) > 0.5
    return Priors(tissue[..., 0], tissue[..., 1], inside)


def _both_ways(warp: Warp, matrix: np.ndarray) -> Registration:
    return Registration([warp, matrix], [np.linalg.inv(matrix), invert(warp)])


def _on_warp_grid(image: Volume) -> Volume:
    return resample(image.like(gaussian(image.data, 0.4)), warp_grid())


def _evened(image: Volume) -> Volume:
    coarse = shrink(image, 2.0)
    return coarse.like(np.clip(coarse.data / tissue_level(coarse), 0, 1.4))
