"""Options of label fusion."""

import re
from typing import Self

from pydantic import Field, model_validator

from gyral.settings.base import InputPath, Options


class LabelledScan(Options):
    image: InputPath
    """A T1w scan, with or without the skull."""
    labels: InputPath
    """Whole numbers in that scan's world space, on any grid; 0 is no region."""


class LabelLibrary(Options):
    """Scans that were labelled under one protocol."""

    name: str
    """Letters and digits; it becomes `atlas-<name>` in file names."""
    scans: list[LabelledScan] = Field(min_length=1)
    """Each is registered to every participant. Ten or more give the best results."""
    regions: InputPath | None = None
    """A table with the columns `index` and `name`. Without it regions are named by number."""

    @model_validator(mode="after")
    def _name_fits_bids(self) -> Self:
        if not re.fullmatch("[A-Za-z0-9]+", self.name):
            raise ValueError(f"the atlas name {self.name!r} may hold only letters and digits")
        return self


class LabelOptions(Options):
    """Labels from your own labelled scans."""

    fusion: list[LabelLibrary] = []
    """Libraries to label each T1w from, by joint label fusion."""
