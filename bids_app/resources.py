"""How many cores and how much memory this process may use."""

import math
import os
from pathlib import Path

import psutil

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_values(v2_name: str, v1_controller: str, *v1_names: str) -> list[list[str]]:
    """A limit's fields at each level from this process's cgroup up to the root."""
    found = []
    for line in CGROUP_MEMBERSHIP.read_text().splitlines() if CGROUP_MEMBERSHIP.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and v1_controller not in controllers.split(","):
            continue
        names = v1_names if controllers else (v2_name,)
        own = Path(group.lstrip("/"))
        for level in (own, *own.parents):
            files = [CGROUP_ROOT / controllers / level / name for name in names]
            if all(os.access(file, os.R_OK) for file in files):
                found.append([word for file in files for word in file.read_text().split()])
    return [fields for fields in found if fields[0].isdigit()]  # "max" and -1 mean no limit


def available_cores() -> int:
    limits = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    if slurm := os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE"):
        limits.append(int(slurm))
    for quota, period in _cgroup_values("cpu.max", "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
        limits.append(math.ceil(int(quota) / int(period)))
    return min(limits)


def available_memory_gb() -> float:
    limits = [psutil.virtual_memory().total]
    limits += [int(v[0]) for v in _cgroup_values("memory.max", "memory", "memory.limit_in_bytes")]
    per_node_mb = int(os.environ.get("SLURM_MEM_PER_NODE", 0))
    per_core_mb = int(os.environ.get("SLURM_MEM_PER_CPU", 0))
    if slurm_mb := per_node_mb or per_core_mb * available_cores():
        limits.append(slurm_mb * 2**20)
    return round(0.9 * min(limits) / 2**30, 2)
