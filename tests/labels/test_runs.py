"""Label fusion and the optional packages, run for real.

GYRAL_ANTSPYX_PYTHON and GYRAL_DEEPBET_PYTHON name the Pythons that have those packages.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gyral.dataset.images import load_labels, load_mask, load_volume
from gyral.volume.resample import resample

pytestmark = pytest.mark.slow


def python_with(package):
    name = f"GYRAL_{package.upper()}_PYTHON"
    return os.environ.get(name) or pytest.skip(f"needs {package}: set {name}")


def run(shared, out, label, config):
    (out.parent / "config.json").write_text(json.dumps(config))
    command = [sys.executable, "-m", "bids_app", shared / "data/study", out, "participant"]
    command += ["--participant-label", label, "--config", out.parent / "config.json"]
    subprocess.run(
        [*command, "--stages=anatomy", "--nprocs=1", "--skip-bids-validation"], check=True
    )
    return lambda name: out / f"sub-{label}/anat/sub-{label}_{name}"


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def test_deepbet_supplies_the_mask(shared, tmp_path):
    extras = {"deepbet": True, "deepbet_python": python_with("deepbet")}
    result = run(shared, tmp_path / "out", "philips", {"extras": extras})
    ours = load_mask(result("desc-brain_mask.nii.gz"))
    theirs = load_mask(shared / "data/reference/sub-philips/deepbet_mask.nii.gz")
    assert dice(ours.data, resample(theirs, ours.grid, order=0).data) > 0.995


def test_direct_measures_the_cortex(shared, tmp_path):
    extras = {"direct": True, "antspyx_python": python_with("antspyx")}
    result = run(shared, tmp_path / "out", "siemens", {"extras": extras})  # 2 mm, to be quick
    table = pd.read_csv(result("atlas-DiReCT_morph.tsv"), sep="\t", index_col="region").thickness_mm
    print(table.describe())
    assert len(table) == 62 and table.notna().all() and 1.5 < table.mean() < 5
    assert table.filter(regex="insula").mean() > table.filter(regex="postcentral").mean()
    thickness = load_volume(result("desc-DiReCT_thickness.nii.gz")).data
    assert load_volume(result("label-GM_probseg.nii.gz")).data[thickness > 0].mean() > 0.7


def test_labels_of_another_person_are_carried_over(shared, tmp_path):
    scan = {
        "image": str(shared / "data/study/sub-mne/anat/sub-mne_T1w.nii.gz"),
        "labels": str(shared / "data/reference/sub-mne/aparc+aseg.nii.gz"),
    }
    fusion = [{"name": "mne", "scans": [scan]}]
    result = run(shared, tmp_path / "out", "aomic", {"labels": {"fusion": fusion}})
    ours = load_labels(result("atlas-mne_dseg.nii.gz"))
    theirs = load_labels(shared / "data/reference/sub-aomic/aparc+aseg.nii.gz")
    theirs = resample(theirs, ours.grid, order=0).data
    scores = [dice(ours.data == key, theirs == key) for key in (10, 11, 12, 17, 49, 50, 51, 53)]
    print(np.round(scores, 3))
    assert np.mean(scores) > 0.78  # thalamus, caudate, putamen and hippocampus
    table = pd.read_csv(result("atlas-mne_volumes.tsv"), sep="\t", index_col="index")
    assert table.volume_ml[17] == pytest.approx((ours.data == 17).sum() / 1000, rel=1e-3)
