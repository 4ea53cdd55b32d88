"""Reliability, the variability ratio and age prediction."""

import numpy as np
import pandas as pd
import pytest

from gyral.stats.prediction import cross_validated
from gyral.stats.reliability import intraclass_correlation, variability_ratio

# Six targets by four judges: the example of Shrout and Fleiss (1979), whose ICCs are published.
RATINGS = np.array(
    [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
)


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("1,1", (0.17, -0.13, 0.72)),
        ("2,1", (0.29, 0.02, 0.76)),
        ("3,1", (0.71, 0.34, 0.95)),
        ("1,k", (0.44, -0.88, 0.91)),
        ("2,k", (0.62, 0.07, 0.93)),
        ("3,k", (0.91, 0.68, 0.99)),
    ],
)
def test_the_published_intraclass_correlations(form, expected):
    result = intraclass_correlation(RATINGS[..., None], form)[:, 0]
    np.testing.assert_allclose(result, expected, atol=0.0051)


def test_reliability_and_variability_from_a_table_of_scans(study):
    scans = pd.DataFrame({"scan": range(25), "who": [*np.tile(list("abcdef"), 4), "g"]})
    study.table("participants.tsv", scans)
    values = scans[["scan"]].assign(y=[*RATINGS.T.ravel(), 5])
    common = {"data": {"table": study.table("y.tsv", values)}, "person": "who"}
    results = study.run(type="reliability", **common)
    assert results.tsv().icc[0] == pytest.approx(0.29, abs=0.005)
    assert results.reasons == {24: "has 1 scans, not 4"}
    # With only intercepts and balanced data, the ratio follows from ICC(1,1).
    icc = intraclass_correlation(RATINGS[..., None], "1,1")[0, 0]
    results = study.run(type="variability", where={"scan": {"max": 23}}, **common)
    assert results.tsv().ratio[0] == pytest.approx((icc / (1 - icc)) ** 0.5, rel=1e-3)


def test_the_ratio_is_that_of_the_first_visit_when_slopes_differ():
    random = np.random.default_rng(0)
    person, time = np.repeat(np.arange(150), 4), np.tile(np.arange(4.0), 150)
    own = random.normal(size=(150, 2))[person]
    values = 0.3 * own[:, 0] + (0.2 * own[:, 1] - 0.1) * time + 0.1 * random.normal(size=600)
    found = variability_ratio(values, np.column_stack([np.ones(600), time]), person, time)
    assert 2.4 < found["ci_low"] < 3 < found["ci_high"] < 3.8


def test_no_model_sees_the_person_it_predicts():
    random = np.random.default_rng(0)
    person = np.repeat(np.arange(40), 2)
    noise, age = random.normal(size=(40, 100))[person], random.normal(size=40)[person]
    predicted = cross_validated(noise, age, person, "ridge", repeats=1)
    assert np.sqrt(np.mean((predicted - age) ** 2)) > 0.9 * age.std()


@pytest.mark.parametrize(
    "options",
    [{"repeats": 1}, pytest.param({}, marks=pytest.mark.slow), {"method": "ridge"}],
)
def test_age_in_ixi_is_predicted_as_well_as_published(study, shared, options):
    folder = shared / "data" / "group" / "ixi"
    people = (
        pd.read_csv(folder / "ixi.csv").drop_duplicates().drop_duplicates("Subject", keep=False)
    )
    thickness = pd.read_csv(folder / "antsThickness.csv")
    scans = pd.read_csv(folder / "antsBrainVolumes.csv").dropna()
    scans["number"] = scans.Subject.str[3:6].astype(int)
    scans = scans.join(people.set_index("Subject"), on="number")
    results = study.run(
        study.table("people.tsv", scans),
        type="age-prediction",
        data={"table": folder / "antsThickness.csv"},
        columns=["gender", "BrainVolumes"],
        categorical="gender",
        **options,
    )
    rmse, gaps = results.tsv().set_index("score")["mean"].rmse, results.tsv("predictions")
    print(f"\n{options}: RMSE {rmse:.2f} years in {len(gaps)} people")
    assert rmse < 7.9 + 1  # Tustison et al. 2021, figure 3
    assert len(gaps) + len(results.reasons) == len(
        {*thickness.Subject.dropna(), *scans.Subject.dropna()}
    )
    assert abs(np.corrcoef(gaps.age, gaps.gap_adjusted)[0, 1]) < 1e-6
