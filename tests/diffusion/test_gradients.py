import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel import orientations
from scipy.spatial.transform import Rotation

from gyral.dataset.images import load_series, save_volume
from gyral.diffusion import gradients
from gyral.diffusion.axis_check import check_axes
from gyral.diffusion.cleaning import rough_brain
from gyral.errors import InputError
from gyral.simulate.diffusion import scheme
from gyral.volume.image import Volume

BVAL = "0 1000 1000 1000\n"
BVEC = "0 1 0 0.6\n0 0 1 0\n0 0 0 -0.8\n"
DIRECTIONS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.6, 0, -0.8]]


@pytest.fixture
def read(tmp_path):
    def read(bval=BVAL, bvec=BVEC, encoding="utf-8"):
        (tmp_path / "a.bval").write_bytes(bval.encode(encoding))
        (tmp_path / "a.bvec").write_bytes(bvec.encode(encoding))
        return gradients.read_gradients(tmp_path / "a.bval", tmp_path / "a.bvec")

    return read


@pytest.mark.parametrize(
    "written",
    [
        {},
        {"bval": "0\n1000\n1000\n1000", "bvec": "0 0 0\n1 0 0\n0 1 0\n0.6 0 -0.8\n\n"},
        {"bval": "5 1e3 1000.0 1000", "bvec": BVEC.replace("0 1 0 0.6", "1 1 0 0.6")},
        {"bval": "50\t1000\t1000\t1000\r\n", "bvec": BVEC.replace("0 1 0 0.6", "nan 1 0 0.6")},
        {"bval": "0,1000,1000,1000", "bvec": BVEC.replace(" ", ", ")},
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
    ],
)
def test_every_spelling_gives_the_same_table(read, written):
    table, notes = read(**written)
    assert table.bvals.tolist() == [0, 1000, 1000, 1000]
    np.testing.assert_allclose(table.directions, DIRECTIONS)
    assert not notes


def test_short_vectors_at_one_nominal_b_value_are_shells(read):
    table, notes = read("0 2000 2000 2000", BVEC.replace("0 1 0 0.6", "0 0.70710678 0 0.6"))
    np.testing.assert_allclose(table.bvals, [0, 1000, 2000, 2000])
    np.testing.assert_allclose(table.directions, DIRECTIONS)
    assert "squared lengths" in notes[0]


def test_b_values_that_already_differ_are_not_scaled_twice(read):
    table, notes = read("0 1000 2000 2000", BVEC.replace("0 1 0 0.6", "0 0.70710678 0 0.6"))
    assert table.bvals.tolist() == [0, 1000, 2000, 2000]
    assert "kept" in notes[0]


def test_a_weighted_volume_without_direction_is_a_trace_image(read):
    table, notes = read(bvec=BVEC.replace("0 1 0 0.6", "0 0 0 0.6"))
    assert table.trace.tolist() == [False, True, False, False]
    assert "trace" in notes[0]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ({"bval": "0 1000 1000 1000 1000"}, "lists 5 volumes"),
        ({"bval": ""}, "empty"),
        ({"bval": "0 b 1000 1000"}, "only numbers"),
        ({"bval": "0 -1000 1000 1000"}, "negative"),
        ({"bval": "0 1e9 1e9 1e9"}, "s/mm2"),
        ({"bvec": BVEC.replace(".", ",")}, "decimal commas"),
        ({"bvec": BVEC + "1 2"}, "differ in length"),
        ({"bvec": BVEC.replace("0.6", "nan")}, "lacks the direction"),
    ],
)
def test_broken_tables_are_refused(read, written, message):
    with pytest.raises(InputError, match=message):
        read(**written)


def stored_affine(order, flips, turn):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec(turn).as_matrix() @ np.diag([2.0, 2.5, 3.0])
    return affine @ orientations.inv_ornt_aff(np.column_stack([order, flips]), (4, 4, 4))


@given(
    st.permutations(range(3)),
    st.tuples(*[st.sampled_from([-1, 1])] * 3),
    st.tuples(*[st.floats(-0.4, 0.4)] * 3),
)
def test_mrtrix_reads_the_same_world_directions(tmp_path_factory, needs, order, flips, turn):
    folder, table = tmp_path_factory.mktemp("table"), scheme({1000: 6})
    affine, bval, bvec = stored_affine(order, flips, turn), folder / "bval", folder / "bvec"
    image = save_volume(Volume(np.ones((4, 4, 4, 7), np.float32), affine), folder / "dwi.nii")
    gradients.write_gradients(table, affine, bval, bvec)
    command = [needs("mrinfo"), image, "-fslgrad", bvec, bval, "-dwgrad", "-quiet"]
    theirs = np.loadtxt(subprocess.check_output(command, text=True).splitlines())
    np.testing.assert_allclose(theirs[:, :3], table.directions, atol=1e-4)
    ours = gradients.load_gradients(bval, bvec, affine)
    np.testing.assert_allclose(ours.directions, table.directions, atol=1e-6)


def test_repeats_and_planes_do_not_support_a_tensor():
    assert gradients.supports_tensor(scheme({1000: 6}))
    three = gradients.Gradients(np.full(6, 1000.0), np.vstack([np.eye(3), -np.eye(3)]))
    assert gradients.count_directions(three.directions) == 3
    angles = np.arange(10) * np.pi / 10
    flat = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    assert not gradients.supports_tensor(gradients.Gradients(np.full(10, 1000.0), flat))


def test_jittered_b_values_form_shells():
    groups = gradients.shells(np.array([0, 995, 2010, 1005, 1990, 300]))
    assert [group.tolist() for group in groups] == [[5], [1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (np.eye(3), "(x, y, z)"),
        (np.diag([-1, 1, 1]), "(-x, y, z)"),
        (np.diag([1, -1, 1]), "(x, -y, z)"),
        (np.diag([1, 1, -1]), "(x, y, -z)"),
        (np.eye(3)[[1, 0, 2]], "(y, x, z)"),
        (np.eye(3)[[1, 2, 0]], "(z, x, y)"),
    ],
)
def test_the_axis_check_names_the_mistake_in_a_real_scan(shared, mistake, advice):
    stem = shared / "data/study/sub-siemens/dwi/sub-siemens_dir-AP_dwi"
    series = load_series(stem.with_suffix(".nii.gz"))
    table, _ = gradients.read_gradients(stem.with_suffix(".bval"), stem.with_suffix(".bvec"))
    brain = rough_brain(series.like(series.data[..., 1:].mean(axis=3)))
    check = check_axes(series, table.turned(mistake), brain)
    assert check.advice == advice
    np.testing.assert_allclose(check.repair @ mistake, np.eye(3))
