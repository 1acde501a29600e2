"""The prior precision of a small Gaussian process, compiled by Numba. Import this at first use."""

from math import exp, log, sqrt

import numpy as np

from fpcore._types import Floats
from fpcore.kernels.gibbs import inner
from fpcore.kernels.jit import numeric


@numeric
def process_precision(
    squares: Floats, basis: Floats, variances: Floats, ranges: Floats, jitter: float
) -> tuple[Floats, Floats]:
    """The lower triangles of B'K⁻¹B, and log |K⁻¹|, for squared-exponential covariances K."""
    size = len(basis)
    entries, logdets = np.zeros((len(ranges), size * (size + 1) // 2)), -size * np.log(variances)
    lower, white = np.empty(size * size), np.empty(size * size)  # L by rows, and L⁻¹B by columns
    for t in range(len(ranges)):
        for i in range(size):
            for j in range(i + 1):
                rest = exp(-min(squares[i, j] / (2 * ranges[t] ** 2), 80.0))
                rest -= inner(lower, i * size, lower, j * size, j)
                lower[i * size + j] = rest / lower[j * size + j] if j < i else sqrt(rest + jitter)
            logdets[t] -= 2 * log(lower[i * size + i])
            for j in range(size):
                rest = basis[i, j] - inner(lower, i * size, white, j * size, i)
                white[j * size + i] = rest / lower[i * size + i]
        for i in range(size):
            for j in range(i + 1):
                product = inner(white, i * size, white, j * size, size)
                entries[t, i * (i + 1) // 2 + j] = product / variances[t]
    return entries, logdets
