"""Real data, through the model file, against statsmodels, SciPy and nilearn."""

import nibabel as nb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import AnovaRM, anova_lm
from statsmodels.stats.oneway import anova_oneway

REGIONS = ["lh_parsopercularis_thickness", "lh_precuneus_thickness", "lh_insula_thickness"]


@pytest.fixture
def people(aomic):
    table = pd.read_csv(aomic / "participants.tsv", sep="\t", index_col=0)
    return table.join(pd.read_csv(aomic / "thickness_lh.tsv", sep="\t", index_col=0))


@pytest.fixture
def analyse(study, aomic):
    def run(**analysis):
        data = {"table": aomic / "thickness_lh.tsv", "regions": REGIONS}
        results = study.run(aomic / "participants.tsv", data=data, **analysis)
        return results.tsv().set_index("region")

    return run


def same(value):
    return pytest.approx(value, rel=1e-6, abs=0)


def test_the_published_example(analyse):
    row = analyse(where={"sex": "F"}, formula="raven_score + age", test="raven_score")
    row = row.loc[REGIONS[0]]
    assert (row.n, row.df) == (128, 125)
    assert (row.t, row.p) == pytest.approx((-1.21434, 0.22691), abs=5e-6)


@pytest.mark.parametrize(
    ("analysis", "theirs", "weights"),
    [
        ({"formula": "1", "test": "mean"}, "1", [1]),
        ({"formula": "age", "test": "mean"}, "center(age)", [1, 0]),
        ({"formula": "sex", "test": "sex"}, "sex", [0, 1]),
        ({"formula": "sex", "test": "sex", "reference": {"sex": "m"}}, "sex", [0, -1]),
        ({"formula": "sex + age + eTIV", "test": "sex"}, "sex + age + I(eTIV/1e6)", [0, 1, 0, 0]),
        ({"formula": "sex * age", "test": "age:sex"}, "sex * age", [0, 0, 0, 1]),
        ({"formula": "sex * age", "test": "age"}, "sex * age", [0, 0, 1, 0.5]),
        ({"formula": "sex * age", "test": "sex"}, "sex * center(age)", [0, 1, 0, 0]),
        ({"formula": "sex * age", "contrast": "sex[M]:age"}, "sex * age", [0, 0, 1, 1]),
        ({"formula": "age + I(age**2)", "test": "I(age**2)"}, "age + I(age**2)", [0, 0, 1]),
        ({"formula": "log(BMI) + age", "test": "log(BMI)"}, "np.log(BMI) + age", [0, 1, 0]),
        ({"formula": "sex + age", "reduced": "age"}, "sex + age", [0, 1, 0]),
        ({"formula": "0 + sex", "contrast": "sex[F] - sex[M]"}, "0 + sex", [1, -1]),
        (
            {
                "formula": "handedness + age",
                "contrast": "(handedness[left] + handedness[ambidextrous]) / 2 - handedness[right]",
            },
            "0 + handedness + age",
            [0.5, 0.5, -1, 0],
        ),
    ],
)
def test_t_tests(analyse, people, analysis, theirs, weights):
    ours = analyse(**analysis)
    columns = [c for c in ("sex", "age", "BMI", "handedness") if c in theirs]
    for region in REGIONS:
        fit = smf.ols(f"{region} ~ {theirs}", people.dropna(subset=columns)).fit()
        test, row = fit.t_test(weights), ours.loc[region]
        assert (row.effect, row.t, row.p, row.df, row.ci_low, row.ci_high) == same(
            (
                test.effect[0],
                test.tvalue.item(),
                test.pvalue.item(),
                fit.df_resid,
                *test.conf_int()[0],
            )
        )


@pytest.mark.parametrize(
    ("analysis", "full", "reduced"),
    [
        ({"formula": "handedness", "test": "handedness"}, "handedness", "1"),
        ({"formula": "handedness + age", "test": "handedness"}, "handedness + age", "age"),
        ({"formula": "BMI + age + sex", "test": ["BMI", "sex"]}, "BMI + age + sex", "age"),
        ({"formula": "sex * age", "reduced": "age"}, "sex * age", "age"),
        ({"formula": "poly(age, 2) + sex", "test": "poly(age,2)"}, "age + I(age**2) + sex", "sex"),
        ({"formula": "poly(age, 3)", "reduced": "age"}, "age + I(age**2) + I(age**3)", "age"),
        (
            {
                "formula": "handedness",
                "contrast": [
                    "handedness[left] - handedness[right]",
                    "handedness[ambidextrous] - handedness[right]",
                ],
            },
            "handedness",
            "1",
        ),
    ],
)
def test_f_tests(analyse, people, analysis, full, reduced):
    ours = analyse(**analysis)
    complete = people.dropna(subset=[c for c in ("sex", "age", "BMI", "handedness") if c in full])
    for region in REGIONS:
        fits = [smf.ols(f"{region} ~ {model}", complete).fit() for model in (full, reduced)]
        row = ours.loc[region]
        assert (row.F, row.p, row.df_effect) == same(fits[0].compare_f_test(fits[1]))
        assert row.effect == same(1 - fits[0].ssr / fits[1].ssr)
        assert row.ci_low <= row.effect <= row.ci_high or row.F < 1


