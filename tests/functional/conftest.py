import numpy as np
import pytest
from scipy import ndimage

from gyral.dataset.images import save_volume
from gyral.dataset.scans import Scan
from gyral.volume.image import Grid, Volume
from workflows.engine import Job
from workflows.engine.graph import Scope


@pytest.fixture(scope="session")
def head():
    """A textured ellipsoid about the origin, on 4 mm voxels stored right to left."""
    affine = np.array([[-4.0, 0, 0, 78], [0, 4, 0, -86], [0, 0, 4, -62], [0, 0, 0, 1]])
    grid = Grid((40, 44, 32), affine)
    radius = np.linalg.norm(grid.points() / [55, 65, 42], axis=3)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(grid.shape), 1.5)
    data = (1000 + 150 * texture / texture.std()) / (1 + np.exp(20 * (radius - 1)))
    return Volume(data.astype(np.float32), affine)


@pytest.fixture
def job(tmp_path):
    return Job(Scope("x", pipeline="functional", folder="func"), tmp_path / "job")


@pytest.fixture
def write_scan(tmp_path):
    def write(data, affine=None, header_tr=2.0, name="task-a", **metadata):
        path = tmp_path / f"sub-x_{name}_bold.nii.gz"
        volume = Volume(np.asarray(data, np.float32), np.eye(4) if affine is None else affine)
        save_volume(volume, path, repetition_time_s=header_tr)
        entities = dict(pair.split("-") for pair in f"sub-x_{name}".split("_"))
        return Scan(path, entities, "bold", metadata)

    return write
