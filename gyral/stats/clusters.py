"""Connected sets of features."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from gyral.stats.layout import Neighbours


@dataclass(frozen=True)
class Cluster:
    members: np.ndarray
    peak: int


def label_clusters(neighbours: Neighbours, inside: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    """Numbers from 1, and 0 outside. Effects of opposite sign never share a cluster."""
    labels = np.zeros(len(inside), np.int32)
    count = 0
    for side in (statistic >= 0, statistic < 0):
        members = np.flatnonzero(inside & side)
        if len(members):
            graph = neighbours.graph[members][:, members]
            found, numbers = csgraph.connected_components(graph, directed=False)
            labels[members] = numbers + count + 1
            count += found
    return labels


def find_clusters(
    neighbours: Neighbours, inside: np.ndarray, statistic: np.ndarray
) -> list[Cluster]:
    """Largest first."""
    labels = label_clusters(neighbours, inside, statistic)
    order = np.flatnonzero(labels)
    order = order[np.argsort(labels[order], kind="stable")]
    groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []
    clusters = [Cluster(own, int(own[np.abs(statistic[own]).argmax()])) for own in groups]
    return sorted(
        clusters, key=lambda c: (-neighbours.extent[c.members].sum(), -abs(statistic[c.peak]))
    )
