"""Refusals, warnings, and the account of who is left out."""

import json

import numpy as np
import pandas as pd
import pytest

from gyral.dataset.reviews import save_review
from gyral.errors import InputError, UsageError
from workflows.group.run import run_model

BASE = {"data": {"table": "values.tsv"}, "formula": "group + age", "test": "group"}


@pytest.fixture
def people(study):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"participant_id": [f"sub-{n:02}" for n in range(1, 25)]})
    values = frame.assign(**{name: random.normal(size=24) for name in ("left_a", "right_a", "b")})
    study.table("values.tsv", values)
    frame["group"] = ["control", "patient"] * 12
    frame["age"] = random.uniform(20, 60, 24).round(1)
    frame["months"], frame["same"], frame["scanner"] = 12 * frame.age, 0.1, [1, 2, 3] * 8
    frame["TIV"] = random.normal(1400, 60, 24) + 150 * (frame.group == "patient")
    study.table("participants.tsv", frame)
    return frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "group + agee"}, "no column 'agee' in participants.tsv.* Did you mean 'age'"),
        ({"formula": "group + age + months"}, "rank-deficient: months follows from age"),
        ({"formula": "group + same"}, "same is the same for everyone"),
        ({"formula": "group + C(age)"}, "Too few people"),
        ({"where": {"participant_id": [1, 2, 3]}}, "Too few people.*21 × not selected"),
        ({"where": {"group": "patient"}}, "Everyone in the analysis has group = patient"),
        ({"where": {"group": "patients"}}, "Did you mean 'patient'"),
        ({"where": {"age": {"min": 99}}}, "Nobody is left"),
        ({"test": "sex"}, "not a term of the formula"),
        ({"formula": "group * age", "test": "group * age"}, "'group : age' for the interaction"),
        ({"formula": "y ~ group"}, "has a left side"),
        ({"formula": "group + age^2"}, r"poly\(age, 2\)"),
        ({"formula": "group + (1|age)"}, "Random effects go in"),
        ({"formula": "group + log(age - 30)"}, "not a finite number for sub-"),
        ({"formula": "group +* age"}, "cannot be read"),
        ({"test": [], "reduced": "TIV"}, "is not part of the model"),
        ({"test": [], "contrast": "group[patient] - group[contrl]"}, "Did you mean 'control'"),
        ({"test": [], "contrast": "age * age"}, "weighted sum"),
        ({"test": ["group", "age"], "tail": "positive"}, "no direction"),
        ({"repeated": True}, "nobody has more than one row"),
        ({"person": "scanner"}, "People have several rows"),
        ({"correction": "tfce"}, "use max-t"),
        ({"exclude": "scanner"}, "holds '2' for sub-02"),
        ({"blocks": "group", "correction": "max-t"}, "does not vary within the blocks"),
        ({"formula": "group + 2:age"}, "bare 2"),
        ({"formula": "group + ."}, "cannot be read"),
        ({"harmonise": "group"}, "cannot be tested"),
        ({"data": {"measure": "thicknes"}}, "Did you mean 'thickness'"),
        ({"data": {"measure": "vbm"}}, "Run the participant level first"),
        ({"data": {"table": "values.tsv", "regions": "c*"}}, "No region is called"),
        ({"data": {"table": "values.tsv", "fwhm_mm": 8}}, "apply to maps"),
    ],
)
def test_a_bad_model_is_refused_by_name_before_anything_is_written(study, people, change, message):
    with pytest.raises(InputError, match=message):
        study.run(**BASE | change)
    assert not study.out.exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"corection": "fdr"}, 'analysis a: unknown key "corection" .did you mean "correction"'),
        ({"contrast": "age"}, "exactly one of test, contrast and reduced"),
        ({"name": "../up"}, "it names a folder"),
        ({"name": "overview"}, "is taken"),
        ({"type": "anova"}, "the type must be one of"),
    ],
)
def test_a_bad_key_is_refused(study, change, message):
    with pytest.raises(UsageError, match=message):
        study.run(**BASE | change)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "model.json").write_text('{"format_version": 2, "analyses": []}')
    with pytest.raises(UsageError, match="upgrade"):
        run_model(tmp_path / "model.json", tmp_path, tmp_path)


