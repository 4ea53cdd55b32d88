"""What the anatomical stages pass to each other, and how they read it back."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gyral.anatomy.intensity import Levels
from gyral.anatomy.spatial import Registration
from gyral.anatomy.tissue import Fractions
from gyral.dataset.images import load_volume
from gyral.volume.image import Grid, Volume
from gyral.volume.itk import read_transform


@dataclass(frozen=True)
class Located:
    image: Path
    """The session's T1w, with its axes in RAS order. Its grid is that of all native outputs."""
    matrix: Path
    """Maps template points to T1w points."""
    stripped: bool
    own_mask: Path | None
    sources: list[str]


@dataclass(frozen=True)
class CorrectedFiles:
    t1w: Path
    """The published image: whole head, not denoised."""
    image: Path
    """Denoised, and cropped around the brain like the files below."""
    bias: Path
    priors: Path
    intracranial: Path
    tissue_levels: list[float]

    def levels(self) -> Levels:
        return Levels(*self.tissue_levels)


@dataclass(frozen=True)
class Transforms:
    points_to_mni: Path
    points_to_t1w: Path

    def load(self) -> Registration:
        return Registration(read_transform(self.points_to_t1w), read_transform(self.points_to_mni))


@dataclass(frozen=True)
class TissueFiles:
    mask: Path
    gm: Path
    wm: Path
    csf: Path

    def fractions(self) -> Fractions:
        return Fractions(*(load_volume(path).data for path in (self.gm, self.wm, self.csf)))


@dataclass(frozen=True)
class SegmentedFiles:
    published: TissueFiles
    cropped: TissueFiles
    normalised: Path
    labels: Path


def uncropped(part: Volume, grid: Grid) -> Volume:
    """A cropped image put back on the grid it was cut from, with zeros around it."""
    corner = np.rint(np.linalg.solve(grid.affine, part.affine[:, 3])[:3]).astype(int)
    whole = np.zeros(grid.shape, part.data.dtype)
    whole[tuple(slice(at, at + n) for at, n in zip(corner, part.shape, strict=True))] = part.data
    return Volume(whole, grid.affine)
