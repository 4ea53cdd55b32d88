"""What the longitudinal stages pass to each other."""

from dataclasses import dataclass
from pathlib import Path

from gyral.dataset.images import load_mask, load_volume
from gyral.longitudinal.visit import Person
from workflows.anatomical.files import CorrectedFiles, Located, SegmentedFiles, Transforms


@dataclass(frozen=True)
class Visit:
    """One session, as far as it is processed by itself."""

    located: Located
    corrected: CorrectedFiles


@dataclass(frozen=True)
class Aligned:
    located: Located
    """The person's template, to be processed as a scan."""
    to_visits: dict[str, Path]
    """By session label, the matrix that maps its points to the visit's."""


@dataclass(frozen=True)
class PersonFiles:
    corrected: CorrectedFiles
    transforms: Transforms
    segmented: SegmentedFiles

    def load(self) -> Person:
        return Person(
            load_volume(self.corrected.image),
            load_volume(self.segmented.normalised),
            load_mask(self.segmented.cropped.mask).data,
            self.corrected.levels(),
        )


@dataclass(frozen=True)
class MatchedFiles:
    image: Path
    normalised: Path
    template: Path
    """The person's template on the same tissue scale."""
    points_to_visit: Path
    """[smooth warp, matrix]."""
    points_to_person: Path
