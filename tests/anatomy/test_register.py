"""Finding the brain and warping it, against known transforms."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from gyral.anatomy.locate import locate_brain
from gyral.anatomy.prepare import quiet_background
from gyral.volume import fields
from gyral.volume.filters import gaussian
from gyral.volume.image import Volume
from gyral.volume.register import Level, Pair, register, unfold
from gyral.volume.resample import resample
from gyral.volume.transforms import Warp, jacobian_determinant, map_points

TILTED = from_matvec(2 * Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), [40, -70, 10])


def smooth_noise(seed, sigma, shape=(40, 44, 36)):
    data = gaussian(np.random.default_rng(seed).standard_normal(np.add(shape, 20)), sigma)
    data = data[10:-10, 10:-10, 10:-10]
    return data / data.std()


def test_a_known_warp_is_recovered_on_a_tilted_grid_under_shading():
    moving = Volume(0.6 + 0.2 * smooth_noise(0, 1.5), TILTED)
    truth = Warp(1.5 * np.stack([smooth_noise(n, 6) for n in (1, 2, 3)], -1), TILTED)
    shift = from_matvec(np.eye(3), [1.0, -2.0, 0.5])
    fixed = resample(moving, moving.grid, [truth, shift], order=3, fill=0.6)
    fixed = fixed.like(fixed.data * np.linspace(0.7, 1.3, 36, dtype=np.float32))
    found = register(fixed, moving, shift, [Level(4.0, 25), Level(2.0, 25)])
    error_mm = np.linalg.norm(found.displacement - truth.displacement, axis=-1)[7:-7, 7:-7, 7:-7]
    assert error_mm.mean() < 0.4  # from 2.4 mm, in voxels of 2 mm


def test_a_pair_of_masks_swells_a_ball_eightfold_without_folding():
    radius = np.linalg.norm(np.indices((40, 40, 40)) - 19.5, axis=0)
    blank = Volume(np.ones(radius.shape, np.float32), np.eye(4))
    small, large = blank.like(radius < 5), blank.like(radius < 10)
    levels = [Level(2.0, 30), Level(1.0, 20)]
    warp = register(blank, blank, np.eye(4), levels, pairs=[Pair(small, large)])
    jacobian = jacobian_determinant(warp, blank.grid)
    assert jacobian.min() > 0
    assert jacobian[small.data].sum() == pytest.approx(large.data.sum(), rel=0.15)


def test_unfolding_mends_a_fold_that_central_differences_miss():
    shifts = np.zeros((24, 24, 24, 3), np.float32)
    shifts[12, 12, 12, 0], shifts[2, 2, 2, 1] = 1.5, 0.3
    warp = Warp(shifts, np.eye(4))
    assert jacobian_determinant(warp, warp.grid).min() > 0
    mended = unfold(warp).displacement
    assert fields.smallest_determinants(np.moveaxis(shifts, -1, 0).copy()).min() < 0
    assert fields.smallest_determinants(np.moveaxis(mended, -1, 0).copy()).min() > 0
    assert mended[2, 2, 2, 1] == pytest.approx(0.3)


@pytest.mark.parametrize("stripped", [False, True])
def test_a_small_shaded_brain_is_found_far_from_the_origin(head, stripped):
    inside = head.gm.data + head.wm.data + head.csf.data > 0.5
    data = head.image.data * np.geomspace(0.5, 2, inside.shape[1], dtype=np.float32)[:, None]
    turn = Rotation.from_rotvec([30, -20, 25], degrees=True).as_matrix()
    move = from_matvec(0.8 * turn, [300, -400, 90])
    pose = locate_brain(Volume(data * inside if stripped else data, move @ head.image.affine))
    points = head.image.grid.points()[inside][::50]
    found = map_points(np.linalg.inv(pose.matrix) @ move, points)
    assert pose.stripped == stripped
    # The phantom's own change of shape is 2 mm, which no affine can follow.
    assert np.linalg.norm(found - map_points(head.to_template, points), axis=1).mean() < 3


def test_only_an_mp2rage_has_its_background_darkened(head):
    assert quiet_background(head.image) is None
    air = head.image.data < 150
    static = np.random.default_rng(0).uniform(0, 1500, air.shape)
    quiet = quiet_background(head.image.like(np.where(air, static, head.image.data).astype("f4")))
    assert quiet.data[air].mean() < 0.03 * static.mean()
    white = head.wm.data > 0.9
    assert np.mean(quiet.data[white] > 0.97 * head.image.data[white]) > 0.99
