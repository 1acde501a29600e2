"""Measure time and memory on a noisy machine, and format the results as rows of a table."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

Row = tuple[str, ...]
Rows = Iterator[Row]
Job = Callable[[], object]

HEADER = ("Work", "Time", "Beside", "Time", "Ratio")


def best_times(*jobs: Job, rounds: int = 5) -> list[float]:
    """Return each job's shortest time in seconds, over several rounds.

    The jobs take turns, so that a slow spell of the machine affects them all alike.
    """
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for position, job in enumerate(jobs):
            # The pause lets the previous job's BLAS and OpenMP threads stop spinning.
            time.sleep(0.2)
            start = time.perf_counter()
            job()
            best[position] = min(best[position], time.perf_counter() - start)
    return best


def speedup_row(work: str, seconds: float, peer: str, peer_seconds: float) -> Row:
    """Return a row that says how many times as fast as a peer fpcore does the same work."""
    ratio = peer_seconds / seconds
    return work, f"{seconds:.3g} s", peer, f"{peer_seconds:.3g} s", f"{ratio:.1f} × as fast"


def cost_row(work: str, seconds: float, baseline: str, baseline_seconds: float) -> Row:
    """Return a row that gives the time of some work as a multiple of that of other work."""
    ratio = seconds / baseline_seconds
    return (
        work,
        f"{seconds:.3g} s",
        baseline,
        f"{baseline_seconds:.3g} s",
        f"{ratio:.2f} × the time",
    )


def memory_row(work: str, job: Job) -> Row:
    """Return a row with the peak resident memory of a new process that runs the job.

    The job must be one that pickle can send to that process. This works on Linux only.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        peak_bytes = pool.apply(_peak_bytes, (job,))
    return work, f"{peak_bytes / 1e9:.2f} GB", "", "", ""


def _peak_bytes(job: Job) -> int:
    """Run the job, and return the most memory that this process has held."""
    job()
    status = Path("/proc/self/status").read_text()
    kibibytes = re.findall(r"VmHWM:\s*(\d+)", status)[0]
    return 1024 * int(kibibytes)


def print_row(cells: Sequence[str]) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(cells), "|", flush=True)
