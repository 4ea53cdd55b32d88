"""The state of a worker process while it runs one stage: threads, output streams, usage."""

import ctypes
import os
import platform
import resource
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from malloc.h
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Cap the libraries that are loaded, those that will be, and child programs."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    import numba
    from threadpoolctl import threadpool_limits

    numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))
    with threadpool_limits(threads):
        yield


@contextmanager
def output_to(path: Path) -> Iterator[None]:
    """Send all that is printed, by compiled libraries too, to a file."""
    saved = [os.dup(1), os.dup(2)]
    try:
        with path.open("w") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
        yield
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        for number, copy in enumerate(saved, start=1):
            os.dup2(copy, number)
            os.close(copy)


@contextmanager
def recycled_memory() -> Iterator[None]:
    """Let glibc reuse freed arrays until the stage ends.

    It would otherwise map each large array afresh, and page faults are slow on virtual machines.
    """
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_MAX, 0)
    libc.mallopt(_M_TRIM_THRESHOLD, 2**30)
    try:
        yield
    finally:
        libc.malloc_trim(0)


def _cpu_seconds() -> float:
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def tree_memory_gb(process: psutil.Process) -> float:
    """Resident memory of a process and its descendants."""
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += member.memory_info().rss
    return total / 2**30


@contextmanager
def measured() -> Iterator[dict[str, float]]:
    """Fills its dictionary with wall time, CPU time and sampled peak memory."""
    usage, finished = {"peak_gb": 0.0}, threading.Event()
    start, start_cpu = time.monotonic(), _cpu_seconds()

    def watch() -> None:
        while not finished.wait(0.5):
            usage["peak_gb"] = max(usage["peak_gb"], round(tree_memory_gb(psutil.Process()), 2))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield usage
    finally:
        finished.set()
    usage["seconds"] = round(time.monotonic() - start, 2)
    usage["cpu_seconds"] = round(_cpu_seconds() - start_cpu, 2)
