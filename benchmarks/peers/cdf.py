"""Time the sums of the Chambers-Dunstan estimator at 200 thresholds, beside SciPy and NumPy.

Each sum is Σᵢ G((t - meanᵢ) / sdᵢ) over the units, at every threshold t. G is the distribution
function of the standardised errors, which is either normal or that of the sample's residuals.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fpcore.kernels import cdf_sum

from ..workloads import THRESHOLDS, distributions
from .timing import HEADER, Rows, best_times, memory_row, speedup_row

# With this many units at a time, the peer's temporary arrays stay in the processor's cache.
CHUNK = 256


class Peer(NamedTuple):
    """A NumPy or SciPy function that evaluates G, or a multiple of it, and its name."""

    name: str
    error_cdf: Callable[[np.ndarray], np.ndarray]


def peer_sums(peer: Peer, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the peer's sum at each threshold, taking the units in chunks."""
    sums = np.zeros(len(THRESHOLDS))
    for start in range(0, len(mean), CHUNK):
        rows = slice(start, start + CHUNK)
        # Each unit's scores ascend along its row, which suits both peers.
        scores = (THRESHOLDS - mean[rows, None]) / sd[rows, None]
        sums += peer.error_cdf(scores).sum(axis=0)
    return sums


def beside_peer(
    work: str,
    kernel: Callable[..., np.ndarray],
    peer: Peer,
    mean: np.ndarray,
    sd: np.ndarray,
    rounds: int,
) -> Rows:
    """Check that the kernel agrees with the peer, and time it beside one and two threads of it."""
    ours = partial(kernel, THRESHOLDS, mean, sd)
    on_one_thread = partial(peer_sums, peer, mean, sd)
    mean_halves = np.split(mean, 2)
    sd_halves = np.split(sd, 2)
    with ThreadPoolExecutor(2) as pool:

        def on_two_threads() -> np.ndarray:
            return sum(pool.map(partial(peer_sums, peer), mean_halves, sd_halves))

        # `searchsorted` gives counts rather than shares, so both sums are scaled to end at 1.
        sums = ours()
        expected = on_two_threads()
        np.testing.assert_allclose(sums / sums.max(), expected / expected.max(), rtol=0, atol=1e-9)

        # The kernel is brief, so it is timed before, between and after the peer's long runs.
        before, one_thread, between, two_threads, after = best_times(
            ours, on_one_thread, ours, on_two_threads, ours, rounds=rounds
        )
    seconds = min(before, between, after)
    yield speedup_row(work, seconds, peer.name, one_thread)
    yield speedup_row(work, seconds, "the same on two threads", two_threads)


def sum_in_chunks(chunks: int) -> np.ndarray:
    """Return the sums over chunks of a million units, holding one chunk in memory at a time."""
    sums = np.zeros(len(THRESHOLDS))
    for seed in range(chunks):
        sums += cdf_sum(THRESHOLDS, *distributions(1_000_000, seed))
    return sums


def compare() -> Rows:
    """Time the sums for normal and for empirical errors, and measure the memory of a long one."""
    yield HEADER
    normal = Peer("`ndtr`", ndtr)
    mean, sd = distributions(500_000)
    direct_sum = partial(cdf_sum, method="direct")
    yield from beside_peer("Direct, 500,000 units", direct_sum, normal, mean, sd, rounds=3)

    for decades, spread in ((0.6, "fourfold"), (6, "a millionfold")):
        mean, sd = distributions(10_000_000, decades=decades)
        work = f"10,000,000 units, sd varying {spread}"
        yield from beside_peer(work, cdf_sum, normal, mean, sd, rounds=1)

    mean, sd = distributions(1_000_000)
    residuals = np.sort(np.random.default_rng(0).normal(size=1000))
    empirical = Peer("`searchsorted`", partial(np.searchsorted, residuals, side="right"))
    empirical_sum = partial(cdf_sum, residuals=residuals)
    work = "1,000 residuals, 1,000,000 units"
    yield from beside_peer(work, empirical_sum, empirical, mean, sd, rounds=2)

    yield memory_row("100,000,000 units in chunks of 1,000,000", partial(sum_in_chunks, 100))
