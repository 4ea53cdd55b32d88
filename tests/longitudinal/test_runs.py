"""Whole runs on simulated heads with 2 mm voxels, without surfaces."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from gyral.dataset.files import read_json, write_json
from gyral.dataset.images import load_volume, save_volume
from gyral.dataset.records import read_records
from gyral.reference.study import load_study_template
from gyral.reference.template import SPACE
from gyral.simulate.head import GreyMatterLoss, simulate_head
from gyral.simulate.rescan import rescan
from gyral.volume.image import Volume
from gyral.volume.itk import read_transform
from gyral.volume.transforms import map_points

pytestmark = pytest.mark.slow

# At 2 mm, total grey matter varies by about 2 ml between scans; the loss must stand clear of that.
LOSS = GreyMatterLoss((-52, -22, 4), 36, 0.3)
SMALLER = np.diag([0.88, 0.88, 0.88, 1])


def gyral(*words):
    command = [sys.executable, "-m", "bids_app", *map(str, words), "--nprocs=1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return " ".join((done.stdout + done.stderr).split())


def participants(root, *words):
    write_json(root / "bids/dataset_description.json", {"Name": "x", "BIDSVersion": "1.10.0"})
    flags = ("--stages=anatomy", "--skip-bids-validation", "--keep-work")
    return gyral(root / "bids", root / "out", "participant", *flags, *words)


def add_scan(root, name, image):
    save_volume(image, root / "bids" / name.replace("_", "/") / f"anat/{name}_T1w.nii.gz")


def volumes(root, name):
    path = root / "out" / name.replace("_", "/") / f"anat/{name}_desc-global_volumes.tsv"
    return pd.read_csv(path, sep="\t", index_col="region").volume_ml


def test_a_later_visit_then_the_other_models_then_independence(tmp_path):
    before, after = (simulate_head(1, 2.0, 0, 1, loss=loss) for loss in (None, LOSS))
    for number, head in ((1, before), (2, before)):
        add_scan(tmp_path, f"sub-01_ses-{number}", rescan(head.image, 1000, number))
    participants(tmp_path)
    add_scan(tmp_path, "sub-01_ses-0", rescan(after.image, 1000, 3))  # last, whatever its label
    times = "session_id\tyears\nses-0\t2\nses-1\t0\nses-2\t1\n"
    (tmp_path / "bids/sub-01/sub-01_sessions.tsv").write_text(times)
    assert "ses-1 and ses-2 is therefore recomputed" in participants(tmp_path, "--session-label=0")
    assert "recomputed" not in participants(tmp_path)

    folder, lost_ml = (
        tmp_path / "out/sub-01/longitudinal",
        (before.gm.data - after.gm.data).sum() / 125,
    )
    table = pd.read_csv(
        folder / "sub-01_desc-global_volumechange.tsv", sep="\t", index_col="region"
    )
    assert pytest.approx(-lost_ml, rel=1 / 3) == table.change.GM
    assert pytest.approx(table.change.GM / 2, rel=1e-3) == table.per_year.GM
    assert abs(table.change_percent.TIV) < 0.1
    for model in ("ageing", "plasticity"):
        participants(tmp_path, "--set", f"longitudinal.model={model}")
        grey = load_volume(folder / f"sub-01_space-{SPACE}_label-GM_desc-change_probseg.nii.gz")
        near = np.linalg.norm(grey.grid.points() - LOSS.centre_mm, axis=-1) < LOSS.radius_mm + 3
        assert grey.data[near].sum() * grey.grid.voxel_ml == pytest.approx(-lost_ml, rel=1 / 3)
        jacobian = load_volume(folder / f"sub-01_space-{SPACE}_desc-change_logjacobian.nii.gz")
        assert (np.abs(jacobian.data).max() < 0.01) == (model == "plasticity")

    assert "now processed independently" in participants(
        tmp_path, "--session-label=1", "--set", "longitudinal.enabled=false"
    )
    assert not any(folder.iterdir())
    assert all(r["pipeline"] == "anatomy" for r in read_records(tmp_path / "out", "01").values())


def test_development_measures_growth(tmp_path):
    head = simulate_head(1, 2.0, 0, 1).image
    add_scan(tmp_path, "sub-01_ses-1", rescan(Volume(head.data, SMALLER @ head.affine), 1000, 1))
    add_scan(tmp_path, "sub-01_ses-2", rescan(head, 1000, 2))
    participants(tmp_path, "--set", "longitudinal.model=development")
    ratio = volumes(tmp_path, "sub-01_ses-1") / volumes(tmp_path, "sub-01_ses-2")
    assert ratio[["TIV", "GM", "WM", "DeepGrey"]].tolist() == pytest.approx([0.88**3] * 4, rel=0.03)


def test_a_study_template_has_the_studys_size_and_leads_to_mni(tmp_path):
    heads = {f"sub-{seed}": simulate_head(seed, 2.0) for seed in (1, 2, 3)}
    for name, head in heads.items():
        add_scan(tmp_path, name, Volume(head.image.data, SMALLER @ head.image.affine))
    participants(tmp_path)
    gyral("template", tmp_path / "out", tmp_path / "small", "--name=small", "--rounds=2")
    study = load_study_template(tmp_path / "small")
    assert min(read_json(tmp_path / "small/template.json")["scans"].values()) > 0.9
    for name in ("GM", "WM"):
        mean_ml = np.mean([volumes(tmp_path, person)[name] for person in heads])
        own_ml = study.channel(name).data.sum() * study.maps.grid.voxel_ml
        assert own_ml == pytest.approx(mean_ml, rel=0.03)

    participants(tmp_path, "--participant-label=1", "--set", f"anatomy.template={tmp_path}/small")
    anat, head = tmp_path / "out/sub-1/anat", heads["sub-1"]
    points = head.image.grid.points()[head.gm.data + head.wm.data > 0.5][::50]
    to_mni = read_transform(anat / f"sub-1_from-{SPACE}_to-T1w_mode-image_xfm.h5")
    error_mm = map_points([SMALLER, *to_mni], points) - map_points(head.to_template, points)
    assert np.linalg.norm(error_mm, axis=1).mean() < 1.5
    grey = load_volume(anat / "sub-1_space-small_label-GM_desc-modulated_probseg.nii.gz")
    native_ml = volumes(tmp_path, "sub-1").GM
    assert grey.data.sum() * grey.grid.voxel_ml == pytest.approx(native_ml, rel=0.01)
