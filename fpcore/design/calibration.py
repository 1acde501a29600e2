"""Weights that reproduce known totals (Deville and Särndal 1992), and their residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members, group_sums
from fpcore.errors import InputError, listing
from fpcore.kernels.inputs import as_floats
from fpcore.solvers.linear.trend import Trend
from fpcore.tables import labels
from fpcore.tables.formula import Encoding, encode
from fpcore.tables.sentinels import warn_of_sentinels
from fpcore.tables.table import Table

_ENTRIES_PER_CHUNK = 2**24  # This keeps a chunk of the frame's model matrix to 128 MB.
_SHARES_SLACK = 0.011  # Published shares are rounded, so their sum may miss 1 by this much.


class Calibration(Protocol):
    """An adjustment that makes the weights reproduce what is known of the population."""

    @property
    def columns(self) -> list[str]:
        """The columns whose totals or shares it fixes."""

    @property
    def sets_size(self) -> bool:
        """Whether it scales the weights to the population, whatever their scale before."""

    def adjust(self, weights: Floats) -> Floats:
        """Return the calibrated weights that correspond to these, one for each row."""

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        """Return the weighted residuals whose total has the variance of the calibrated total.

        `before` and `after` are the weights that `adjust` took and gave. z holds values times the
        weights `after`, of shape (rows, columns), and the result has that shape too.
        """

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows whose residuals add no variance, whatever their values may be.

        `weights` are those before this calibration, and `units` are the rows' sampling units.
        """


