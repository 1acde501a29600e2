"""Chambers-Dunstan sums: the distribution functions of mixtures of laws mean + sd × e."""

from contextlib import suppress
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice, name_rows
from fpcore.kernels import _native
from fpcore.kernels.groups import group_order
from fpcore.kernels.inputs import as_floats
from fpcore.kernels.simd import apply_vector_cap
from fpcore.runtime.machine import require_memory, thread_count

NORMAL_REACH = 9.0  # standard deviations: the kernels put no mass beyond

_MOMENTS_FROM_ROWS = 5000  # in an average group
_MOMENTS_FROM_THRESHOLDS = 40
_MOST_RESIDUALS = 2**26 - 1


class Mixture:
    """Laws with masses, in groups. Group g holds the rows from offsets[g] to offsets[g + 1].

    e is standard normal, or one of the `residuals` at random. With `moments`, the laws are first
    gathered into cells, after which a sum costs next to nothing.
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
        self.groups, self._cells = len(offsets) - 1, None
        self._residuals = None if residuals is None else np.sort(residuals)
        if moments and residuals is None:
            cells, starts, loose = _native.gather_cells(mean, sd, mass, offsets, thread_count())
            self._cells, rows = (cells, starts), np.flatnonzero(loose)
            mean, sd, mass = mean[rows], sd[rows], None if mass is None else mass[rows]
            offsets = np.searchsorted(rows, offsets)
        self._distributions = mean, sd, mass, offsets

    def __call__(self, at: Floats) -> Floats:
        """The mass up to each threshold, for `at` of shape (groups, k)."""
        order = np.argsort(at, axis=1)
        offsets = at.shape[1] * np.arange(self.groups + 1)
        sums = self.ascending(np.take_along_axis(at, order, 1).ravel(), offsets).reshape(at.shape)
        out = np.empty_like(sums)
        np.put_along_axis(out, order, np.maximum.accumulate(np.maximum(sums, 0), axis=1), 1)
        return out

    def ascending(self, at: Floats, offsets: Integers) -> Floats:
        """The same for thresholds that are grouped like the laws, and ascend within each group."""
        sums = _native.law_sums(*self._distributions, self._residuals, at, offsets, thread_count())
        if self._cells is not None:
            sums += _native.cell_sums(*self._cells, at, offsets, thread_count())
        return sums


def moments_pay(rows: int, groups: int, thresholds: int) -> bool:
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
    """Σ_u counts_u P(mean_u + sd_u e ≤ t) for each t of `at`.

    e is standard normal, or one of the `residuals` at random. An sd of 0 makes a unit's value its
    mean. With `domains`, a code 0, 1, … for each unit, the result has a row for each code up to
    the largest. Sums over chunks of the units add up.

    "direct" takes time in units × thresholds. "moments", for normal e, takes time in units alone,
    and is within 1e-9 per unit. "auto" goes by size.
    """
    check_choice("method", method, ("auto", "direct", "moments"))
    thresholds, means = _thresholds(at), _flat("mean", as_floats("mean", mean))
    sds = _per_unit("sd", sd, len(means))
    masses = None if counts is None else _per_unit("counts", counts, len(means))
    errors = None if residuals is None else _flat("residuals", as_floats("residuals", residuals))
    if errors is not None and not 1 <= len(errors) <= _MOST_RESIDUALS:
        raise InputError(f"residuals must hold 1 to {_MOST_RESIDUALS:,} values, or be None.")
    if errors is not None and method == "moments":
        raise InputError("The moment method is for normal residuals. Leave out method=.")

    size, offsets = 1, np.array([0, len(means)])
    if domains is not None:
        codes = _codes(domains, len(means))
        size = int(codes.max()) + 1 if len(codes) else 0
        what = f"A table of {size:,} domains"
        require_memory(48 * size * (1 + len(thresholds)), what, "Number them 0, 1, 2 and so on.")
        order, offsets = group_order(codes.astype(np.intp), size)
        means, sds, masses = means[order], sds[order], None if masses is None else masses[order]
    automatic = method == "auto" and moments_pay(len(means), size, len(thresholds))
    mixture = Mixture(means, sds, masses, offsets, errors, automatic or method == "moments")
    sums = mixture(np.broadcast_to(thresholds, (size, len(thresholds))))
    return sums.reshape((() if domains is None else (size,)) + np.shape(at))


def _thresholds(at: ArrayLike) -> Floats:
    """They may be infinite."""
    with suppress(TypeError, ValueError):  # as_floats says what is wrong
        if np.isinf(at).any() and not np.ma.is_masked(at):
            finite = as_floats("at", np.where(np.isinf(at), 0, at))
            return _flat("at", np.where(np.isinf(at), 1e300 * np.sign(at, dtype=float), finite))
    return _flat("at", as_floats("at", at))


def _flat(name: str, values: Floats) -> Floats:
    if values.ndim != 1:
        raise InputError(f"{name} must be a flat array, not one of shape {values.shape}.")
    return values


def _per_unit(name: str, values: ArrayLike, size: int) -> Floats:
    array = as_floats(name, values)
    if np.ndim(values) and array.shape != (size,):
        raise InputError(f"{name} must be a number or have shape ({size},), not {array.shape}.")
    if len(array) and array.min() < 0:
        rows = name_rows(np.flatnonzero(array < 0))
        raise InputError(f"{name} is negative in {rows}. It must be 0 or more.")
    return array if np.ndim(values) else np.full(size, array[0])


def _codes(domains: ArrayLike, size: int) -> Integers:
    try:
        codes = np.asarray(domains)
    except ValueError:
        codes = np.empty((0, 0))
    if codes.shape != (size,) or (size and (codes.dtype.kind not in "iub" or codes.min() < 0)):
        raise InputError(f"domains must be {size:,} whole numbers from 0, one for each unit.")
    return codes
