"""SLURM scripts, and a real one-node SLURM on loopback."""

import getpass
import os
import socket
import subprocess
import time

import pytest

from bids_app import resources
from bids_app.main import main
from gyral.dataset.images import save_volume
from gyral.dataset.records import read_states
from gyral.simulate.head import simulate_head
from tests.app import toy


def test_defaults_follow_slurm_and_cgroups(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2048")
    assert (resources.available_cores(), resources.available_memory_gb()) == (1, 1.8)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in (
        ("job/step/memory.max", "max"),
        ("job/memory.max", 2**30),
        ("cpu.max", "50 100"),
    ):
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    assert (resources.available_cores(), resources.available_memory_gb()) == (1, 0.9)


def test_arrays_hold_only_those_who_need_work(study, tmp_path, capsys):
    toy.make_study(study.bids, ["03", "04"])
    assert study.run("--participant-label", "02") == 0
    (tmp_path / "gyral.sif").touch()
    flags = ["--max-array-size=2", "--apptainer", tmp_path / "gyral.sif", "--skip-bids-validation"]
    assert toy.main(["slurm", study.bids, study.out, *flags]) == 0
    assert "3 of 4 participants" in capsys.readouterr().out
    (folder,) = study.out.glob("logs/slurm/*")
    assert [p.read_text().split() for p in sorted(folder.glob("*.txt"))] == [["01", "03"], ["04"]]

    # Stand-ins that print their arguments show what the scripts would run.
    for name in ("apptainer", "sbatch"):
        (tmp_path / name).write_text('#!/bin/sh\nprintf "%s\\n" "$@" >&2\necho "7;cluster"\n')
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:/usr/bin:/bin", "SLURM_ARRAY_TASK_ID": "1"}

    def arguments(*command):
        done = subprocess.run(["sh", *command], env=env, capture_output=True, text=True, check=True)
        return done.stderr.splitlines()

    assert {"--array=0-1", "--array=0-0", "--dependency=afterany:7:7"} <= set(
        arguments(folder / "submit.sh")
    )
    words = arguments(folder / "participant.sbatch", folder / "array-1.txt")
    assert f"--bind={study.bids}:{study.bids}:ro" in words
    assert words[-2:] == ["--participant-label", "03"]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(command, output, seconds):
    deadline = time.monotonic() + seconds
    while subprocess.run(command.split(), capture_output=True, text=True).stdout.strip() != output:
        assert time.monotonic() < deadline, command
        time.sleep(1)


@pytest.fixture
def slurm(tmp_path, needs, monkeypatch):
    config = f"""
        ClusterName=test
        SlurmctldHost={socket.gethostname().split(".")[0]}(127.0.0.1)
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        SlurmUser={getpass.getuser()}
        SlurmdUser={getpass.getuser()}
        AuthType=auth/none
        CredType=cred/none
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/none
        MpiDefault=none
        SelectType=select/cons_tres
        SlurmdParameters=config_overrides
        MaxArraySize=1
        StateSaveLocation={tmp_path}/state
        SlurmdSpoolDir={tmp_path}/spool
        SlurmctldPidFile={tmp_path}/slurmctld.pid
        SlurmdPidFile={tmp_path}/slurmd.pid
        NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=20000
        PartitionName=all Nodes=localhost Default=YES MaxTime=INFINITE State=UP
    """
    (tmp_path / "slurm.conf").write_text("\n".join(map(str.strip, config.splitlines())))
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    commands = ([needs("slurmctld"), "-D"], [needs("slurmd"), "-D", "-N", "localhost"])
    daemons = [subprocess.Popen(command) for command in commands]
    try:
        wait_for("sinfo --noheader --format=%T", "idle", 60)
        yield
    finally:
        subprocess.run(["scancel", "--user", getpass.getuser()], check=False)
        for daemon in daemons:
            daemon.terminate()
            daemon.wait()


@pytest.mark.slow
def test_a_study_runs_on_a_real_slurm(slurm, tmp_path, capsys):
    bids, out = toy.make_study(tmp_path / "my study"), tmp_path / "out"
    for seed, path in enumerate(sorted(bids.glob("sub-*/anat/*.gz"))):
        save_volume(simulate_head(seed, 2.0).image, path)
    command = ["slurm", str(bids), str(out), "--stages=anatomy", "--nprocs=1", "--submit"]
    assert main(command) == 0
    assert capsys.readouterr().out.count("Submitted array") == 2
    assert main([*command, "--no-group"]) == 0
    assert "0 of 2 participants" in capsys.readouterr().out
    wait_for("squeue --noheader", "", 1200)
    states = read_states(out).values()
    assert [{step["state"] for step in state["steps"]} for state in states] == [{"done"}] * 2
    assert (out / "group/overview/report.html").exists()
