"""One low-noise image from repeated volumes."""

from collections.abc import Sequence

import numpy as np

from gyral.volume.align import align
from gyral.volume.image import Volume
from gyral.volume.resample import sample
from gyral.volume.transforms import map_points


def aligned_mean(series: Volume, volumes: Sequence[int]) -> Volume:
    """The mean of these volumes, each moved onto the first of them."""
    first, *others = (series.like(np.ascontiguousarray(series.data[..., v])) for v in volumes)
    head, points = first.data > 0.5 * first.data.mean(), first.grid.points()
    total = first.data.copy()
    for other in others:
        matrix = align(first, other, cost="correlation", mask=head, samples=20_000)
        total += sample(other, map_points(matrix, points), order=3, clamp=True)
    return first.like(total / len(volumes))