@pytest.mark.parametrize("term", ["sex", "education_category", "sex:education_category"])
def test_an_unbalanced_factorial_design_is_type_three(analyse, people, term):
    row = analyse(formula="sex * education_category", test=term).loc[REGIONS[0]]
    fit = smf.ols(f"{REGIONS[0]} ~ C(sex, Sum) * C(education_category, Sum)", people).fit()
    theirs = anova_lm(fit, typ=3).loc[":".join(f"C({name}, Sum)" for name in term.split(":"))]
    assert (row.t**2, row.p) == same((theirs["F"], theirs["PR(>F)"]))


@pytest.mark.parametrize(("tail", "alternative"), [("positive", "greater"), ("negative", "less")])
def test_one_sided_correlation(analyse, people, tail, alternative):
    row = analyse(formula="age", test="age", tail=tail).loc[REGIONS[0]]
    complete = people.dropna(subset="age")
    theirs = stats.pearsonr(complete.age, complete[REGIONS[0]], alternative=alternative)
    assert (row.r, row.p) == same((theirs.statistic, theirs.pvalue))
    interval = stats.pearsonr(complete.age, complete[REGIONS[0]]).confidence_interval()
    assert (row.r_low, row.r_high) == same(tuple(interval))


def test_unequal_variances(analyse, people):
    values = people[REGIONS[0]]
    row = analyse(formula="sex", test="sex", unequal_variance="sex").loc[REGIONS[0]]
    welch = stats.ttest_ind(values[people.sex == "M"], values[people.sex == "F"], equal_var=False)
    assert (row.t, row.df, row.p) == same((welch.statistic, welch.df, welch.pvalue))
    scores = [24, 26, 28, 30]
    where, column = {"raven_score": scores}, "raven_score"
    row = analyse(formula=column, test=column, unequal_variance=column, where=where).loc[REGIONS[0]]
    welch = anova_oneway([values[people.raven_score == score] for score in scores])
    assert (row.F, row.df, row.p) == same((welch.statistic, welch.df_denom, welch.pvalue))


def test_repeated_measures_with_regions_as_visits(study, people):
    wide = people.dropna(subset="sex")
    long = wide.reset_index().melt(["participant_id", "sex"], REGIONS, "session_id", "y")
    study.table("participants.tsv", wide.reset_index()[["participant_id", "sex"]])
    data = {"table": study.table("long.tsv", long.drop(columns="sex"))}

    def analyse(**analysis):
        return study.run(data=data, repeated=True, sphericity=True, **analysis).tsv().iloc[0]

    row = analyse(formula="session_id", test="session_id", where={"session_id": REGIONS[:2]})
    paired = stats.ttest_rel(wide[REGIONS[1]], wide[REGIONS[0]])
    assert (row.t, row.df, row.p) == same((paired.statistic, paired.df, paired.pvalue))

    row = analyse(formula="session_id", test="session_id")
    theirs = AnovaRM(long, "y", "participant_id", ["session_id"]).fit().anova_table.iloc[0]
    assert (row.F, row.df_effect, row.df, row.p) == same(tuple(theirs))

    row = analyse(formula="sex * session_id", test="sex:session_id")
    long["cell"] = long.session_id.where(long.sex == "M", REGIONS[0])
    full = smf.ols("y ~ participant_id + session_id + cell", long).fit()
    reduced = smf.ols("y ~ participant_id + session_id", long).fit()
    assert (row.F, row.p, row.df_effect) == same(full.compare_f_test(reduced))

    row = analyse(formula="sex * session_id", test="sex")
    means = wide[REGIONS].mean(axis=1)
    between = stats.ttest_ind(means[wide.sex == "M"], means[wide.sex == "F"])
    assert (row.t, row.df, row.p) == same((between.statistic, between.df, between.pvalue))


@pytest.mark.filterwarnings("ignore")
def test_vbm_maps_match_nilearn(study, aomic, people):
    from nilearn.glm.second_level import SecondLevelModel

    mask, paths = aomic / "vbm" / "mask.nii.gz", sorted((aomic / "vbm").glob("sub-*.nii.gz"))
    data = {"images": aomic / "vbm" / "{participant_id}_*.nii.gz", "mask": mask, "fwhm_mm": 8}
    results = study.run(aomic / "participants.tsv", data=data, formula="age + sex", test="age")
    ten = people.loc[[path.name[:8] for path in paths]]
    design = pd.DataFrame({"age": ten.age, "male": (ten.sex == "M") * 1.0, "one": 1.0})
    model = SecondLevelModel(mask_img=mask, smoothing_fwhm=8).fit(paths, design_matrix=design)
    theirs = model.compute_contrast("age", output_type="all")
    inside = nb.load(mask).get_fdata() > 0
    for ours, name, tolerance in (("t", "stat", 1e-4), ("effect", "effect_size", 1e-7)):
        image = nb.load(results.folder / f"stat-{ours}_statmap.nii.gz")
        assert np.array_equal(image.affine, theirs[name].affine)
        assert np.abs(image.get_fdata() - theirs[name].get_fdata())[inside].max() < tolerance
    assert len(results.reasons) == 216
