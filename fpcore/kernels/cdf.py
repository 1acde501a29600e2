"""Chambers-Dunstan sums: the expected mass of the units whose value is at most a threshold.

Given the sample, row u has the predictive distribution of mean_u + sd_u × e, where the standardised
error e has the CDF G. The sum at a threshold t is

    S(t) = Σ_u mass_u G((t − mean_u) / sd_u)

(Chambers and Dunstan 1986). Divided by the total mass, it is the CDF of a mixture. The compiled
core evaluates it in two ways. The direct method, in csrc/vector/cdf.hpp, visits every row at every
threshold. The moment method, in csrc/vector/cells.hpp, first gathers similar normal distributions
into cells, and evaluates each cell by a series.
"""

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice, name_rows
from fpcore.kernels import _native
from fpcore.kernels.groups import group_order
from fpcore.kernels.inputs import as_floats
from fpcore.kernels.simd import apply_vector_cap
from fpcore.runtime.machine import require_memory, thread_count

# The kernels put no mass farther than this many standard deviations from a mean.
NORMAL_REACH = 9.0

# Gathering cells pays from this many rows in an average group, and this many thresholds.
_MOMENTS_FROM_ROWS = 5000
_MOMENTS_FROM_THRESHOLDS = 40
# The compiled core numbers 16 buckets for each residual with 32-bit integers.
_MOST_RESIDUALS = 2**26 - 1
# This stands in for an infinite threshold. It lies far beyond every permitted mean.
_HUGE_THRESHOLD = 1e300


class _Cells(NamedTuple):
    """The summaries of similar normal distributions that the moment method sums in their place."""

    table: Floats  # (cells, 18): each cell's mean, its sd and its 16 moments
    offsets: Integers  # (groups + 1,): where each group's cells begin


class Mixture:
    """Evaluates S(t) = Σ_u mass_u P(mean_u + sd_u e ≤ t) within each group of rows.

    `mean`, `sd` and `mass` have the shape (rows,), and a `mass` of None gives every row a mass of
    1. Group g holds the rows from offsets[g] up to offsets[g + 1]. The error e is standard normal,
    or if `residuals` are given, one of them at random.

    With `moments`, normal rows are gathered into cells once, here. Every later evaluation then
    takes time in proportion to the cells, which are far fewer than the rows.
    """

    def __init__(
        self,
        mean: Floats,
        sd: Floats,
        mass: Floats | None,
        offsets: Integers,
        residuals: Floats | None = None,
        moments: bool = False,
    ) -> None:
        apply_vector_cap()
        self.groups = len(offsets) - 1
        self._sorted_residuals = None if residuals is None else np.sort(residuals)
        # These are the rows that the direct method sums.
        self._mean = mean
        self._sd = sd
        self._mass = mass
        self._offsets = offsets
        self._cells: _Cells | None = None
        if moments and residuals is None:
            self._gather_into_cells()

    def _gather_into_cells(self) -> None:
        """Replace the rows by cells, and keep for the direct method only those that fit no cell."""
        table, cell_offsets, is_ungathered = _native.gather_cells(
            self._mean, self._sd, self._mass, self._offsets, thread_count()
        )
        self._cells = _Cells(table, cell_offsets)
        ungathered = np.flatnonzero(is_ungathered)
        self._mean = self._mean[ungathered]
        self._sd = self._sd[ungathered]
        if self._mass is not None:
            self._mass = self._mass[ungathered]
        self._offsets = np.searchsorted(ungathered, self._offsets)

    def __call__(self, at: Floats) -> Floats:
        """Return each group's mass up to each of its thresholds, which may come in any order.

        Both `at` and the result have the shape (groups, k).
        """
        threshold_offsets = at.shape[1] * np.arange(self.groups + 1)
        order = at.argsort(axis=1) + threshold_offsets[:-1, np.newaxis]  # in the flattened array
        sorted_sums = self.at_sorted_thresholds(at.take(order).ravel(), threshold_offsets)
        # Rounding, and cutting the series short, can leave a sum slightly negative or decreasing.
        sorted_sums = np.maximum.accumulate(np.maximum(sorted_sums, 0).reshape(at.shape), axis=1)
        sums = np.empty_like(sorted_sums)
        sums.put(order, sorted_sums)
        return sums

    def at_sorted_thresholds(self, at: Floats, offsets: Integers) -> Floats:
        """Return the mass up to each threshold of the flat array `at`, in an array of its shape.

        Group g has the thresholds at[offsets[g] : offsets[g + 1]], which must ascend. The result is
        the direct sum over the rows that are in no cell, plus the sum over the cells.
        """
        threads = thread_count()
        sums = _native.direct_sums(
            self._mean,
            self._sd,
            self._mass,
            self._offsets,
            self._sorted_residuals,
            at,
            offsets,
            threads,
        )
        if self._cells is not None:
            sums += _native.cell_sums(self._cells.table, self._cells.offsets, at, offsets, threads)
        return sums


def moments_pay(rows: int, groups: int, thresholds: int) -> bool:
    """Return whether the moment method is likely to be quicker than the direct method."""
    return rows >= _MOMENTS_FROM_ROWS * groups and thresholds >= _MOMENTS_FROM_THRESHOLDS


