"""Weights that reproduce known totals (Deville and Särndal 1992), and their residuals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members
from fpcore.design.products import Matrix, cross_products
from fpcore.errors import InputError, listing
from fpcore.kernels.inputs import as_floats
from fpcore.kernels.surveys import domain_products
from fpcore.solvers.linear.trend import Trend
from fpcore.tables import labels
from fpcore.tables.formula import Encoding, encode
from fpcore.tables.sentinels import warn_of_sentinels
from fpcore.tables.table import Table

_ENTRIES_PER_CHUNK = 2**24  # This keeps a chunk of the frame's model matrix to 128 MB.
_SHARES_SLACK = 0.011  # Published shares are rounded, so their sum may miss 1 by this much.


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression whose residuals' total has the variance of a calibrated total.

    The values z that it takes are weighted by `after`. Their residuals are z − after × x'b, where b
    is `solve` of Σ factor × x z.
    """

    x: Matrix  # (rows, terms)
    after: Floats  # the calibrated weights
    factors: Floats  # one for each row
    solve: Callable[[Floats], Floats]  # which takes and gives (terms, columns)

    def residuals(self, z: Floats) -> Floats:
        """Return the weighted residuals of z. Both have the shape (rows, columns)."""
        fitted = self.x @ self.solve(self.x.T @ (self.factors[:, None] * z))
        fitted *= self.after[:, None]
        return np.asarray(np.subtract(z, fitted, out=fitted))

    def domain_coefficients(self, z: Floats, members: Members) -> Floats:
        """Return b (terms, domains × columns) for the members' z, as zero outside each domain."""
        z = members.take(self.factors)[:, None] * z
        products = domain_products(members.rows, members.domains, members.domain_count, z, self.x)
        return self.solve(products.T)

    def coefficients_for(self, other: "Regression") -> Floats:
        """Return b for each of another regression's weighted predictors."""
        return self.solve(cross_products(self.x, self.factors * other.after, other.x))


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

    def regression(self, before: Floats, after: Floats) -> Regression:
        """Return the regression that goes with the weights which `adjust` took and gave."""

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows whose residuals add no variance, whatever their values may be.

        `weights` are those before this calibration, and `units` are the rows' sampling units.
        """


@dataclass(frozen=True, eq=False)
class CalibrationStep:
    """One calibration in a design's chain of them, with the weights that it took and gave."""

    calibration: Calibration
    before: Floats
    after: Floats

    @cached_property
    def regression(self) -> Regression:
        """The regression whose residuals give the variance."""
        return self.calibration.regression(self.before, self.after)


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
        return weights * (1 + self.x @ self._solver(weights)(shortfall))

    def regression(self, before: Floats, after: Floats) -> Regression:
        """Return the regression of y on x, weighted by `before`."""
        to_before = np.divide(before, after, out=np.zeros_like(before), where=after != 0)
        return Regression(self.x, after, to_before, self._solver(before))

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows whose leverage in the regression is 1."""
        inverse = self._solver(weights)(np.eye(self.x.shape[1]))
        # The inverse's largest row sum bounds its eigenvalues, and that rules out most rows.
        bounds = np.abs(weights) * np.einsum("ij,ij->i", self.x, self.x)
        rows = np.flatnonzero(bounds * np.abs(inverse).sum(axis=1).max(initial=0) > 0.5)
        x = self.x[rows]
        leverages = weights[rows] * np.einsum("ij,ij->i", x @ inverse, x)
        is_fitted = np.zeros(len(weights), dtype=bool)
        is_fitted[rows] = np.abs(leverages - 1) <= 1e-8
        return is_fitted

    def _solver(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Return the function that solves X'WX b = a right side."""
        return partial(_least_squares, cross_products(self.x, weights, self.x))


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

    def regression(self, before: Floats, after: Floats) -> Regression:
        """Return the regression on the poststrata's indicators, which fits their means."""
        n = len(before)
        ones = np.ones(n)
        shape = n, len(self.counts)
        columns = self.groups.astype(np.int32)
        x = sparse.csr_array((ones, columns, np.arange(n + 1, dtype=np.int32)), shape=shape)
        sizes = self._sizes(before)[:, None]
        estimated = np.bincount(self.groups, before).astype(float)[:, None]
        return Regression(x, after, ones, partial(self._means, sizes, estimated))

    def fits_exactly(self, weights: Floats, units: Integers) -> Booleans:
        """Return the rows of poststrata that have only one sampled unit or cluster."""
        rows = np.flatnonzero(weights)
        poststrata = Members(rows, self.groups[rows], len(self.counts))
        is_one_cluster = poststrata.is_constant(units[rows]) & poststrata.any(units[rows] >= 0)
        is_lone = is_one_cluster | (poststrata.counts() == 1)
        return np.asarray(is_lone[self.groups] & (weights != 0))

    def _means(self, sizes: Floats, estimated: Floats, sums: Floats) -> Floats:
        """Return what is fitted in each poststratum, from the weighted sums there.

        `sizes` and `estimated` are the sums of the weights after and before the adjustment.
        """
        if not self.sets_size:  # The population's size is still estimated, and adds its error.
            sums = sums - estimated / estimated.sum() * sums.sum(axis=0)
        return sums / sizes

    def _sizes(self, weights: Floats) -> Floats:
        """Return each poststratum's size. Shares are taken of the sum of these weights."""
        return self.counts if self.sets_size else self.counts * weights.sum()


def _least_squares(matrix: Floats, right_side: Floats) -> Floats:
    """Solve normal equations, which are singular if a replicate leaves a level without weight."""
    return np.linalg.lstsq(matrix, right_side, rcond=1e-13)[0]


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
