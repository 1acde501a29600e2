"""Piecewise polynomial tables, which evaluate a Matérn of any smoothness at vector speed.

M(x) = 2^(1−ν) / Γ(ν) · x^ν K_ν(x). Each table holds a function times e^x, which is smooth on every
octave of x. csrc/correlation.hpp has the layout.
"""

from functools import cache, lru_cache
from math import ceil, gamma

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native


@lru_cache(maxsize=16)
def matern_tables(smoothness: float, derivatives: int) -> Floats:
    """M, then the first `derivatives` of: that by log range, and that by log smoothness."""
    if derivatives == 0:
        return _tabulate(_scaled(smoothness, _nodes()[0]))
    tables = matern_tables(smoothness, derivatives - 1)
    if derivatives == 1:
        return np.concatenate([tables, _tabulate(_scaled_slope(smoothness, _nodes()[0]))])
    step = 1e-4
    above, below = (_scaled(smoothness * np.exp(s), _nodes()[0]) for s in (step, -step))
    # x = √(2ν) d / range moves with ν too, by half as much as with the range and the other way.
    return np.concatenate([tables, _tabulate((above - below) / (2 * step)) - tables[1] / 2])


@cache
def _nodes() -> tuple[Floats, Floats]:
    """Chebyshev nodes on every piece, and the matrix from values there to coefficients."""
    within = np.polynomial.chebyshev.chebpts1(_native.TABLE_TERMS) / 2
    pieces = 1 + (np.arange(_native.TABLE_PIECES)[:, None] + 0.5 + within) / _native.TABLE_PIECES
    octaves = 2.0 ** (_native.TABLE_FIRST_OCTAVE + np.arange(_native.TABLE_OCTAVES))
    nodes = (octaves[:, None, None] * pieces).reshape(-1, len(within))
    return nodes, np.linalg.inv(np.vander(within, increasing=True))


def _tabulate(values: Floats) -> Floats:
    level = values[:, :1]  # taken out first, so that rounding scales with the change over a piece
    coefficients: Floats = np.einsum("pj,kj->pk", values - level, _nodes()[1])
    coefficients[:, :1] += level
    return coefficients.reshape(1, -1)


def _scaled(nu: float, x: Floats) -> Floats:
    """M(x) e^x. Beyond ν = 2, where K_ν would overflow, a recurrence of positive terms climbs."""
    from scipy.special import kve

    if nu <= 2:
        return np.asarray(2 ** (1 - nu) / gamma(nu) * x**nu * kve(nu, x))
    steps = ceil(nu) - 2
    lower, upper = _scaled(nu - steps - 1, x), _scaled(nu - steps, x)
    for order in nu - np.arange(steps, 0, -1):
        lower, upper = upper, upper + x**2 / (4 * order * (order - 1)) * lower
    return upper


def _scaled_slope(nu: float, x: Floats) -> Floats:
    """−x M'(x) e^x."""
    from scipy.special import kve

    if nu > 2:
        return x**2 / (2 * (nu - 1)) * _scaled(nu - 1, x)
    return np.asarray(2 ** (1 - nu) / gamma(nu) * x ** (nu + 1) * kve(nu - 1, x))