def test_everyone_left_out_is_listed_with_the_reason(study, people):
    people.loc[0, "age"], people.loc[2, "age"] = np.nan, 99
    people["drop"] = people.index == 1
    people.loc[3, "participant_id"] = "sub-99"
    study.table("participants.tsv", people)
    save_review(study.out, "sub-05", True, "motion")
    results = study.run(**BASE, exclude="drop", where={"age": {"max": 80}})
    assert results.reasons == {
        "sub-01": "missing value: age",
        "sub-02": "excluded by the column drop",
        "sub-03": "not selected: age is above 80",
        "sub-04": "not in the participants table",
        "sub-05": "excluded on the dashboard: motion",
        "sub-99": "missing output: row in values.tsv",
    }
    assert set(results.tsv().n) == {len(results.tsv("included"))} == {19}


def test_a_gap_in_one_region_costs_only_that_region_a_person(study, people):
    values = pd.read_csv(study.folder / "values.tsv", sep="\t")
    without = study.run(**BASE, where={"participant_id": list(range(2, 25))}).tsv()
    values.loc[0, "b"] = np.nan
    study.table("values.tsv", values)
    results = study.run(**BASE)
    assert results.tsv().n.tolist() == [24, 24, 23]
    assert results.tsv().t[2] == pytest.approx(without.t[2])
    assert "Left out of b only, for a missing value: sub-01" in results.warnings
    assert study.run(**BASE, correction="max-t").reasons == {"sub-01": "missing value: b"}


def test_warnings_on_the_design(study, people):
    assert not study.run(**BASE).warnings
    people.loc[4, "age"] = -999
    study.table("participants.tsv", people)
    warnings = study.run(**BASE | {"formula": "group + age + TIV + scanner"}).warnings
    assert "TIV correlates with the tested group" in warnings
    assert "scanner was used as a number" in warnings
    assert "age is -999 for sub-05" in warnings
    declared = study.run(**BASE | {"formula": "group + scanner"}, categorical="Scanner")
    assert not declared.warnings and declared.tsv().df[0] == 20


def test_powers_as_r_users_write_them(study, people):
    curved = BASE | {"formula": "age + I((age - 30)^2)", "test": "age"}
    at_thirty = study.run(**curved)
    assert "not the slope at a typical age" in at_thirty.warnings
    values = pd.read_csv(study.folder / "values.tsv", sep="\t").left_a
    assert at_thirty.tsv().effect[0] == pytest.approx(np.polyfit(people.age - 30, values, 2)[1])
    at_mean = study.run(**curved | {"test": [], "contrast": "age"})
    expected = np.polyfit(people.age - people.age.mean(), values, 2)[1]
    assert at_mean.tsv().effect[0] == pytest.approx(expected) and not at_mean.warnings


def test_rows_without_an_id_or_repeated_are_skipped_but_conflicts_are_refused(study, people):
    total = people[:1].assign(participant_id="Total")
    study.table("participants.tsv", pd.concat([people, people[:1], people[:1][["age"]], total]))
    warnings = study.run(**BASE).warnings
    assert "exactly were skipped: line 26" in warnings and "no id were skipped: line 27" in warnings
    assert "sum up the others were skipped: line 28" in warnings
    study.table("participants.tsv", pd.concat([people, people[:1].assign(age=1)]))
    with pytest.raises(InputError, match="line 26: sub-01 is also on line 2"):
        study.run(**BASE)


def test_a_messy_table_gives_the_same_numbers(study, people):
    analysis = BASE | {"correction": "max-t", "permutations": 200}
    clean = study.run(**analysis).tsv()
    people["participant_id"] = range(1, 25)
    people.loc[[1, 2], "group"] = [" Patient", "CONTROL "]
    text = people[::-1].rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    (study.folder / "messy.csv").write_text(f"Cohort 2\n\n{text};;\n", encoding="utf-16")
    messy = study.run("messy.csv", **analysis)
    pd.testing.assert_frame_equal(messy.tsv(), clean)
    assert "'Patient' was taken to mean 'patient'" in messy.warnings


def test_scaling_and_hemisphere(study, people):
    data = {"table": "values.tsv", "hemisphere": "left"}
    scaled = study.run(**BASE | {"data": data}, scale_by="TIV").tsv()
    values = pd.read_csv(study.folder / "values.tsv", sep="\t")
    values["left_a"] *= people.TIV.mean() / people.TIV
    study.table("values.tsv", values)
    assert scaled.region.tolist() == ["left_a"]
    assert scaled.effect[0] == pytest.approx(study.run(**BASE).tsv().effect[0])


def test_harmonising_keeps_the_site_in_the_model(study, people):
    results = study.run(**BASE, harmonise="scanner")
    assert results.tsv().df[0] == 24 - 5 and "scanner[3]" in results.tsv("design")


