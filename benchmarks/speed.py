"""Time and peak memory of whole runs and of each stage, beside other programs.

    python benchmarks/speed.py BIDS_DIR OUT_DIR LABEL... [--cold] [--peer-python PYTHON] [-- FLAGS]

Each LABEL is a participant without sessions; OUT_DIR must not hold them yet. FLAGS go to gyral.
--cold first runs the participant with no compiled kernels; without it, an earlier run must have
compiled them. PYTHON has antspyx, cat-surf and nibabel. The machine must be otherwise idle.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import peers
from timing import timed, timed_gyral

from gyral.dataset.records import read_records


def print_stages(out_dir: Path, label: str) -> None:
    print(f"{'Stage':58} wall s   CPU s  peak GB")
    for record in read_records(out_dir, label).values():
        usage, name = record["usage"], f"{record['title']} {record['tag']}"
        print(
            f"{name:58} {usage['seconds']:6.1f} {usage['cpu_seconds']:7.1f} {usage['peak_gb']:8.2f}"
        )


def one_participant(given: argparse.Namespace, label: str, flags: list[str]) -> None:
    flags = ["participant", "--participant-label", label, "--nprocs", given.nprocs, *flags]
    with tempfile.TemporaryDirectory() as folder:
        # Both runs share one new cache, so that the second is sure to compile nothing.
        env = {"NUMBA_CACHE_DIR": f"{folder}/kernels"} if given.cold else None
        if given.cold:
            cold = timed_gyral(
                f"{label}, compiling", given.bids_dir, f"{folder}/out", *flags, env=env
            )
        usage = timed_gyral(label, given.bids_dir, given.out_dir, *flags, env=env)
    print_stages(given.out_dir, label)
    print(f"Cores busy: {100 * usage.cpu_s / usage.wall_s / given.nprocs:.0f} %")
    if given.cold:
        print(f"Compiling took {cold.wall_s - usage.wall_s:.0f} s")
    person = given.out_dir / f"sub-{label}"
    print(f"Outputs: {sum(path.stat().st_size for path in person.rglob('*')) / 1e6:.0f} MB")
    timed_gyral(f"{label}, with nothing to do", given.bids_dir, given.out_dir, *flags)

    for series in person.glob("dwi/*desc-preproc_dwi.nii.gz"):
        peers.tensors(series, given.nprocs)
    for series in person.glob("func/*den-91k_bold.dtseries.nii"):
        peers.denoising(series, given.nprocs)
    if given.peer_python:
        t1w = next(given.bids_dir.glob(f"sub-{label}/anat/*_T1w.nii*"))
        theirs = peers.anatomy(person, t1w, given.peer_python, given.nprocs)
        print(f"ANTsPy and cat-surf: {theirs}; {theirs.wall_s / usage.wall_s:.1f} times our run")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("out_dir", type=Path)
    parser.add_argument("labels", nargs="+")
    parser.add_argument("--nprocs", type=int, default=2)
    parser.add_argument("--cold", action="store_true")
    parser.add_argument("--peer-python", type=Path)
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    given = parser.parse_args(sys.argv[1:split])
    if done := [label for label in given.labels if (given.out_dir / f"sub-{label}").exists()]:
        parser.error(f"{given.out_dir} holds sub-{done[0]} already")
    print(f"{os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    command = [sys.executable, "-m", "bids_app", "--help"]
    help_s = sorted(timed(*command, stdout=subprocess.DEVNULL).wall_s for _ in range(5))[2]
    print(f"gyral --help: {help_s:.2f} s")
    for label in given.labels:
        one_participant(given, label, sys.argv[split + 1 :])


if __name__ == "__main__":
    main()
