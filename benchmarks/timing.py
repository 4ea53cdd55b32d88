"""Wall time, CPU time and peak memory of a command, for all the benchmarks."""

import os
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass

import psutil

from workflows.engine.process import tree_memory_gb


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    peak_gb: float
    """Summed over all its processes, so shared libraries count several times."""

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s, {self.cpu_s:.0f} CPU s, {self.peak_gb:.2f} GB"


def timed(*command: object, env: Mapping[str, str] | None = None, **redirect: int) -> Usage:
    start, before_s, peak_gb = time.perf_counter(), sum(os.times()[2:4]), 0.0
    process = psutil.Popen([*map(str, command)], env={**os.environ, **(env or {})}, **redirect)
    while True:
        try:
            status = process.wait(0.25)
            break
        except psutil.TimeoutExpired:
            peak_gb = max(peak_gb, tree_memory_gb(process))
    if status:
        sys.exit(f"{' '.join(map(str, command))} ended with status {status}")
    return Usage(time.perf_counter() - start, sum(os.times()[2:4]) - before_s, peak_gb)


def timed_gyral(label: str, *arguments: object, env: Mapping[str, str] | None = None) -> Usage:
    usage = timed(sys.executable, "-m", "bids_app", *arguments, env=env)
    print(f"{label}: {usage}", flush=True)
    return usage
