"""The prior precision of a small Gaussian process, compiled by Numba.

Numba is slow to load, so import this module only where it is first needed.
"""

from math import exp, log, sqrt

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.bordered import inner
from fpcore.kernels.jit import numeric

# Correlations are kept above exp(−80), because products of smaller ones are denormal and slow.
_LARGEST_EXPONENT = 80.0


@numeric
def process_precision(
    squares: Floats, basis: Floats, variances: Floats, ranges: Floats, jitter: float
) -> tuple[Floats, Floats]:
    """Return the precision B'K⁻¹B of a basis's coefficients, and log |K⁻¹|, for each trial.

    The covariance at the sites is K = variance × (exp(−d² / 2 range²) + jitter × I). `squares`
    (size, size) holds d², and `basis` (size, size) holds B, the basis functions at the sites.
    `variances` and `ranges` have the shape (trials,). The results have the shapes
    (trials, size (size + 1) / 2), for the lower triangles row by row, and (trials,).
    """
    size = len(basis)
    precisions = np.zeros((len(ranges), size * (size + 1) // 2))
    logdets = -size * np.log(variances)
    lower = np.empty(size * size)  # the Cholesky factor L of K / variance, row by row
    whitened = np.empty(size * size)  # L⁻¹B, column by column
    for trial in range(len(ranges)):
        for i in range(size):
            # Compute row i of L.
            for j in range(i + 1):
                rest = exp(-min(squares[i, j] / (2 * ranges[trial] ** 2), _LARGEST_EXPONENT))
                rest -= inner(lower, i * size, lower, j * size, j)
                if j < i:
                    lower[i * size + j] = rest / lower[j * size + j]
                else:
                    lower[i * size + j] = sqrt(rest + jitter)
            logdets[trial] -= 2 * log(lower[i * size + i])
            # Compute row i of L⁻¹B by forward substitution.
            for j in range(size):
                rest = basis[i, j] - inner(lower, i * size, whitened, j * size, i)
                whitened[j * size + i] = rest / lower[i * size + i]
        for i in range(size):
            for j in range(i + 1):
                product = inner(whitened, i * size, whitened, j * size, size)
                precisions[trial, i * (i + 1) // 2 + j] = product / variances[trial]
    return precisions, logdets
