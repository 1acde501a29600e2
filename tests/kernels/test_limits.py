"""Memory and threads stay within what a container and `ulimit` allow."""

import os
import resource
import subprocess
import sys

import pytest

from fpcore.runtime import limits
from fpcore.runtime.machine import memory_limit, thread_count


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Lay out the files by which Linux describes a process on a machine of 64 processors."""

    def lay_out(membership, mounts, files):
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(mounts.format(tmp_path))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.delenv("FPCORE_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    for name in ("_installed_memory", "_cpu_quota"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    return lay_out


def test_the_tightest_ancestor_binds_under_cgroup_2(container):
    files = {
        "v2/jobs/memory.max": "300000000\n",
        "v2/jobs/cpu.max": "max 100000\n",
        "v2/jobs/mine/memory.max": "max\n",
        "v2/jobs/mine/cpu.max": "250000 100000\n",
        "v2/other/memory.max": "1000\n",
    }
    container("0::/jobs/mine\n", "1 0 0:1 / {0}/v2 rw - cgroup2 cgroup2 rw\n", files)
    assert memory_limit() == 300_000_000
    assert thread_count() == 3


@pytest.mark.parametrize(("quota", "expected"), [("50000", 1), ("400000", 4), ("-1", 64)])
def test_a_container_under_cgroup_1(container, quota, expected):
    mounts = (
        "1 0 0:1 /box {0}/memory rw - cgroup cgroup rw,memory\n"
        "2 0 0:2 /box {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    )
    files = {
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/job/memory.limit_in_bytes": "200000000",
        "cpu/cpu.cfs_quota_us": quota,
        "cpu/cpu.cfs_period_us": "100000",
    }
    container("4:memory:/box/job\n2:cpu,cpuacct:/box\n", mounts, files)
    assert memory_limit() == 200_000_000
    assert thread_count() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("limit", "field"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
@pytest.mark.slow
def test_ulimit_allows_for_what_is_mapped(limit, field):
    script = f"""
import re, resource
from fpcore.runtime.machine import memory_limit, thread_count
memory_limit()
used = 1024 * int(re.search(r"{field}:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.{limit}, (used + 300_000_000,) * 2)
print(memory_limit(), thread_count())
"""
    environment = os.environ | {"FPCORE_NUM_THREADS": ""}
    printed = subprocess.check_output([sys.executable, "-P", "-c", script], env=environment)
    room, threads = map(int, printed.split())
    assert room == pytest.approx(300_000_000, rel=0.02)
    assert threads == 1
