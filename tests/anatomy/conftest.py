import pytest

from gyral.simulate.head import simulate_head


@pytest.fixture(scope="session")
def head():
    return simulate_head(seed=1, voxel_mm=2.0, noise_percent=3, bias_percent=40)
