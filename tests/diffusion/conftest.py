import shutil

import numpy as np
import pytest

from gyral.dataset.images import save_volume
from gyral.dataset.inputs import parse_name
from gyral.dataset.scans import Scan
from gyral.diffusion.gradients import write_gradients
from gyral.settings.study import Settings
from gyral.volume.image import Volume
from workflows.diffusion.graph import build_diffusion
from workflows.engine import Graph, Job
from workflows.engine.graph import Scope
from workflows.engine.values import resolve


@pytest.fixture
def write_dwi(tmp_path):
    """Writes a series (by default a stub with the right count) whose table is in world axes."""

    def write(name, table, series=None, **metadata):
        series = series or Volume(np.ones((2, 2, 2, len(table)), np.float32), np.eye(4))
        path = save_volume(series, tmp_path / f"sub-x_{name}dwi.nii")
        companions = {kind: path.with_suffix(f".{kind}") for kind in ("bval", "bvec")}
        write_gradients(table, series.affine, *companions.values())
        return Scan(path, parse_name(path)[0], "dwi", metadata, companions)

    return write


@pytest.fixture(scope="session")
def plan():
    def plan(session, anatomy, **settings):
        graph = Graph(Scope("x", pipeline="diffusion", folder="dwi"))
        build_diffusion(graph, session, anatomy, Settings.model_validate(settings))
        return graph

    return plan


@pytest.fixture
def run(tmp_path):
    """Runs a graph's stages in this process, but for the one that needs the template."""

    def run(graph, name="out"):
        results, warnings = {}, []
        for step in graph.steps.values():
            if step.function.__name__ != "map_to_template":
                job = Job(step.scope, tmp_path / f"{name}-work" / step.id)
                results[step.id] = step.function(job, **resolve(step.inputs, results))
                warnings += job.warnings
                shutil.copytree(job.staging, tmp_path / name, dirs_exist_ok=True)
        return tmp_path / name / "sub-x" / "dwi", warnings

    return run
