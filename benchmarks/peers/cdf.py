"""Chambers-Dunstan sums beside SciPy and NumPy, at 200 thresholds."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.special import ndtr

from fpcore.kernels import cdf_sum

from ..workloads import THRESHOLDS, distributions
from .timing import HEADER, Rows, memory, race, speedup

CHUNK = 256  # units, which keeps the peer's temporaries in the cache


def chunked(
    share: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """Each unit's scores ascend, which suits both peers."""
    chunks = (slice(start, start + CHUNK) for start in range(0, len(mean), CHUNK))
    return sum(share((THRESHOLDS - mean[c, None]) / sd[c, None]).sum(axis=0) for c in chunks)


def beside(
    work: str, ours: Callable, peer: str, share: Callable, units: tuple, rounds: int
) -> Rows:
    with ThreadPoolExecutor(2) as pool:
        halves = [np.split(values, 2) for values in units]

        def on_two() -> np.ndarray:
            return sum(pool.map(partial(chunked, share), *halves))

        sums, wanted = ours(), on_two()
        np.testing.assert_allclose(sums / sums.max(), wanted / wanted.max(), rtol=0, atol=1e-9)
        times = race(ours, partial(chunked, share, *units), ours, on_two, ours, rounds=rounds)
    yield speedup(work, min(times[::2]), peer, times[1])
    yield speedup(work, min(times[::2]), "the same on two threads", times[3])


def stream(chunks: int) -> np.ndarray:
    return sum(cdf_sum(THRESHOLDS, *distributions(1_000_000, seed)) for seed in range(chunks))


def compare() -> Rows:
    yield HEADER
    units = distributions(500_000)
    direct = partial(cdf_sum, THRESHOLDS, *units, method="direct")
    yield from beside("Direct, 500,000 units", direct, "`ndtr`", ndtr, units, 3)
    for decades, spread in ((0.6, "fourfold"), (6, "a millionfold")):
        units = distributions(10_000_000, decades=decades)
        work, ours = f"10,000,000 units, sd varying {spread}", partial(cdf_sum, THRESHOLDS, *units)
        yield from beside(work, ours, "`ndtr`", ndtr, units, 1)

    units, residuals = distributions(1_000_000), np.sort(np.random.default_rng(0).normal(size=1000))
    ours = partial(cdf_sum, THRESHOLDS, *units, residuals)
    count = partial(np.searchsorted, residuals, side="right")
    yield from beside("1,000 residuals, 1,000,000 units", ours, "`searchsorted`", count, units, 2)
    yield memory("100,000,000 units in chunks of 1,000,000", stream, 100)
