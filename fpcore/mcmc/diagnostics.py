"""Rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021).

Draws have the shape (chains, draws, variables), and results the shape (variables,).
"""

import numpy as np
from scipy import fft, special, stats

from fpcore._types import Floats

_ENTRIES_PER_BATCH = 2**20


def diagnose(draws: Floats) -> tuple[Floats, Floats]:
    """Return each variable's effective sample size and R-hat. A constant counts as well mixed."""
    chains, length, variables = draws.shape
    half = length // 2
    effective_sizes = np.full(variables, float(chains * length))
    r_hats = np.ones(variables)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)))
    batch_size = _ENTRIES_PER_BATCH // (chains * length) + 1
    for start in range(0, len(varying), batch_size):
        columns = varying[start : start + batch_size]
        split = np.concatenate([draws[:, :half, columns], draws[:, -half:, columns]])
        bulk = _normal_scores(split)
        # Distances from the median reveal chains that agree in location but not in spread.
        folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
        effective_sizes[columns] = _effective_size(bulk)
        r_hats[columns] = np.maximum(_r_hat(bulk), _r_hat(folded))
    return effective_sizes, r_hats


def _normal_scores(draws: Floats) -> Floats:
    """Replace the draws by Blom's normal scores of their ranks among all chains."""
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    scores = special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4))
    return np.asarray(scores).reshape(draws.shape)


def _variances(draws: Floats) -> tuple[Floats, Floats]:
    """Return the variance within chains, and the pooled estimate of the posterior variance."""
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0) + 1e-300
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return within, within * (n - 1) / n + between


def _r_hat(draws: Floats) -> Floats:
    """Return the potential scale reduction factor."""
    within, pooled = _variances(draws)
    return np.sqrt(pooled / within)


def _effective_size(draws: Floats) -> Floats:
    """Return the effective sample size, by Geyer's (1992) initial monotone sequence.

    Pairs of autocorrelations are summed for as long as they are positive and falling.
    """
    chains, n, _ = draws.shape
    within, pooled = _variances(draws)
    centred = draws - draws.mean(axis=1, keepdims=True)
    spectrum = np.abs(fft.rfft(centred, 2 * n, axis=1)) ** 2
    autocovariances = fft.irfft(spectrum.mean(axis=0), axis=0)[: n - n % 2] / n
    autocorrelations = 1 - (within - autocovariances) / pooled
    autocorrelations[0] = 1
    pairs = np.minimum.accumulate(autocorrelations[::2] + autocorrelations[1::2], axis=0)
    autocorrelation_time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    # This floor keeps the size of an antithetic chain of S draws below S log₁₀ S.
    least_time = 1 / np.log10(chains * n)
    return np.asarray(chains * n / np.maximum(autocorrelation_time, least_time))
