"""Do people who differ more in a variable also differ more in their brain's activity?

The pairwise test of Joshi et al. 2021 (Med Image Anal 73:102159). Pairs that share a person are
not independent, so p-values come from permuting people. Covariates are handled by double
semi-partialling (Dekker et al. 2007, Psychometrika 72:563).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from gyral.errors import InputError
from gyral.functional.brainsync import synced_distance
from gyral.functional.resampling import in_threads

_PLACES_AT_ONCE = 2048


@dataclass(frozen=True)
class PairwiseResult:
    """One value per place; NaN where a pair has no distance."""

    slope: np.ndarray
    """Radians of distance per unit of difference; for groups, between less within."""
    correlation: np.ndarray
    """Partial correlation of distance with difference, over pairs."""
    p: np.ndarray
    p_max_t: np.ndarray


def choose_pairs(people: int, count: int, seed: int = 0) -> np.ndarray:
    """(pairs, 2): all pairs if there are at most `count`, else a draw that uses everyone alike."""
    if people * (people - 1) // 2 <= count:
        return np.column_stack(np.triu_indices(people, 1))
    # Around a shuffled ring, each step length gives every person two more partners.
    rng = np.random.default_rng(seed)
    ring, seats = rng.permutation(people), np.arange(people)
    steps = list(1 + rng.permutation((people - 1) // 2)) + [people // 2]
    rounds = [
        np.column_stack([ring, ring[(seats + step) % people]])
        for step in steps[: count // people + 1]
    ]
    return np.sort(np.vstack(rounds)[:count], axis=1)


def pair_distances(
    people: Sequence[np.ndarray], pairs: np.ndarray, memory_bytes: float = 2e9, threads: int = 1
) -> np.ndarray:
    """(pairs, places): geodesic distance after synchronising each pair.

    As many people as fit in `memory_bytes` are held while their partners are read once each.
    """
    example = people[0]
    distances = np.empty((len(pairs), len(example)), np.float32)
    at_once = max(int(memory_bytes // example.nbytes) - 2 * threads, 1)
    for start in range(0, len(people), at_once):
        mine = np.flatnonzero((pairs[:, 0] >= start) & (pairs[:, 0] < start + at_once))
        held = {int(person): people[person] for person in np.unique(pairs[mine, 0])}

        def measure(partner: int, mine: np.ndarray = mine, held: dict = held) -> None:
            series = held[partner] if partner in held else people[partner]
            for row in mine[pairs[mine, 1] == partner]:
                distances[row] = synced_distance(held[pairs[row, 0]], series)

        list(in_threads(measure, np.unique(pairs[mine, 1]).tolist(), threads))
        held.clear()
    return distances


def pairwise_test(
    distances: np.ndarray,
    pairs: np.ndarray,
    tested: np.ndarray,
    covariates: np.ndarray,
    orders: np.ndarray,
    tail: Literal["two-sided", "greater", "less"] = "two-sided",
) -> PairwiseResult:
    """Regress `distances` on how much each pair differs in `tested`, given `covariates`.

    Both are (people, columns). `orders` is (permutations, people), and its first row is the
    people as they are. Several tested columns must be the indicators of one factor.
    """
    differences, nuisance, own = pair_design(pairs, tested, covariates)
    shuffled = differences[orders[:, pairs[:, 0]], orders[:, pairs[:, 1]]]
    shuffled -= (shuffled @ nuisance) @ nuisance.T
    shuffled /= np.maximum(np.linalg.norm(shuffled, axis=1, keepdims=True), 1e-300)
    weights = shuffled.astype(np.float32)
    evidence = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}[tail]

    slope, correlation, p = np.full((3, distances.shape[1]), np.nan)
    maxima = np.full(len(orders), -np.inf)
    testable = np.flatnonzero(np.ptp(distances, axis=0) > 0)  # false for NaN too
    for start in range(0, len(testable), _PLACES_AT_ONCE):
        places = testable[start : start + _PLACES_AT_ONCE]
        residual = distances[:, places].astype(np.float64)
        residual -= nuisance @ (nuisance.T @ residual)
        slope[places] = own @ residual / (own @ own)
        unit = residual / np.maximum(np.linalg.norm(residual, axis=0), 1e-300)
        correlations = weights @ unit.astype(np.float32)
        scores = evidence(correlations)
        correlation[places] = correlations[0]
        p[places] = np.mean(scores >= scores[0] - 1e-6, axis=0)  # equal but for rounding counts
        maxima = np.maximum(maxima, scores.max(axis=1))
    below = np.searchsorted(np.sort(maxima), evidence(correlation) - 1e-6)
    return PairwiseResult(
        slope, correlation, p, np.where(np.isnan(p), np.nan, 1 - below / len(orders))
    )


def pair_design(
    pairs: np.ndarray, tested: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Residual differences of all people, the pairs' nuisance basis, and the pairs' own effect.

    Each person gets a term for being far from everyone, as a noisy scan is. That also absorbs
    whatever a covariate does to one person at a time. What it does to a pair enters as the
    absolute and the squared difference.
    """
    if tested.shape[1] > 1 and not np.isin(tested, (0, 1)).all():
        raise InputError(
            "A pairwise test takes one variable or one factor; test others separately."
        )
    people, (first, second) = len(tested), pairs.T
    if people < 4:
        raise InputError(f"A pairwise test needs at least four people, not {people}.")
    gaps = [np.abs(c[:, None] - c) / c.std() for c in covariates.T if np.ptp(c) > 0]
    terms = [_double_centred(gap**power) for gap in gaps for power in (1, 2)]
    raw = np.abs(tested[:, None] - tested).max(axis=2)
    differences = _double_centred(raw)
    if terms:
        basis = linalg.orth(np.column_stack([term.ravel() for term in terms]), rcond=1e-9)
        differences -= (basis @ (basis.T @ differences.ravel())).reshape(people, people)
    members = np.eye(people)[first] + np.eye(people)[second]
    nuisance = np.column_stack([members, *(term[first, second] for term in terms)])
    nuisance, own = linalg.orth(nuisance, rcond=1e-9), differences[first, second]
    own = own - nuisance @ (nuisance.T @ own)
    if len(pairs) < nuisance.shape[1] + 3 or np.linalg.norm(own) <= 1e-8 * np.linalg.norm(raw):
        raise InputError(
            "Among these pairs the tested variable cannot be told from the covariates. Use more "
            "people or pairs, or fewer covariates."
        )
    return differences, nuisance, own


def _double_centred(matrix: np.ndarray) -> np.ndarray:
    """Less the best fit of a_i + a_j off the diagonal (Szekely and Rizzo 2014)."""
    n, sums = len(matrix), matrix.sum(axis=1)
    centred = matrix - (sums[:, None] + sums) / (n - 2) + sums.sum() / ((n - 1) * (n - 2))
    np.fill_diagonal(centred, 0)
    return centred
