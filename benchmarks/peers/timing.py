"""Measuring on a noisy machine."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

Rows = Iterator[tuple[str, ...]]

HEADER = "Work", "Time", "Beside", "Time", "Ratio"


def race(*jobs: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each job's best time. They take turns, so that a slow spell touches all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            time.sleep(0.2)  # lets the last job's BLAS and OpenMP threads stop spinning
            start = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def speedup(work: str, ours: float, peer: str, theirs: float) -> tuple[str, ...]:
    return work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", f"{theirs / ours:.1f} × as fast"


def cost(work: str, ours: float, unit: str, theirs: float) -> tuple[str, ...]:
    return work, f"{ours:.3g} s", unit, f"{theirs:.3g} s", f"{ours / theirs:.2f} × the time"


def memory(work: str, job: Callable[..., object], *arguments: object) -> tuple[str, ...]:
    """The peak resident memory of a new process that runs the job. Linux only."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return work, f"{pool.apply(_peak, (job, *arguments)) / 1e9:.2f} GB", "", "", ""


def _peak(job: Callable[..., object], *arguments: object) -> int:
    job(*arguments)
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
