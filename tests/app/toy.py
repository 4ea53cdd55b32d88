"""A small pipeline on text files, for testing the app without waiting for numerics."""

import errno
import logging
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

from gyral.dataset.images import load_volume, save_volume
from gyral.errors import InputError
from gyral.report.slices import save_mosaic
from gyral.volume.image import Volume
from workflows.engine import Graph, Job, stage
from workflows.engine.graph import Scope


@dataclass(frozen=True)
class Read:
    kept: Path
    scratch: Path
    undefined: float


@dataclass(frozen=True)
class Total:
    path: Path


def obey(order, job):
    """Tests steer a stage through files in the folder named by TOY_ORDERS."""
    path = Path(os.environ.get("TOY_ORDERS", "/none")) / f"{job.scope.subject}.{order}"
    return path.exists()


@stage("Read", threads=8)
def read(job: Job, image: Path, gain: float) -> Read:
    volume = load_volume(image)
    logging.getLogger("gyral.toy").warning("<b>fell back</b>")
    job.measure("threads", max(pool["num_threads"] for pool in threadpool_info()))
    job.measure("level", volume.data.mean(), "Mean level", worse="both")
    save_mosaic(job.figure("picture", "Picture"), volume, views=["axial"])
    job.scratch("sum.txt").write_text(str(volume.data.sum() * gain))
    return Read(save_volume(volume, job.output("T1w.nii.gz")), job.scratch("sum.txt"), np.nan)


@stage("Total")
def total(job: Job, source: Path, offset: float) -> Total:
    path = job.output(f"desc-{job.scope.tag}_total.txt", Units="mm")
    path.write_text("half")
    while obey("wait", job):
        time.sleep(0.05)
    if obey("die", job):
        os.kill(os.getpid(), signal.SIGKILL)
    if obey("full", job):
        raise OSError(errno.ENOSPC, "No space left on device")
    if obey("refuse", job):
        raise InputError("This scan is upside down; turn it.")
    path.write_text(str((float(source.read_text()) if source.suffix == ".txt" else 0) + offset))
    return Total(path)


def build_participant(subject, sessions, chosen, settings):
    """Stands in for the real builder; its options ride in run.plugin_args."""
    graph, options = Graph(Scope(subject)), settings.run.plugin_args
    first = graph.add(read, image=sessions[0].t1w[0].path, gain=options.get("gain", 1))
    graph.branch(tag="a").add(total, source=first.scratch, offset=options.get("a", 0))
    if "functional" in settings.run.stages:
        other = graph.branch(tag="b", pipeline="functional", folder="func")
        other.add(total, source=first.kept, offset=options.get("b", 0))
    return graph


def make_study(folder, labels=("01", "02")):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "dataset_description.json").write_text('{"Name": "Toy", "BIDSVersion": "1.10.0"}')
    for label in labels:
        image = Volume(np.ones((10, 10, 10), "f4"), np.eye(4))
        save_volume(image, folder / f"sub-{label}" / "anat" / f"sub-{label}_T1w.nii.gz")
    return folder


def main(argv):
    """The real command with the toy graph, and no reference data."""
    from unittest.mock import patch

    import bids_app.main

    with (
        patch("bids_app.planning.build_participant", build_participant),
        patch("bids_app.participant.fetch_defaults"),
        patch("bids_app.slurm.fetch_defaults"),
    ):
        return bids_app.main.main([str(word) for word in argv])
