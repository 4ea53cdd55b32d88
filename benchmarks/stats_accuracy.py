"""Group analyses of real tables and maps, through the model file, against other programs.

python benchmarks/stats_accuracy.py GROUP_DATA FOLDER [tests] [maps] [combat] [icc] [age]

GROUP_DATA holds the folders aomic, ixi and kirby. `combat` needs neuroCombat, and `icc` pingouin.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import nibabel as nb
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from gyral.dataset.files import write_json
from gyral.stats.combat import harmonise
from gyral.stats.features import Budget, Features
from gyral.stats.reliability import intraclass_correlation
from workflows.group.run import run_model

# Each analysis, with the reduced model that statsmodels compares it with.
TESTS = [
    ({"formula": "raven_score + age", "test": "raven_score", "where": {"sex": "F"}}, "age"),
    ({"formula": "sex", "test": "sex"}, "1"),
    ({"formula": "sex * age", "test": "sex:age"}, "sex + age"),
    ({"formula": "handedness + age + sex", "reduced": "age + sex"}, "age + sex"),
    (
        {"formula": "sex * education_category", "test": "sex:education_category"},
        "sex + education_category",
    ),
    ({"formula": "age + I(age**2) + sex", "test": ["age", "I(age**2)"]}, "sex"),
]


def analyse(folder: Path, participants: Path, **analysis: Any) -> Path:
    model = {"participants": participants, "analyses": [analysis]}
    return run_model(write_json(folder / "model.json", model), folder, folder / "out")[0].parent


def results(folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / "results.tsv", sep="\t", index_col=0)


def read_aomic(data: Path) -> pd.DataFrame:
    tables = (data / "aomic" / name for name in ("participants.tsv", "thickness_lh.tsv"))
    return pd.concat([pd.read_csv(path, sep="\t", index_col=0) for path in tables], axis=1)


def tests(data: Path, folder: Path) -> None:
    people = read_aomic(data)
    table = {"table": data / "aomic" / "thickness_lh.tsv", "regions": "lh_*"}
    for number, (analysis, reduced) in enumerate(TESTS):
        participants = data / "aomic" / "participants.tsv"
        ours = results(analyse(folder, participants, name=f"test{number}", data=table, **analysis))
        chosen, errors = people[people.sex == "F"] if "where" in analysis else people, []
        for region, row in ours.iterrows():
            full = smf.ols(f"{region} ~ {analysis['formula']}", chosen).fit()
            smaller = smf.ols(f"{region} ~ {reduced}", chosen.loc[full.resid.index]).fit()
            f, p, _ = full.compare_f_test(smaller)
            tested = full.tvalues.drop(smaller.params.index)
            theirs = (f if len(tested) > 1 else tested.item(), p, full.df_resid)
            errors.append(np.array([row.get("F", row.get("t")), row.p, row.df]) / theirs - 1)
        print(f"{analysis}: {len(ours)} regions, relative difference {np.abs(errors).max():.1e}")
        if not number:
            print(ours.loc["lh_parsopercularis_thickness", ["n", "df", "t", "p"]].to_dict())


def maps(data: Path, folder: Path) -> None:
    from nilearn.glm.second_level import SecondLevelModel

    vbm = data / "aomic" / "vbm"
    mask, paths = vbm / "mask.nii.gz", sorted(vbm.glob("sub-*.nii.gz"))
    images = {"images": vbm / "{participant_id}_*.nii.gz", "mask": mask, "fwhm_mm": 8}
    model = {"data": images, "formula": "age + sex", "test": "age"}
    ours = analyse(folder, data / "aomic" / "participants.tsv", name="maps", **model)
    ten = read_aomic(data).loc[[path.name[:8] for path in paths]]
    design = pd.DataFrame({"age": ten.age, "male": (ten.sex == "M") * 1.0, "one": 1.0})
    fit = SecondLevelModel(mask_img=mask, smoothing_fwhm=8).fit(paths, design_matrix=design)
    theirs, inside = fit.compute_contrast("age", output_type="all"), nb.load(mask).get_fdata() > 0
    for stem, name in (("t", "stat"), ("effect", "effect_size")):
        gap = nb.load(ours / f"stat-{stem}_statmap.nii.gz").get_fdata() - theirs[name].get_fdata()
        print(f"{stem} in {inside.sum()} voxels: within {np.abs(gap[inside]).max():.1e}")


def read_ixi(data: Path) -> pd.DataFrame:
    """Scans with age and sex; people whom the table lists with two different ages have none."""
    people = pd.read_csv(data / "ixi" / "ixi.csv").drop_duplicates()
    people = people.drop_duplicates("Subject", keep=False).set_index("Subject")
    scans = pd.read_csv(data / "ixi" / "antsBrainVolumes.csv").dropna()
    return scans.assign(number=scans.Subject.str[3:6].astype(int)).join(people, on="number")


def combat(data: Path, folder: Path) -> None:
    from neuroCombat import neuroCombat

    thickness = pd.read_csv(data / "ixi" / "antsThickness.csv", index_col=0)
    scans = read_ixi(data).join(thickness, on="Subject").dropna()
    scans["site"] = scans.Subject.str.split("-").str[1]
    values, kept = scans[thickness.columns].to_numpy(), scans[["Age", "Gender"]].to_numpy()
    ours = harmonise(Features.from_array(values), scans.site.to_numpy(str), kept, Budget())
    covariates = scans[["site", "Age", "Gender"]]
    theirs = neuroCombat(values.T, covariates, "site", ["Gender"], ["Age"])["data"].T
    gap = np.abs(ours.read(np.arange(values.shape[1])) - theirs).max()
    print(f"ComBat of {len(scans)} scans at {scans.site.nunique()} sites: within {gap:.1e} mm")


def icc(data: Path, folder: Path) -> None:
    import pingouin

    path = data / "kirby" / "antsThickness.csv"
    thickness = pd.read_csv(path, index_col=0).dropna()
    scans = pd.read_csv(data / "kirby" / "kirby.csv", index_col=0).loc[thickness.index]
    # The table does not say who is who: pair by age and sex, and then by the likest profile.
    alike = np.corrcoef((thickness - thickness.mean()) / thickness.std())
    same = (scans.to_numpy()[:, None] == scans.to_numpy()).sum(axis=2)
    own, partner = np.arange(len(scans)), np.arange(len(scans))
    for a, b in nx.max_weight_matching(nx.Graph(np.triu(2 + alike + 3 * same, 1))):
        partner[[a, b]] = b, a
    paired = partner != own  # one scan has no thickness, which leaves another alone
    agree = (scans.iloc[partner].to_numpy() == scans.to_numpy())[paired].sum(axis=0) // 2
    print(f"Of {len(own) // 2} pairs, alike in:", dict(zip(scans, agree.tolist(), strict=True)))
    scans = scans.assign(who=np.minimum(own, partner), visit=own > partner)[paired]
    thickness = thickness[paired]
    scans.to_csv(folder / "kirby.csv")
    common = {"data": {"table": path}, "person": "who"}
    ours = results(analyse(folder, folder / "kirby.csv", name="icc", type="reliability", **common))
    values = thickness.to_numpy()[np.argsort(scans.who.to_numpy(), kind="stable").reshape(-1, 2)]
    forms = ("1,1", "2,1", "3,1", "1,k", "2,k", "3,k")
    every = np.array([intraclass_correlation(values, form)[0] for form in forms])
    tables = (
        pingouin.intraclass_corr(scans.assign(y=thickness[name]), "who", "visit", "y")
        for name in ours.index
    )
    theirs = np.array([table.ICC for table in tables]).T
    gap = max(np.abs(every - theirs).max(), np.abs(ours.icc - theirs[1]).max())
    print(f"ICC, six forms in {len(ours)} regions: within {gap:.1e}")
    print("Medians:", dict(zip(forms, np.median(every, axis=1).round(3).tolist(), strict=True)))
    ratio = analyse(folder, folder / "kirby.csv", name="ratio", type="variability", **common)
    gap = np.abs(results(ratio).ratio / np.sqrt(theirs[0] / (1 - theirs[0])) - 1).max()
    print(f"Variability ratio against that from ICC(1,1): relative difference {gap:.1e}")


def age(data: Path, folder: Path) -> None:
    read_ixi(data).to_csv(folder / "ixi.csv", index=False)
    model = {"type": "age-prediction", "data": {"table": data / "ixi" / "antsThickness.csv"}}
    model |= {"columns": ["Gender", "BrainVolumes"], "categorical": "Gender"}
    for method in ("random-forest", "ridge"):
        ours = analyse(folder, folder / "ixi.csv", name=method, method=method, **model)
        count = len(pd.read_csv(ours / "predictions.tsv", sep="\t"))
        print(f"{method}, {count} people: RMSE", results(ours).loc["rmse"].round(2).to_dict())


def main() -> None:
    parts = {part.__name__: part for part in (tests, maps, combat, icc, age)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="for the models and their reports")
    parser.add_argument("parts", nargs="*", help="default: all")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.parts or parts:
        parts[name](options.data.absolute(), options.folder.absolute())


if __name__ == "__main__":
    main()
