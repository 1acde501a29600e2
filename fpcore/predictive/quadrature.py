"""Quadrature rules for the expectation of a function g(mean + sd × e) of a standardised error e."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from fpcore._types import Floats

_NODES = 24
_CENSORED_NODES = 40
_REACH = 8.0  # A normal error is taken to lie within this many standard deviations.

# A rule's nodes and weights, one pair at a time. Each may differ from row to row.
Terms = Iterator[tuple[Floats, Floats]]


class Rule(NamedTuple):
    """Values of the error, with weights that sum to 1."""

    nodes: Floats
    weights: Floats

    def terms(self) -> Terms:
        """Yield each node with its weight."""
        return zip(self.nodes, self.weights, strict=True)


@cache
def hermite_rule() -> Rule:
    """Return the Gauss-Hermite rule, for a normal error and a smooth function."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return Rule(nodes, weights / weights.sum())


@cache
def even_rule() -> Rule:
    """Return equally spaced nodes, for a normal error and a function with a kink."""
    nodes = np.linspace(-_REACH, _REACH, 321)
    weights = np.exp(-(nodes**2) / 2)
    return Rule(nodes, weights / weights.sum())


def censored_terms(limits: Floats) -> Terms:
    """Yield a rule for each row's normal error, where all above its limit counts as the limit.

    Gauss-Legendre nodes crowd toward the limit, where the function may rise steeply.
    """
    ends = np.clip(limits, -_REACH, _REACH)
    half_widths = (ends + _REACH) / 2
    for node, weight in zip(*np.polynomial.legendre.leggauss(_CENSORED_NODES), strict=True):
        errors = half_widths * (node + 1) - _REACH
        yield errors, weight / np.sqrt(2 * np.pi) * half_widths * np.exp(-(errors**2) / 2)
    yield ends, special.ndtr(-ends)


def empirical_rule(residuals: Floats) -> Rule:
    """Return the Gauss rule for an error that is one of the residuals at random.

    Its few nodes have the same first 47 moments as the residuals. They come from the Lanczos
    recurrence (Golub and Welsch 1969).
    """
    values, counts = np.unique(residuals, return_counts=True)
    shares = counts / len(residuals)
    if len(values) <= _NODES:
        return Rule(values, shares)
    # Householder's method keeps the Lanczos vectors orthogonal, and cannot break down.
    basis = np.sqrt(shares)[:, np.newaxis]
    for _ in range(_NODES - 1):
        extended = np.column_stack([basis, values * basis[:, -1]])
        basis = linalg.qr(extended, mode="economic")[0]
    nodes, vectors = linalg.eigh(basis.T @ (values[:, np.newaxis] * basis))
    return Rule(nodes, vectors[0] ** 2)


def moments_of(
    function: Callable[[Floats], Floats], mean: Floats, sd: Floats, terms: Terms
) -> tuple[Floats, Floats]:
    """Return the mean and the standard deviation of function(mean + sd × e)."""
    # Moments about the value at the mean lose no digits when the spread is small.
    centre = function(mean)
    first = np.zeros(mean.shape)
    second = np.zeros(mean.shape)
    for node, weight in terms:
        deviations = function(mean + node * sd) - centre
        first += weight * deviations
        second += weight * deviations**2
    return centre + first, np.sqrt(np.maximum(second - first**2, 0))
