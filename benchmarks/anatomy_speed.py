"""Wall time and peak memory of the `gyral` command on one T1w. Needs Linux and a quiet machine.

python benchmarks/anatomy_speed.py BIDS_DIR LABEL [--nprocs 2] [--stages anatomy surface]

Run it twice: the first run may compile.
"""

import argparse
import os
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path


def resident_gb(root: int) -> float:
    """Of a process and all its descendants."""
    parents, pages = {}, {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):  # it may end while we look
            fields = path.read_text().rpartition(")")[2].split()
            pid = int(path.parent.name)
            parents[pid], pages[pid] = int(fields[1]), int(fields[21])
    family = {root}
    while born := {pid for pid, parent in parents.items() if parent in family} - family:
        family |= born
    return sum(pages.get(pid, 0) for pid in family) * os.sysconf("SC_PAGE_SIZE") / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir")
    parser.add_argument("label")
    parser.add_argument("--nprocs", default="2")
    parser.add_argument("--stages", nargs="+", default=["anatomy"])
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as out:
        command = ["gyral", given.bids_dir, out, "participant", "--participant-label", given.label]
        start, peak_gb = time.monotonic(), 0.0
        run = subprocess.Popen([*command, "--nprocs", given.nprocs, "--stages", *given.stages])
        while run.poll() is None:
            peak_gb = max(peak_gb, resident_gb(run.pid))
            time.sleep(0.2)
    wall_s, cpu_s = time.monotonic() - start, sum(os.times()[2:4])
    print(f"wall {wall_s:.0f} s  CPU {cpu_s:.0f} s  peak {peak_gb:.2f} GB")
    raise SystemExit(run.returncode)
