"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

Draws have the shape (chains, draws, variables).
"""

import numpy as np
from scipy import fft, special, stats

from fpcore._types import Floats

_ENTRIES_PER_BATCH = 2**20


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """The effective size and R-hat of each variable. A constant one counts as perfect."""
    half, count = draws.shape[1] // 2, draws.shape[0] * draws.shape[1]
    sizes, r_hats = np.full(draws.shape[2], float(count)), np.ones(draws.shape[2])
    varying, step = np.flatnonzero(np.ptp(draws, axis=(0, 1))), _ENTRIES_PER_BATCH // count + 1
    for start in range(0, len(varying), step):
        columns = varying[start : start + step]
        split = np.concatenate([draws[:, :half, columns], draws[:, -half:, columns]])
        bulk, folded = _scores(split), _scores(np.abs(split - np.median(split, axis=(0, 1))))
        sizes[columns], r_hats[columns] = _size(bulk), np.maximum(_r_hat(bulk), _r_hat(folded))
    return sizes, r_hats


def _scores(draws: Floats) -> Floats:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return np.asarray(special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4))).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Within chains, and overall."""
    n, within = draws.shape[1], draws.var(axis=1, ddof=1).mean(axis=0) + 1e-300
    return within, within * (n - 1) / n + draws.mean(axis=1).var(axis=0, ddof=1)


def _r_hat(draws: Floats) -> Floats:
    within, overall = _variances(draws)
    return np.sqrt(overall / within)


def _size(draws: Floats) -> Floats:
    """Sums pairs of autocorrelations while they are positive and falling (Geyer 1992)."""
    (chains, n, _), (within, overall) = draws.shape, _variances(draws)
    spectrum = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n, axis=1)) ** 2
    covariances = fft.irfft(spectrum.mean(axis=0), axis=0)[: n - n % 2] / n
    correlations = 1 - (within - covariances) / overall
    correlations[0] = 1
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2], axis=0)
    times = np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 1 / np.log10(chains * n))
    return np.asarray(chains * n / times)
