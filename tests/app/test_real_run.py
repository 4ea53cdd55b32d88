"""One real participant, from raw scans to the group level and the dashboard's viewer."""

import shutil

import pytest
from playwright.sync_api import expect

from bids_app.main import main
from bids_app.validator import find_errors
from gyral.dataset.tables import read_table
from tests.app.test_dashboard import serving

MNI = "space-MNI152NLin2009cAsym"
FIXED_NAMES = [
    *(f"anat/*_{n}.nii.gz" for n in ("desc-preproc_T1w", "desc-brain_mask", "desc-aparcaseg_dseg")),
    *(f"anat/sub-siemens_label-{n}_probseg.nii.gz" for n in ("GM", "WM", "CSF")),
    *(f"anat/*_hemi-{h}_{n}.surf.gii" for h in "LR" for n in ("white", "midthickness", "pial")),
    *(f"anat/*_hemi-{h}_thickness.shape.gii" for h in "LR"),
    "anat/sub-siemens_dseg.nii.gz",
    "anat/*_atlas-DK_morph.tsv",
    *(f"dwi/*_space-T1w_desc-preproc_dwi.{n}" for n in ("nii.gz", "bval", "bvec")),
    *(f"dwi/*_{MNI}_model-tensor_param-{n}_dwimap.nii.gz" for n in ("fa", "md", "ad", "rd")),
    *(
        f"dwi/*_space-T1w_model-tensor_param-{n}_dwimap.nii.gz"
        for n in ("fa", "md", "ad", "rd", "v1")
    ),
    *(f"func/*_{space}_desc-preproc_bold.nii.gz" for space in ("space-T1w", MNI)),
    "func/*_space-fsLR_den-91k_bold.dtseries.nii",
    *(f"func/*_desc-confounds_timeseries.{n}" for n in ("tsv", "json")),
]


def test_outputs_have_the_fixed_names_and_are_valid_bids(siemens):
    assert [name for name in FIXED_NAMES if not any((siemens / "sub-siemens").glob(name))] == []
    assert find_errors(siemens) == []


def test_the_group_level_tabulates_the_run(shared, siemens, tmp_path):
    out = shutil.copytree(siemens, tmp_path / "out", ignore=shutil.ignore_patterns(".claim*"))
    assert main([str(shared / "data" / "study"), str(out), "group"]) == 0
    table = read_table(out / "group/overview/desc-global_volumes-volume_ml.tsv")
    tiv, *tissues = (table.numbers(name)[0] for name in ("TIV", "GM", "WM", "CSF"))
    assert 1100 < tiv < 2000 and sum(tissues) == pytest.approx(tiv, rel=0.01)
    assert (out / "group/overview/atlas-DK_morph-thickness_mm.tsv").exists()


def test_the_report_and_the_viewer_show_it(siemens, page):
    page.goto((siemens / "sub-siemens.html").as_uri())
    widths = page.evaluate("[...document.images].map((image) => image.naturalWidth)")
    assert len(widths) > 10 and min(widths) > 0
    with serving(siemens) as address:
        page.goto(f"http://{address}/")
        page.click("text=Viewer >> visible=true")
        # Without a GPU, drawing a million triangles is slow.
        expect(page.locator("#viewer [role=status]")).to_have_text("Ready.", timeout=300_000)
        assert page.evaluate("[viewer.engine.volumes.length, viewer.engine.meshes.length]") == [
            1,
            4,
        ]