def test_the_resolved_model_reruns_from_its_folder_and_old_files_go(study, people):
    first = study.run(**BASE, correction="BH")
    before = first.tsv()
    (first.folder / "notes.txt").write_text("mine")
    run_model(first.folder / "model.json", study.folder / "elsewhere", study.out)
    pd.testing.assert_frame_equal(first.tsv(), before)
    assert json.loads((first.folder / "model.json").read_text())["format_version"] == 1
    assert study.run(**BASE, correction="none").tsv().p_corrected.isna().all()
    study.run(type="export", data=BASE["data"])
    assert (first.folder / "notes.txt").exists() and not (first.folder / "results.tsv").exists()


def test_sessions_from_scan_names_and_a_single_visit(study):
    random = np.random.default_rng(0)
    ids = [f"sub-{n}_ses-{visit}_run-01" for n in range(8) for visit in "AB"][:-1]
    frame = pd.DataFrame({"id": ids, "visit": [name[10] for name in ids], "arm": "x"})
    frame.loc[8:, "arm"] = "y"
    study.table("participants.tsv", frame)
    data = {"table": study.table("y.tsv", frame[["id"]].assign(y=random.normal(size=15)))}
    results = study.run(data=data, formula="visit", test="visit", repeated=True)
    assert results.tsv().df[0] == 6 and "single visit" in results.reasons["sub-7"]
    assert study.run(data=data, formula="visit", test="visit", random="1").tsv().n[0] == 8
    with pytest.raises(InputError, match="mixes differences within people and between"):
        contrast = "arm[x]:visit[B] - arm[y]:visit[B]"
        study.run(data=data, formula="arm * visit", contrast=contrast, repeated=True)


def test_a_visit_without_output_is_listed(study, people):
    random, folder = np.random.default_rng(0), "{0}/ses-{1}/anat"
    study.table("participants.tsv", people[:7])
    for who in people.participant_id[:6]:
        for visit in (1, 2, 3):
            (study.folder / folder.format(who, visit)).mkdir(parents=True)
            if (who, visit) != ("sub-02", 1):
                name = f"out/{folder}/{{0}}_ses-{{1}}_desc-global_volumes.tsv".format(who, visit)
                study.table(name, pd.DataFrame({"region": ["GM"], "volume_ml": random.random()}))
    common = {"data": {"measure": "global"}, "formula": "group", "test": "group"}
    missing = "missing output: desc-global_volumes.tsv"
    for choice in ({"repeated": True}, {"where": {"session_id": 1}}):
        left_out = study.run(**common, **choice).tsv("left_out").fillna("")
        failed = left_out[left_out.reason == missing]
        assert failed.to_numpy()[:, :2].tolist() == [["sub-02", "ses-1"], ["sub-07", ""]]


def test_someone_in_only_one_of_two_data_tables_is_listed(study, people):
    (study.folder / "participants.tsv").unlink()
    variables = study.table("more.tsv", people.loc[1:, ["participant_id", "group", "age"]])
    results = study.run(**BASE | {"data": {"table": ["values.tsv", variables]}})
    assert results.reasons == {"sub-01": "missing output: row in values.tsv and row in more.tsv"}
    study.table("more.tsv", people.assign(participant_id=range(100, 124)))
    with pytest.raises(InputError, match="No id is in all of values.tsv, more.tsv"):
        study.run(**BASE | {"data": {"table": ["values.tsv", variables]}})


@pytest.mark.parametrize("codes", [("-1", "1"), ("0.25", "0.5"), ("2", "10")])
def test_the_lower_code_is_the_reference_and_the_methods_say_so(study, people, codes):
    expected = study.run(**BASE).tsv().t
    study.table("participants.tsv", people.assign(group=codes * 12))
    results = study.run(**BASE, categorical="group")
    assert results.tsv().t.tolist() == pytest.approx(expected.tolist())
    methods = json.loads((results.folder / "provenance.json").read_text())["Methods"]
    assert f"group {codes[1]} minus {codes[0]}" in methods


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"formula": "0 + group"}, "whether the mean is zero in every level of group"),
        ({"formula": "group + group:age", "test": "group:age"}, "add age to the formula"),
        ({"permutations": 5000}, "Nothing is permuted"),
    ],
)
def test_a_model_that_does_not_do_what_it_seems_to_draws_a_warning(study, people, change, warning):
    assert warning in study.run(**BASE | change).warnings


def test_a_rerun_of_the_resolved_model_draws_no_new_warning(study, people):
    folder = study.run(**BASE | {"formula": "group * age", "test": "group:age"}).folder
    run_model(folder / "model.json", study.folder, study.out)
    assert json.loads((folder / "provenance.json").read_text())["Warnings"] == []
