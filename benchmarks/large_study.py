"""Planning and the dashboard in a study of thousands, simulated from one finished participant.

    python benchmarks/large_study.py BIDS_DIR OUT_DIR LABEL [--people 5000]

LABEL is a participant without sessions who has been processed into OUT_DIR.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import sync_playwright

from gyral.dataset.files import read_json, write_json
from gyral.dataset.records import state_path

GYRAL = [sys.executable, "-m", "bids_app"]
WATCH_S = 20


def simulate(bids_dir: Path, out_dir: Path, label: str, people: int, folder: Path) -> None:
    state, rng = read_json(state_path(out_dir, label)), np.random.default_rng(0)
    measures = [(m, m["value"] or 0) for result in state["results"] for m in result["measures"]]
    scans = [path for path in (bids_dir / f"sub-{label}").rglob("*") if path.is_file()]
    for number in range(people):
        for measure, value in measures:
            measure["value"] = value * rng.normal(1, 0.05)
        path = state_path(folder / "out", f"{number:04}")
        path.parent.mkdir(parents=True)
        path.write_text(json.dumps(state, indent=2))
        for scan in scans:
            name = scan.relative_to(bids_dir).as_posix().replace(label, f"{number:04}")
            (folder / "bids" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "bids" / name).symlink_to(scan.resolve())
    shutil.copytree(
        out_dir / f"sub-{label}" / "figures", folder / "out" / f"sub-{label}" / "figures"
    )
    shutil.copyfile(
        bids_dir / "dataset_description.json", folder / "bids" / "dataset_description.json"
    )


def timed(name: str, *words: str | Path) -> None:
    start = time.monotonic()
    subprocess.run([*GYRAL, *words], check=True, stdout=subprocess.DEVNULL)
    print(f"{name}: {time.monotonic() - start:.2f} s")


def watch(out_dir: Path) -> None:
    start = time.monotonic()
    command = [*GYRAL, "dashboard", str(out_dir), "--port=0"]
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as p:
        try:
            address = server.stdout.readline().split()[-1]
            print(f"Server ready: {time.monotonic() - start:.2f} s")
            page = p.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            start = time.monotonic()
            page.goto(address)
            page.wait_for_selector(".person .node")
            print(f"Page usable: {time.monotonic() - start:.2f} s")
            path, delays = state_path(out_dir, "0000"), []
            state, start, cpu_s = read_json(path), time.monotonic(), sum(server.cpu_times()[:2])
            while time.monotonic() - start < WATCH_S:
                state["errors"] = [] if state["errors"] else ["Simulated failure."]
                write_json(path, state)
                written = time.monotonic()
                page.wait_for_selector(
                    f"#sub-0000 .status.{'failed' if state['errors'] else 'done'}"
                )
                delays.append(time.monotonic() - written)
                time.sleep(1)
            share = (sum(server.cpu_times()[:2]) - cpu_s) / (time.monotonic() - start)
            print(f"Slowest of {len(delays)} changes to show: {max(delays):.2f} s")
            print(f"Server while polled: {share:.1%} of a core")
        finally:
            server.terminate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("out_dir", type=Path)
    parser.add_argument("label")
    parser.add_argument("--people", type=int, default=5000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate(given.bids_dir, given.out_dir, given.label, given.people, folder)
        timed("gyral --help", "--help")
        plan = [folder / "bids", folder / "new", "participant", "--participant-label=0007"]
        timed(f"Planning one of {given.people}", *plan, "--dry-run")
        watch(folder / "out")


if __name__ == "__main__":
    main()
