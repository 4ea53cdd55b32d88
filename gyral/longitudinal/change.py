"""Change over a person's visits, for regions and maps alike."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Change:
    difference: np.ndarray
    """The last visit less the first."""
    per_year: np.ndarray | None
    """The least-squares slope over all visits; None without their times."""
    mean: np.ndarray

    def percent(self, amount: np.ndarray) -> np.ndarray:
        """Of the mean over the visits, which favours none of them (Reuter et al. 2012)."""
        return 100 * amount / np.where(self.mean > 0, self.mean, np.nan)


def change_over(values: np.ndarray, years: np.ndarray | None) -> Change:
    """`values` has the visits, in the order of time, on its first axis."""
    slope = None
    if years is not None:
        centred = years - years.mean()
        slope = np.tensordot(centred / (centred @ centred), values, axes=1)
    return Change(values[-1] - values[0], slope, values.mean(axis=0))
