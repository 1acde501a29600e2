"""Finding the least value at which a distribution function reaches a share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers

# Bisection over the doubles takes one step for each of their bits.
BISECTION_STEPS = 64
# A share counts as reached if rounding alone keeps the CDF this far below it.
REACHED = 1 - 1e-12

_SIGN_BIT = np.int64(-(2**63))
# A bracket is narrow enough once the CDF rises by less than this in it, and it has shrunk so much.
_LEAST_RISE = 1e-11
_LEAST_WIDTH = 1e-9
# Each round tries the secant's root, and points at these shares of the bracket to either side.
_OFFSETS = np.array([-1e-2, -1e-4, -1e-7, 0, 1e-7, 1e-4, 1e-2])


class Brackets(NamedTuple):
    """Ranges that hold quantiles. The CDF has not reached the share at `low`, and has at `high`."""

    low: Floats
    high: Floats
    low_shares: Floats  # the CDF at those ends
    high_shares: Floats


def invert(
    cdf: Callable[[Floats], Floats], shares: Floats, reach: float, tolerance: Floats | float
) -> Floats:
    """Return the least t with cdf(t) ≥ share, for a distribution within ±`reach`.

    The bisection halves the number of doubles between its ends, and not the distance between
    them. So it lands exactly on an observed value where the CDF has a step.
    """
    high = _rank_of(np.full(shares.shape, 2 * reach + 1e-300))
    low = -high
    for _ in range(BISECTION_STEPS):
        is_found = (low + 1 >= high) | (_double_at(high) - _double_at(low) <= tolerance)
        if is_found.all():
            break
        middle = _middle(low, high)
        is_reached = cdf(_double_at(middle)) >= shares * REACHED
        low = np.where(is_reached, low, middle)
        high = np.where(is_reached, middle, high)
    return _double_at(high)


def narrow(cdf: Callable[[Floats], Floats], shares: Floats, brackets: Brackets) -> Floats:
    """Return the least t with cdf(t) ≥ share within each bracket. Arrays are (domains, k).

    Points around the secant's root close in on a smooth CDF in a few rounds. Each round also
    bisects the doubles in the bracket, so the search lands exactly on any step.
    """
    low, high, low_shares, high_shares = brackets
    wanted = shares * REACHED
    least_widths = _LEAST_WIDTH * (high - low)
    for _ in range(BISECTION_STEPS):
        rise = high_shares - low_shares
        is_found = (_rank_of(low) + 1 >= _rank_of(high)) | (
            (rise <= _LEAST_RISE) & (high - low <= least_widths)
        )
        if is_found.all():
            break
        root = (wanted - low_shares) / np.where(rise > 0, rise, np.inf)
        fractions = np.clip(root[..., np.newaxis] + _OFFSETS, 0, 1)
        near_root = low[..., np.newaxis] + fractions * (high - low)[..., np.newaxis]
        middles = [(low + high) / 2, _double_at(_middle(_rank_of(low), _rank_of(high)))]
        inside = np.clip(
            np.dstack([near_root, *middles]), low[..., np.newaxis], high[..., np.newaxis]
        )
        inside.sort(axis=2)
        found = cdf(inside.reshape(len(low), -1)).reshape(inside.shape)

        points = np.dstack([low, inside, high])
        values = np.dstack([low_shares, found, high_shares])
        is_reached = values >= wanted[..., np.newaxis]
        is_reached[..., 0] = False
        is_reached[..., -1] = True
        first = is_reached.argmax(axis=2)[..., np.newaxis] + [-1, 0]
        low, high = np.moveaxis(np.take_along_axis(points, first, 2), 2, 0)
        low_shares, high_shares = np.moveaxis(np.take_along_axis(values, first, 2), 2, 0)
    return high


def _middle(low: Integers, high: Integers) -> Integers:
    """Return the mean of two ranks, rounded up, in a way that cannot overflow."""
    return np.asarray((low >> 1) + (high >> 1) + ((low | high) & 1))


def _rank_of(values: Floats) -> Integers:
    """Return how many doubles lie between zero and each value, which is what its bits say."""
    bits = np.abs(values).view(np.int64)
    return np.where(values < 0, -bits, bits)


def _double_at(ranks: Integers) -> Floats:
    """Return the double of each rank. Negative ranks count downward from zero."""
    return np.where(ranks < 0, -ranks | _SIGN_BIT, ranks).view(np.float64)
