"""The surface outputs of a real participant."""

import json
import subprocess

import numpy as np
import pytest

from bids_app.commands import vol2surf
from gyral.dataset import gifti
from gyral.dataset.images import load_labels
from gyral.dataset.tables import read_table
from gyral.errors import InputError, UsageError
from gyral.surface.deformation import crossing_faces
from gyral.surface.sphere import folded_faces
from gyral.volume.resample import sample


@pytest.fixture
def anat(siemens):
    return siemens / "sub-siemens" / "anat"


@pytest.mark.parametrize("hemi", "LR")
def test_meshes_are_sound_and_agree_with_the_volume_labels(anat, hemi):
    def path(name):
        return anat / f"sub-siemens_hemi-{hemi}_{name}"

    white, middle, pial = (
        gifti.load_mesh(path(f"{kind}.surf.gii")) for kind in ("white", "midthickness", "pial")
    )
    assert white.euler_characteristic() == 2
    assert crossing_faces(white, pial).mean() < 0.001
    for space in ("fsaverage", "fsLR"):
        assert not folded_faces(
            gifti.load_mesh(path(f"space-{space}_desc-reg_sphere.surf.gii"))
        ).any()
    regions = gifti.load_maps(path("atlas-DK_dseg.label.gii"))
    voxels = sample(
        load_labels(anat / "sub-siemens_desc-aparcaseg_dseg.nii.gz"), middle.vertices, 0
    )
    both = (regions > 0) & (voxels >= 1000)
    assert both.sum() > 0.7 * (regions > 0).sum()
    assert (voxels[both] == regions[both] + (1000 if hemi == "L" else 2000)).mean() > 0.9


def test_a_coarse_scan_says_so_beside_its_thickness(anat):
    assert len(read_table(anat / "sub-siemens_atlas-DK_morph.tsv").records()) == 68
    assert "too coarse" in json.dumps(
        json.loads((anat / "sub-siemens_atlas-DK_morph.json").read_text())
    )


def test_workbench_opens_every_kind_of_file(anat, needs):
    names = "pial.surf inflated.surf thickness.shape atlas-DK_dseg.label desc-cortex_mask.label"
    files = [anat / f"sub-siemens_hemi-L_{name}.gii" for name in names.split()]
    for path in [*files, anat / "sub-siemens_space-fsLR_den-91k_thickness.dscalar.nii"]:
        text = subprocess.check_output([needs("wb_command"), "-file-information", path], text=True)
        assert "CortexLeft" in text
        assert ("CortexRight" in text) == (path.suffix == ".nii")


def test_a_volume_maps_alike_from_either_space(anat, tmp_path):
    maps = []
    for space in ("", "space-MNI152NLin2009cAsym_"):
        volume = anat / f"sub-siemens_{space}label-GM_probseg.nii.gz"
        assert vol2surf.main([str(volume), str(anat), str(tmp_path / "gm"), "--mesh=fsLR"]) == 0
        maps.append(gifti.load_maps(tmp_path / "gm_hemi-L_space-fsLR_den-32k.func.gii"))
    known = np.isfinite(maps[0])
    assert known.sum() == 29696
    assert np.corrcoef(maps[0][known], maps[1][known])[0, 1] > 0.7


def test_mapping_refuses_other_spaces_and_folders(anat, tmp_path):
    volume = tmp_path / "space-Talairach_map.nii.gz"
    volume.symlink_to(anat / "sub-siemens_label-GM_probseg.nii.gz")
    with pytest.raises(UsageError, match="Talairach"):
        vol2surf.main([str(volume), str(anat), str(tmp_path / "x")])
    with pytest.raises(InputError, match="anat folder"):
        vol2surf.main([str(volume), str(tmp_path), str(tmp_path / "x"), "--volume-space=T1w"])