@dataclass(frozen=True, eq=False)
class Greg:
    """Linear calibration, whose totals are generalised regression (GREG) estimates."""

    x: Floats  # the model matrix in an orthonormal basis, of shape (rows, terms)
    totals: Floats  # the population's totals of those columns
    columns: list[str]
    sets_size: bool = True

    @classmethod
    def of(
        cls,
        table: Table,
        counted: Booleans,
        formula: str,
        frame: object,
        totals: Mapping[str, float] | None,
    ) -> "Greg":
        """Read the covariates of the `counted` rows, those with a weight, and the known totals."""
        if (frame is None) == (totals is None):
            raise InputError("Calibrate to either a frame of all units or known totals=.")
        sample = table.take(counted)
        matrix, encoding = encode(formula, sample)
        warn_of_sentinels(sample, list(encoding.numeric))
        if totals is None:
            population = _checked_frame(frame, sample)
            known_totals = _column_totals(encoding, population)
            warn_of_sentinels(population, list(encoding.numeric))
        else:
            known_totals = _given_totals(totals, encoding.names, len(sample))

        # The basis does not change the weights, and an orthonormal one keeps their digits.
        basis = Trend.of(matrix, np.zeros(len(matrix)), encoding.names)
        x = np.zeros((len(table), matrix.shape[1]))
        x[counted] = basis.rotate(matrix)
        return cls(x, basis.rotate(known_totals), list(encoding.numeric))

    def adjust(self, weights: Floats) -> Floats:
        """Return w (1 + x'λ), with λ chosen so that they reproduce the known totals."""
        shortfall = self.totals - weights @ self.x
        return weights * (1 + self.x @ self._solve(weights, shortfall))

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        """Return after × (y − x'B), where B is the regression of y on x weighted by `before`."""
        to_before = np.divide(before, after, out=np.zeros_like(before), where=after != 0)
        coefficients = self._solve(before, self.x.T @ (to_before[:, None] * z))
        return z - after[:, None] * (self.x @ coefficients)

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows whose leverage in the regression is 1."""
        inverse = self._solve(weights, np.eye(self.x.shape[1]))
        leverages = weights * np.einsum("ij,ij->i", self.x @ inverse, self.x)
        return np.asarray(np.isclose(leverages, 1, rtol=0, atol=1e-8))

    def _solve(self, weights: Floats, right_side: Floats) -> Floats:
        """Solve X'WX b = right_side.

        A replicate may leave a factor's level without weight, so the matrix can be singular.
        """
        cross_products = (self.x.T * weights) @ self.x
        return np.linalg.lstsq(cross_products, right_side, rcond=1e-13)[0]


@dataclass(frozen=True, eq=False)
class Poststrata:
    """Weights that sum to a known size in each poststratum, or to a known share of their total."""

    groups: Integers  # the poststratum of each row
    counts: Floats  # the sizes, or if not `sets_size` the shares
    columns: list[str]
    sets_size: bool

    @classmethod
    def of(
        cls,
        table: Table,
        counted: Booleans,
        by: str | Sequence[str],
        frame: object,
        counts: Mapping[Any, float] | None,
    ) -> "Poststrata":
        """Read the poststrata of the `counted` rows, those with a weight, and their sizes."""
        if (frame is None) == (counts is None):
            raise InputError("Poststratify by either a frame of all units or known counts=.")
        sample = table.take(counted)
        groups = np.zeros(len(table), dtype=np.intp)
        groups[counted], names = labels.domains([sample], by)
        if counts is None:
            codes, levels = labels.domains([_checked_frame(frame, sample)], by)
            counts = dict(zip(levels, np.bincount(codes).tolist(), strict=True))
        known = pd.Series(dict(counts))
        unsampled = known.index[known != 0].difference(names)
        if len(unsampled):
            raise InputError(f"No sampled unit is in poststratum {listing(unsampled)}. Merge it.")

        sizes = as_floats("counts", known.reindex(names, fill_value=0))
        sums_to_whole = any(abs(sizes.sum() / whole - 1) < _SHARES_SLACK for whole in (1, 100))
        are_shares = frame is None and sums_to_whole and sizes.sum() < len(sample)
        is_too_small = sizes <= 0 if are_shares else sizes < np.bincount(groups[counted])
        if is_too_small.any():
            raise InputError(
                f"Poststratum {listing(names[is_too_small])} has fewer units in the population "
                "than in the sample. Check its label and its count, or give shares that sum to 1."
            )
        if are_shares:
            sizes = sizes / sizes.sum()
        return cls(groups, sizes, labels.names_in(by), sets_size=not are_shares)

    def adjust(self, weights: Floats) -> Floats:
        """Return the weights, scaled in each poststratum so that they sum to its size."""
        estimated = np.bincount(self.groups, weights)
        factors = self._sizes(weights) / np.where(estimated != 0, estimated, 1)
        return weights * factors[self.groups]

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        """Return the weighted residuals from each poststratum's mean."""
        means = group_sums(self.groups, z, len(self.counts)) / self._sizes(before)[:, None]
        residuals = z - after[:, None] * means[self.groups]
        if not self.sets_size:  # The population's size is still estimated, and adds its error.
            residuals += np.outer(before, z.sum(axis=0) / before.sum())
        return residuals

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows of poststrata that have only one sampled unit or cluster."""
        rows = np.flatnonzero(weights)
        poststrata = Members(rows, self.groups[rows], len(self.counts))
        is_one_cluster = poststrata.is_constant(units[rows]) & poststrata.any(units[rows] >= 0)
        is_lone = is_one_cluster | (poststrata.counts() == 1)
        return np.asarray(is_lone[self.groups] & (weights != 0))

    def _sizes(self, weights: Floats) -> Floats:
        """Return each poststratum's size. Shares are taken of the sum of these weights."""
        return self.counts if self.sets_size else self.counts * weights.sum()


def _given_totals(totals: Mapping[str, float], names: list[str], sample_size: int) -> Floats:
    """Return the checked totals in the order of the model matrix's columns."""
    if set(totals.keys()) != set(names):
        raise InputError(f"totals must have exactly the keys {listing(names, 50)}.")
    values = as_floats("totals", [totals[name] for name in names])
    if "Intercept" in names and totals["Intercept"] < sample_size:
        raise InputError("The total of 'Intercept', the population size, is below the sample's.")
    return values


def _column_totals(encoding: Encoding, frame: Table) -> Floats:
    """Return the frame's total of each column of the model matrix, which is never held whole."""
    step = max(_ENTRIES_PER_CHUNK // max(len(encoding.names), 1), 1)
    totals = np.zeros(len(encoding.names))
    for start in range(0, len(frame), step):
        chunk = frame.take(np.arange(start, min(start + step, len(frame))))
        totals += encoding.design(chunk).sum(axis=0)
    return totals


def _checked_frame(frame: object, sample: Table) -> Table:
    """Return the sampling frame as a table, unless it is too short to hold the sample."""
    table = Table.of(frame, "the frame")
    if len(table) < len(sample):
        raise InputError("The frame has fewer rows than the sample. It must list every unit.")
    return table
