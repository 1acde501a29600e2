"""The memory and processors that the machine, a container and `ulimit` leave to this process."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
_PAGE = os.sysconf("SC_PAGE_SIZE")

# Each limit of `ulimit`, and the field of /proc/self/statm that counts the pages used against it.
_USED_PAGES = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 5}

# A thread maps about 128 MB for its stack, its malloc arena and its BLAS buffer. Asking for twice
# that leaves half of a limited address space to the data.
_ROOM_PER_THREAD = 2**28


def memory_limit() -> int:
    """Return the most bytes that a computation could allocate."""
    return int(min(_installed_memory(), _room_under_ulimit()))


def usable_cpus() -> int:
    """Return the number of threads that the processors, the CPU quota and `ulimit` allow."""
    if hasattr(os, "sched_getaffinity"):
        processors = len(os.sched_getaffinity(0))
    else:
        processors = os.cpu_count() or 1
    affordable = _room_under_ulimit() / _ROOM_PER_THREAD
    return max(int(min(processors, _cpu_quota(), affordable)), 1)


def _room_under_ulimit() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` allow beyond those already mapped."""
    room = math.inf
    for kind, field in _USED_PAGES.items():
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            pages = _numbers_in(_PROCESS / "statm")
            used = pages[field] * _PAGE if pages else 0
            room = min(room, max(limit - used, 0))
    return room


@cache
def _installed_memory() -> int:
    """Return the bytes of the machine, or of the container if that has fewer."""
    limits = [os.sysconf("SC_PHYS_PAGES") * _PAGE]
    for group in _control_groups("memory"):
        limits += _numbers_in(group / "memory.max")
        limits += _numbers_in(group / "memory.limit_in_bytes")
    return min(limits)


@cache
def _cpu_quota() -> float:
    """Return the container's share of processor time, rounded up to whole processors."""
    processors = math.inf
    for group in _control_groups("cpu"):
        found = _numbers_in(group / "cpu.max") or [
            *_numbers_in(group / "cpu.cfs_quota_us"),
            *_numbers_in(group / "cpu.cfs_period_us"),
        ]
        if len(found) == 2 and min(found) > 0:
            quota, period = found
            processors = min(processors, math.ceil(quota / period))
    return processors


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's cgroups and of their ancestors, whose limits bind it too.

    Version 1 mounts a tree for each controller. Version 2 has one tree, and names no controller.
    """
    memberships = {}
    for line in _text_of(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        for name in controllers.split(","):
            memberships[name] = PurePosixPath(path)

    for line in _text_of(_PROCESS / "mountinfo").splitlines():
        fields = line.split()
        if " - cgroup2 " in line:
            own = memberships.get("")
        elif " - cgroup " in line and controller in fields[-1].split(","):
            own = memberships.get(controller)
        else:
            continue
        mounted_group = fields[3]
        mount_point = Path(fields[4])
        yield mount_point
        if own is not None and own.is_relative_to(mounted_group):
            below = own.relative_to(mounted_group)
            yield from (mount_point / group for group in (below, *below.parents))


def _numbers_in(path: Path) -> list[int]:
    """Return a file's integers, or none if it is absent or says "max"."""
    with suppress(ValueError):
        return [int(word) for word in _text_of(path).split()]
    return []


def _text_of(path: Path) -> str:
    """Return a file's text, or an empty string if it cannot be read."""
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
