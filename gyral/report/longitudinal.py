"""The chart of a person's measures over the visits."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from gyral.report.style import new_chart

_COLUMNS = 4
_LEAST_SPAN = 0.04  # of the mean, so that noise does not fill a panel


def save_trajectories(
    path: Path, series: Mapping[str, np.ndarray], labels: Sequence[str], years: np.ndarray | None
) -> None:
    rows = -(-len(series) // _COLUMNS)
    figure, axes = new_chart(11, 2.4 * rows, rows, _COLUMNS, squeeze=False)
    at = np.arange(len(labels)) if years is None else years
    for panel, (title, values) in zip(axes.flat, series.items(), strict=False):
        panel.plot(at, values, "o-")
        middle = (values.max() + values.min()) / 2
        reach = max(0.65 * np.ptp(values), _LEAST_SPAN / 2 * middle, 1e-6)
        panel.set(ylim=(middle - reach, middle + reach), xmargin=0.15)
        panel.set_title(title, fontsize=10)
        if years is None:
            panel.set_xticks(at, labels)
        else:
            panel.set_xlabel("Years since the first visit")
    for panel in axes.flat[len(series) :]:
        panel.set_visible(False)
    figure.savefig(path)
