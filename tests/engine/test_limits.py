"""The limits of containers and job schedulers, from files laid out as the kernel's are."""

import os
import subprocess
import sys

import psutil
import pytest

from napari_sparse_recon import machine as limits
from napari_sparse_recon.engine.planning.budget import memory_budget

MB = 10**6


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out this process's control groups, on a machine of 64 cores."""
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SPARSE_RECON_MEMORY", *limits._CORE_VARIABLES)):
            monkeypatch.delenv(name)

    def lay_out(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        lines = (
            f"35 24 0:30 {root} {tmp_path / at} rw shared:9 - {kind} cgroup {what}\n" for root, at, kind, what in mounts
        )
        (tmp_path / "mountinfo").write_text("".join(lines))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def test_a_job_whose_limits_are_on_a_group_above_its_own(machine):
    files = {
        "v2/job/memory.max": 900 * MB,
        "v2/job/memory.current": 800 * MB,
        "v2/job/memory.stat": f"anon {300 * MB}\nactive_file {100 * MB}\ninactive_file {400 * MB}",
        "v2/job/cpu.max": "250000 100000",
        "v2/job/step/memory.max": "max",
        "v2/job/step/memory.current": 700 * MB,
        "v2/job/step/cpu.max": "max 100000",
    }
    machine("0::/job/step\n", [("/", "v2", "cgroup2", "rw")], files)
    assert limits.usable_cores() == 3
    assert memory_budget() == pytest.approx(0.7 * 600 * MB)
    assert (memory_budget("500MB"), memory_budget("8GB")) == (500 * MB, 810 * MB)


def test_a_container_that_sees_its_own_group_at_the_mount(machine):
    files = {
        "memory/memory.limit_in_bytes": 500 * MB,
        "memory/memory.usage_in_bytes": 200 * MB,
        "memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {100 * MB}",
        "cpu/cpu.cfs_quota_us": 50000,
        "cpu/cpu.cfs_period_us": 100000,
    }
    mounts = [("/docker/a1", "memory", "cgroup", "rw,memory"), ("/docker/a1", "cpu", "cgroup", "rw,cpu,cpuacct")]
    machine("5:memory:/docker/a1\n3:cpu,cpuacct:/docker/a1\n0::/\n", mounts, files)
    assert (limits.usable_cores(), limits.memory_limit()) == (1, limits.MemoryLimit(500 * MB, 400 * MB))


def test_groups_without_limits_change_nothing(machine):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/memory.usage_in_bytes": 200 * MB,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
    }
    machine("5:memory:/\n3:cpu:/\n", [("/", "memory", "cgroup", "rw,memory"), ("/", "cpu", "cgroup", "rw,cpu")], files)
    assert (limits.usable_cores(), limits.memory_limit(), memory_budget("1TB")) == (64, None, 10**12)


@pytest.mark.parametrize(("name", "mebibytes"), [("SLURM_MEM_PER_NODE", 1200), ("SLURM_MEM_PER_CPU", 300)])
def test_slurm_without_control_groups(machine, monkeypatch, name, mebibytes):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv(name, str(mebibytes))
    assert (limits.usable_cores(), limits.memory_limit().total) == (4, 1200 * 2**20)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="There is no such limit here.")
def test_the_budget_can_be_allocated_under_a_real_limit_on_the_address_space():
    program = (
        "import numpy, psutil, resource; from napari_sparse_recon.engine.planning.budget import memory_budget;"
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 4 * 10**8, -1));"
        "print(numpy.empty(memory_budget(), bool).size)"
    )
    assert 200 * MB < int(subprocess.check_output([sys.executable, "-c", program])) < 300 * MB
