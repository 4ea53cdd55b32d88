"""A labelling of the vertices of one hemisphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Parcellation:
    """A key per vertex (0 for none), with each key's name and RGB colour (0 to 1)."""

    labels: np.ndarray
    names: dict[int, str]
    colours: dict[int, tuple[float, ...]]

    def like(self, labels: np.ndarray) -> Parcellation:
        """The same regions on other vertices."""
        return Parcellation(labels, self.names, self.colours)
