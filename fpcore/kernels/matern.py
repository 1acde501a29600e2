"""Piecewise polynomial tables, which evaluate a Matérn of any smoothness at vector speed.

The Matérn correlation is M(x) = 2^(1−ν) / Γ(ν) · x^ν K_ν(x), with x = √(2ν) distance / range. Each
table holds a function times e^x, which is smooth on every octave of x. csrc/correlation.hpp
describes the layout.
"""

from functools import cache, lru_cache
from math import ceil, gamma

import numpy as np

from fpcore._types import Floats
from fpcore.kernels import _native


@lru_cache(maxsize=16)
def matern_tables(smoothness: float, derivatives: int) -> Floats:
    """Return the table of M and those of its derivatives, in the shape (1 + derivatives, size).

    The first derivative is by the log of the range, and the second by the log of the smoothness.
    """
    x = _nodes()
    if derivatives == 0:
        return _tabulate(_scaled_matern(smoothness, x))
    tables = matern_tables(smoothness, derivatives - 1)
    if derivatives == 1:
        return np.concatenate([tables, _tabulate(_scaled_slope(smoothness, x))])

    # K_ν has no simple derivative by ν, so this takes a central difference in log ν at a fixed x.
    step = 1e-4
    above = _scaled_matern(smoothness * np.exp(step), x)
    below = _scaled_matern(smoothness * np.exp(-step), x)
    at_fixed_x = _tabulate((above - below) / (2 * step))
    # x moves with log ν too, by half as much as with the log of the range and the other way.
    by_log_range = tables[1]
    return np.concatenate([tables, at_fixed_x - by_log_range / 2])


@cache
def _nodes_within_piece() -> Floats:
    """Return the Chebyshev nodes (terms,) of a polynomial's variable, between −1/2 and 1/2."""
    return np.polynomial.chebyshev.chebpts1(_native.TABLE_TERMS) / 2


@cache
def _nodes() -> Floats:
    """Return the values of x (pieces, terms) at which the polynomials interpolate."""
    piece_centres = np.arange(_native.TABLE_PIECES)[:, None] + 0.5
    within_octave = 1 + (piece_centres + _nodes_within_piece()) / _native.TABLE_PIECES
    octaves = 2.0 ** (_native.TABLE_FIRST_OCTAVE + np.arange(_native.TABLE_OCTAVES))
    nodes: Floats = octaves[:, None, None] * within_octave
    return nodes.reshape(-1, _native.TABLE_TERMS)


@cache
def _interpolation_matrix() -> Floats:
    """Return the matrix (terms, terms) that turns values at a piece's nodes into coefficients."""
    return np.linalg.inv(np.vander(_nodes_within_piece(), increasing=True))


def _tabulate(values: Floats) -> Floats:
    """Return the table (1, size) of the polynomials through the values (pieces, terms)."""
    # Each piece's first value is set aside, so that rounding scales with the change over the piece.
    first_values = values[:, :1]
    coefficients: Floats = np.einsum("pj,kj->pk", values - first_values, _interpolation_matrix())
    coefficients[:, :1] += first_values
    return coefficients.reshape(1, -1)


def _scaled_matern(nu: float, x: Floats) -> Floats:
    """Return M(x) e^x for the smoothness ν.

    Above ν = 2, K_ν could overflow at small x. The result is then built up from lower orders by
    M_(ν+1) = M_ν + x² M_(ν−1) / (4ν (ν − 1)), whose terms are all positive.
    """
    from scipy.special import kve

    if nu <= 2:
        return np.asarray(2 ** (1 - nu) / gamma(nu) * x**nu * kve(nu, x))
    steps = ceil(nu) - 2
    previous = _scaled_matern(nu - steps - 1, x)
    current = _scaled_matern(nu - steps, x)
    for order in nu - np.arange(steps, 0, -1):
        following = current + x**2 / (4 * order * (order - 1)) * previous
        previous = current
        current = following
    return current


def _scaled_slope(nu: float, x: Floats) -> Floats:
    """Return −x M'(x) e^x, which is the derivative of M by the log of the range, times e^x."""
    from scipy.special import kve

    if nu > 2:
        return x**2 / (2 * (nu - 1)) * _scaled_matern(nu - 1, x)
    return np.asarray(2 ** (1 - nu) / gamma(nu) * x ** (nu + 1) * kve(nu - 1, x))
