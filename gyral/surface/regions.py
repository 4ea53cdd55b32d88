"""Measures per region of a parcellation."""

from collections.abc import Mapping

import numpy as np

from gyral.surface.parcellation import Parcellation

Row = dict[str, str | int | float]


def region_rows(
    parcellation: Parcellation,
    areas: np.ndarray,
    means: Mapping[str, np.ndarray],
    sums: Mapping[str, np.ndarray],
) -> list[Row]:
    """For each region, the area-weighted mean of some maps and the sum of others.

    A region without vertices keeps its row, with NaN.
    """
    labels, size = parcellation.labels, max(parcellation.names, default=0) + 1
    total = np.bincount(labels, areas, size)
    total = np.where(total > 0, total, np.nan)
    columns = {name: np.bincount(labels, x * areas, size) / total for name, x in means.items()}
    for name, values in sums.items():
        columns[name] = np.where(np.isnan(total), np.nan, np.bincount(labels, values, size))
    return [
        {"index": key, "region": name, **{c: round(float(x[key]), 5) for c, x in columns.items()}}
        for key, name in parcellation.names.items()
    ]
