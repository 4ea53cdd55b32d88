"""A real head, as scanners also deliver it, gives the brain that FreeSurfer found."""

import pytest

from gyral.anatomy.prepare import quiet_background
from gyral.anatomy.segment import segment_scan
from gyral.dataset.images import load_labels, load_volume
from gyral.simulate.variants import long_neck, mp2rage
from gyral.volume.morphology import dilate
from gyral.volume.resample import downsample, resample


@pytest.mark.parametrize(("variant", "voxel_mm"), [(long_neck, 2.0), (mp2rage, 1.0)])
def test_the_brain_is_found(shared, variant, voxel_mm):
    image = load_volume(shared / "data/study/sub-aomic/anat/sub-aomic_T1w.nii.gz").canonical()
    image = downsample(image, voxel_mm)
    labels = load_labels(shared / "data/reference/sub-aomic/aparc+aseg.nii.gz")
    scan, truth = variant(image, resample(labels, image.grid, order=0))
    result, _ = segment_scan(quiet_background(scan) or scan)
    mask = resample(result.normalised.like(result.mask), truth.grid, order=0).data
    assert mask[truth.data >= 1000].mean() > 0.98
    assert dilate(truth.data > 0, truth.voxel_mm, 5.0)[mask].mean() > 0.98