def cdf_sum(
    at: ArrayLike,
    mean: ArrayLike,
    sd: ArrayLike,
    residuals: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    *,
    domains: ArrayLike | None = None,
    method: Literal["auto", "direct", "moments"] = "auto",
) -> Floats:
    """Return the expected number of units whose value is at most each threshold.

    For each threshold t, this is the sum of Chambers and Dunstan (1986),

        Σ_u counts_u P(mean_u + sd_u e ≤ t),

    where e is a standardised error. The sums over separate chunks of the units add up.

    Parameters
    ----------
    at : float or array_like of shape (k,)
        The thresholds, in any order. They may be infinite.
    mean : array_like of shape (n,)
        Each unit's predicted value.
    sd : float or array_like of shape (n,)
        Each unit's predictive standard deviation. With 0, the unit's value is its mean.
    residuals : array_like, optional
        Standardised residuals, of which e is one at random. By default e is standard normal.
    counts : float or array_like of shape (n,), optional
        How much each unit counts for, by default 1.
    domains : array_like of int, optional
        A code 0, 1, … for each unit. The result then has a row for each code up to the largest.
    method : {"auto", "direct", "moments"}, default "auto"
        ``"direct"`` takes time in proportion to units × thresholds. ``"moments"``, for normal
        errors only, takes time in proportion to the units alone, and is within 1e-9 for each unit.
        ``"auto"`` chooses by the size of the problem.

    Returns
    -------
    numpy.ndarray
        The sums, in the shape of `at`, with a leading axis for the domains if those are given.

    Examples
    --------
    >>> from fpcore.kernels import cdf_sum
    >>> cdf_sum([0.0, 1.0, 2.0], mean=[0.0, 2.0], sd=1.0).round(3)
    array([0.523, 1.   , 1.477])
    """
    check_choice("method", method, ("auto", "direct", "moments"))
    thresholds = _as_thresholds(at)
    means = _as_flat("mean", mean)
    sds = _per_unit("sd", sd, len(means))
    masses = None if counts is None else _per_unit("counts", counts, len(means))
    errors = None if residuals is None else _as_residuals(residuals)
    if errors is not None and method == "moments":
        raise InputError("The moment method is for normal residuals. Leave out method=.")

    domain_count = 1
    offsets = np.array([0, len(means)])
    if domains is not None:
        codes = _as_domain_codes(domains, len(means))
        domain_count = int(codes.max()) + 1 if len(codes) else 0
        # Sorting and summing take about six arrays of eight bytes for each domain and threshold.
        require_memory(
            48 * domain_count * (1 + len(thresholds)),
            what=f"A table of {domain_count:,} domains",
            remedy="Number them 0, 1, 2 and so on.",
        )
        order, offsets = group_order(codes.astype(np.intp), domain_count)
        means = means[order]
        sds = sds[order]
        if masses is not None:
            masses = masses[order]

    if method == "auto":
        use_moments = moments_pay(len(means), domain_count, len(thresholds))
    else:
        use_moments = method == "moments"
    mixture = Mixture(means, sds, masses, offsets, residuals=errors, moments=use_moments)
    sums = mixture(np.broadcast_to(thresholds, (domain_count, len(thresholds))))
    if domains is None:
        return sums.reshape(np.shape(at))
    return sums.reshape((domain_count, *np.shape(at)))


def _as_thresholds(at: ArrayLike) -> Floats:
    """Return checked thresholds of shape (k,), with huge numbers in place of infinite ones."""
    # If `at` is not numeric, the last line says what is wrong with it.
    with suppress(TypeError, ValueError):
        is_infinite = np.isinf(at)
        if is_infinite.any() and not np.ma.is_masked(at):
            finite = _as_flat("at", np.where(is_infinite, 0, at))
            return np.where(is_infinite, _HUGE_THRESHOLD * np.sign(at, dtype=float), finite)
    return _as_flat("at", at)


def _as_flat(name: str, values: ArrayLike) -> Floats:
    """Return the argument called `name` as a flat array of finite numbers."""
    array = as_floats(name, values)
    if array.ndim != 1:
        raise InputError(f"{name} must be a flat array, not one of shape {array.shape}.")
    return array


def _as_residuals(residuals: ArrayLike) -> Floats:
    """Return the residuals as a flat array, of a length that the compiled core accepts."""
    array = _as_flat("residuals", residuals)
    if not 1 <= len(array) <= _MOST_RESIDUALS:
        raise InputError(f"residuals must hold 1 to {_MOST_RESIDUALS:,} values, or be None.")
    return array


def _per_unit(name: str, values: ArrayLike, size: int) -> Floats:
    """Return a nonnegative value for each of `size` units. A single number applies to them all."""
    array = as_floats(name, values)
    is_scalar = np.ndim(values) == 0
    if not is_scalar and array.shape != (size,):
        raise InputError(f"{name} must be a number or have shape ({size},), not {array.shape}.")
    if len(array) and array.min() < 0:
        rows = name_rows(np.flatnonzero(array < 0))
        raise InputError(f"{name} is negative in {rows}. It must be 0 or more.")
    return np.full(size, array[0]) if is_scalar else array


def _as_domain_codes(domains: ArrayLike, size: int) -> Integers:
    """Return a whole number of 0 or more for each of `size` units."""
    message = f"domains must be {size:,} whole numbers from 0, one for each unit."
    try:
        codes = np.asarray(domains)
    except ValueError:
        raise InputError(message) from None
    if codes.shape != (size,):
        raise InputError(message)
    if size and (codes.dtype.kind not in "iub" or codes.min() < 0):
        raise InputError(message)
    return codes
