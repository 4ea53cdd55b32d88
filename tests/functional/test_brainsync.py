import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from gyral.errors import InputError
from gyral.functional import pairwise
from gyral.functional.brainsync import (
    brainsync,
    joint_reference,
    most_representative,
    synced_distance,
    with_length,
)
from gyral.functional.denoise import kept_basis, normalised
from gyral.simulate.bold import person_series

NETWORKS = np.arange(300) // 50
PATCH = slice(0, 10)


def study(defections, rng, volumes=16):
    return [normalised(person_series(NETWORKS, volumes, rng, PATCH, d, snr=3)) for d in defections]


def pairwise_test(distances, pairs, tested, covariates, rng):
    """Slope, uncorrected p and max-T p from 100 arrangements."""
    fit = pairwise.fit_pairs(
        pairwise.pair_design(pairs, tested, covariates), distances.astype(np.float32)
    )
    orders = np.array([np.arange(len(tested))] + [rng.permutation(len(tested)) for _ in range(99)])
    r = np.abs(fit.correlations(orders))
    return fit.slope, np.mean(r >= r[0], axis=0), np.mean(r.max(axis=1)[:, None] >= r[0], axis=0)


@given(st.integers(3, 40), st.integers(0, 1000))
def test_a_known_orthogonal_transform_is_recovered(volumes, seed):
    reference = normalised(np.random.default_rng(seed).standard_normal((200, volumes)))
    centred = linalg.helmert(volumes).T
    truth = (
        centred @ stats.ortho_group.rvs(volumes - 1, random_state=seed) @ centred.T + 1 / volumes
    )
    synced, rotation = brainsync(reference, 5 + 3 * reference @ truth.T)
    assert np.abs(rotation - truth).max() < 1e-10
    assert np.abs(synced - reference).max() < 1e-10


def test_correlations_are_kept_even_when_the_reference_has_lower_rank():
    reference, moving = np.random.default_rng(0).standard_normal((2, 200, 50))
    basis = kept_basis(50, 2, low_pass_hz=0.1)
    synced, _ = brainsync(reference @ basis @ basis.T, moving)
    assert np.abs(np.corrcoef(synced) - np.corrcoef(moving)).max() < 1e-12


def test_transposed_input_is_refused():
    with pytest.raises(InputError, match="transpose"):
        brainsync(np.ones((10, 200)), np.ones((10, 200)))


def test_the_joint_reference_recovers_what_people_share():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((5000, 12))
    people = [
        normalised(
            (shared + rng.standard_normal(shared.shape))
            @ linalg.helmert(12).T
            @ turn
            @ linalg.helmert(12)
        )
        for turn in stats.ortho_group.rvs(11, size=10, random_state=0)
    ]
    joint = joint_reference(people)
    # Ten people at an SNR of one give r = sqrt(10 / 11) at best.
    assert np.cos(synced_distance(normalised(shared), joint.total)).mean() > 0.94
    assert joint.total == pytest.approx(
        sum(p @ r for p, r in zip(people, joint.rotations, strict=True))
    )
    outsider = normalised(shared + rng.standard_normal(shared.shape))
    member = joint.distance_of_member(3, people[3]).mean()
    assert member == pytest.approx(synced_distance(joint.total, outsider).mean(), abs=0.02)


def test_the_least_noisy_person_is_most_representative():
    rng = np.random.default_rng(0)
    people = [normalised(person_series(NETWORKS, 20, rng, snr=snr)) for snr in (1, 1, 1, 4, 1)]
    assert most_representative(people) == 3


def test_trimmed_and_padded_rows_stay_normalised():
    series = 9 + np.random.default_rng(0).standard_normal((4, 10))
    for volumes in (6, 15):
        unit = with_length(series, volumes)
        assert unit.shape == (4, volumes)
        assert unit @ unit.T == pytest.approx(np.corrcoef(series[:, :volumes]))


@given(st.integers(4, 40), st.integers(4, 900))
def test_pairs_are_distinct_and_use_everyone_alike(people, count):
    pairs = pairwise.choose_pairs(people, count)
    assert len(set(map(tuple, pairs))) == len(pairs) == min(count, people * (people - 1) // 2)
    assert (pairs[:, 0] < pairs[:, 1]).all()
    assert np.ptp(np.bincount(pairs.ravel(), minlength=people)) <= 2


def test_pair_distances_do_not_depend_on_memory_or_threads():
    people, pairs = study(np.zeros(7), np.random.default_rng(0)), pairwise.choose_pairs(7, 15)
    expected = np.array([synced_distance(people[i], people[j]) for i, j in pairs])
    assert np.array_equal(pairwise.pair_distances(people, pairs, 1, threads=2), expected)
    assert np.array_equal(pairwise.pair_distances(people, pairs), expected)


@pytest.mark.parametrize("groups", [False, True])
def test_the_pairwise_test_finds_a_planted_effect_and_only_that(groups):
    rng = np.random.default_rng(0)
    score = np.arange(24) % 2 if groups else rng.random(24)
    pairs = pairwise.choose_pairs(24, 200)
    distances = pairwise.pair_distances(study(1.5 * score, rng), pairs)
    slope, _, p_max = pairwise_test(distances, pairs, score[:, None], rng.random((24, 2)), rng)
    assert np.mean(p_max[PATCH] <= 0.05) >= 0.8 and (slope[PATCH] > 0).all()
    assert np.sum(p_max[50:250] <= 0.05) <= 1


@pytest.mark.parametrize("groups", [False, True])
def test_the_pairwise_test_holds_its_level_beside_a_strong_confound(groups):
    rng, rejections = np.random.default_rng(0), []
    for repeat in range(200):
        age, pairs = rng.standard_normal(24), pairwise.choose_pairs(24, 200, repeat)
        score, (i, j) = age + rng.standard_normal(24), pairs.T
        quirks, noisiness = rng.standard_normal((24, 10)), np.exp(age / 2)
        by_age = np.abs(age[i] - age[j]) + noisiness[i] + noisiness[j]
        distances = np.abs(quirks[i] - quirks[j]) + by_age[:, None]
        tested = (score > 0.3) * 1.0 if groups else score
        _, p, p_max = pairwise_test(distances, pairs, tested[:, None], age[:, None], rng)
        rejections.append([np.mean(p <= 0.05), p_max.min() <= 0.05])
    pointwise, familywise = np.mean(rejections, axis=0)
    assert 0.035 < pointwise < 0.065
    assert familywise <= 0.09  # the 99th percentile of 200 draws at 0.05


def test_a_variable_that_repeats_a_covariate_is_refused():
    rng, pairs = np.random.default_rng(0), pairwise.choose_pairs(12, 100)
    age = rng.random((12, 1))
    with pytest.raises(InputError, match="cannot be told"):
        pairwise.pair_design(pairs, 12 * age, age)
