"""Design-based estimators of one variable, by domain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members, cross
from fpcore.design.domains import Domains
from fpcore.design.quantiles import WeightedQuantiles
from fpcore.design.skew import skew_of
from fpcore.design.totals import DomainTotals
from fpcore.errors import InputError, gathering_warnings, warn
from fpcore.estimate import Estimate, tabulate
from fpcore.intervals import Interval, adjusted_interval, korn_graubard, normal_interval, student

# A variance below this share of its terms' sum of squares is zero but for rounding.
_NEGLIGIBLE = 1e-20
# With fewer degrees of freedom than this, a variance can be zero by coincidence.
_FEW_DEGREES = 10


class Ratios(NamedTuple):
    """Estimated ratios. Each array has the shape (domains, columns)."""

    values: Floats
    variances: Floats  # infinite where the sample cannot show the error
    fixed: Booleans  # whether the design leaves the ratio no room to vary
    method: str


@dataclass(frozen=True, eq=False)
class Question:
    """Which rows to use, how to split them, and the coverage of the intervals.

    The arrays that its methods take have a row for each of the domains' members.
    """

    engine: DomainTotals
    domains: Domains
    level: float
    interval: Interval = "standard"
    is_design_variable: bool = False  # whether it defines the strata or a calibration

    @property
    def members(self) -> Members:
        return self.domains.members

    def total(self, y: Floats, divisors: Floats | float = 1.0) -> Estimate:
        """Estimate the total of y in each domain, divided by a known number."""
        totals, (variances, method) = self.engine.estimate(y[:, None], None, self.members)
        variances = self._checked(variances, method)
        tied = self._tied_totals(y[:, None], variances)
        variances = self._unknown(variances, tied, "has a few clusters with equal totals")
        scale = np.reshape(divisors, (-1, 1))
        name = "GREG" if self.engine.calibrations else "Horvitz-Thompson"
        return self._interval(totals / scale, variances / scale**2, f"{name}, {method}", y, None)

    def ratio(self, y: Floats, x: Floats | None = None) -> Estimate:
        """Estimate the ratio of the totals of y and x, or without x the mean of y."""
        if x is None and self.interval != "normal" and np.all((y == 0) | (y == 1)):
            return self.shares(y[:, None], None)
        ratios = self._ratios(y[:, None], x)
        if x is None:
            y = y - y[0]
            x = np.ones(len(y))
        return self._interval(ratios.values, ratios.variances, ratios.method, y, x)

    def shares(self, indicators: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        """Estimate the mean of each column of zeros and ones, with Korn-Graubard intervals."""
        shares, variances, fixed, method = self._ratios(indicators)
        counts = np.bincount(self.members.domains)
        lower, upper = korn_graubard(
            shares, variances, self.effective_sizes(), self._freedom, counts, self.level
        )
        unknown = np.isinf(variances)
        lower = np.select([unknown, fixed], [0.0, shares], lower)
        upper = np.select([unknown, fixed], [1.0, shares], upper)
        return self._estimate([shares, np.sqrt(variances), lower, upper], method, columns)

    def quantiles(self, y: Floats, shares: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        """Estimate quantiles. Woodruff's (1952) intervals map those of the CDF through it."""
        domains = self.members.domains
        quantile = WeightedQuantiles(y, self._weights, self.members)
        values = quantile(np.tile(shares, (self.members.size, 1)))
        below = self._ratios(1.0 * (y[:, None] <= values[domains]), check_ties=False)

        # Where the variance vanishes, as at the largest value, a simple sample's stands in.
        sampled = ~self.domains.censuses
        simple = np.outer(sampled / self.effective_sizes(), shares * (1 - shares))
        t = student(self._freedom, self.level)
        margins = t * np.sqrt(np.where(below.variances > 1e-24, below.variances, simple))
        lower = quantile(shares - margins)
        upper = quantile(shares + margins)

        # The sample cannot say how far the population reaches beyond a lone extreme value.
        lone = self.members.sums(1.0 * (y[:, None] == values[domains])) == 1
        unbounded = sampled[:, None] & lone & ((lower == upper) | (shares == 0) | (shares == 1))
        least, greatest = quantile(np.tile([0.0, 1.0], (self.members.size, 1))).T
        lower[np.isinf(margins) | (unbounded & (values == least[:, None]))] = -np.inf
        upper[np.isinf(margins) | (unbounded & (values == greatest[:, None]))] = np.inf
        se = (upper - lower) / (2 * t)
        return self._estimate([values, se, lower, upper], below.method, columns)

    def standard_deviation(self, y: Floats) -> Estimate:
        """Estimate the root of a mean square. To first order, its centre adds no variance."""
        centred = self._centred(y)
        unit = np.abs(centred).max() or 1.0
        terms = (centred[:, None] / unit) ** 2
        squares, variances, _, method = self._ratios(terms)
        squares = np.maximum(squares, 0)

        # Two values of equal weight lie equally far from their mean, whatever the population.
        varies = self.members.any(~np.isclose(terms, squares[self.members.domains], 1e-9, 0)[:, 0])
        is_exact = self.domains.censuses | self.is_design_variable
        equidistant = (~varies & ~is_exact)[:, None] & (squares > 0)
        cause = "has values all equally far from their mean"
        variances = self._unknown(variances, equidistant, cause)
        roots = np.sqrt(squares)
        se = np.sqrt(variances / np.where(squares > 0, 4 * squares, 1))
        margins = student(self._freedom, self.level) * se
        parts = [roots, se, np.maximum(roots - margins, 0), roots + margins]
        return self._estimate([unit * part for part in parts], method, None)

    def effective_sizes(self) -> Floats:
        """Return Kish's (Σw)² / Σw² for each domain."""
        total, squares = self.members.sums(np.column_stack([self._weights, self._weights**2])).T
        return np.asarray(total**2 / squares)

    def design_effects(self, y: Floats) -> Floats:
        """Return the variance of each domain's mean over that from a simple random sample.

        The simple sample is drawn without replacement if the design gives the population's size.
        Weights alone do not, since they may have been scaled.
        """
        w = self._weights
        terms = np.column_stack([np.ones(len(w)), w, w * self._centred(y) ** 2])
        n, size, squares = self.members.sums(terms).T
        constant = squares == 0
        self.domains.report(constant, "has no spread, and so no design effect")
        simple = np.where(constant, np.nan, squares) / size / np.maximum(n - 1, 1)

        structure = self.engine.structure
        if structure.is_finite:
            population = size * structure.population_size() / structure.weights.sum()
            if any(calibration.sets_size for calibration in self.engine.calibrations):
                population = size
            simple *= np.where(population > n, 1 - n / population, 1)
        return np.asarray(self._ratios(y[:, None]).variances[:, 0] / simple)

    @cached_property
    def _weights(self) -> Floats:
        return self.engine.weights[self.members.rows]

    @cached_property
    def _freedom(self) -> Integers:
        return self.engine.freedom(self.members)

    @cached_property
    def _random_units(self) -> Integers:
        return self.engine.random_units[self.members.rows]

    def _centred(self, y: Floats) -> Floats:
        """Return y less its domain's mean. A constant gives exact zeros."""
        domains = self.members.domains
        shifted = y - self.members.example(y)[domains]
        terms = np.column_stack([self._weights * shifted, self._weights])
        total, size = self.members.sums(terms).T
        return np.asarray(shifted - (total / size)[domains])

    def _ratios(self, y: Floats, x: Floats | None = None, check_ties: bool = True) -> Ratios:
        """Estimate the ratio of each column's total to that of x, or without x its mean.

        With `check_ties`, a variance that is zero only by coincidence counts as unknown.
        """
        members = self.members
        is_mean = x is None
        origin = np.zeros((members.size, y.shape[1]))
        if x is None:  # A mean is taken about one of its values, which keeps a constant exact.
            x = np.ones(len(y))
            origin = members.example(y)
        shifted = y - origin[members.domains]
        denominators = members.sums((self._weights * x)[:, None])
        undefined = denominators[:, 0] == 0
        self.domains.report(undefined, "has a denominator of 0")

        ratios, (variances, method) = self.engine.estimate(shifted, x[:, None], members)
        variances = self._checked(variances, method)
        units = self._random_units
        alone = members.is_constant(units) & (members.example(units) >= 0) & ~undefined
        variances = self._unknown(variances, alone[:, None], "has one sampled unit or cluster")

        # The values may vary while the variance vanishes, either by design or by coincidence.
        squares = members.sums((self._weights[:, None] * shifted) ** 2)
        vanishes = is_mean & (squares > 0) & (variances <= _NEGLIGIBLE * squares / self._sizes**2)
        censuses = self.domains.censuses[:, None]
        by_design = self.is_design_variable | (self._freedom[:, None] >= _FEW_DEGREES)
        fixed = censuses | (vanishes & by_design)
        variances = np.where(fixed & vanishes, 0.0, variances)
        if check_ties and (vanishes & ~fixed).any() and not self.engine.calibrations:
            tied = vanishes & ~fixed & self._varies_within_strata(y)
            variances = self._unknown(variances, tied, "has a few clusters with equal means")

        name = "GREG" if self.engine.calibrations else "Hájek"
        variances[undefined] = np.nan
        return Ratios(origin + ratios, variances, fixed, f"{name}, {method}")

    @cached_property
    def _sizes(self) -> Floats:
        """Return each domain's estimated size, of shape (domains, 1)."""
        return self.members.sums(self._weights[:, None])

    def _tied_totals(self, y: Floats, variances: Floats) -> Booleans:
        """Return the totals whose variance is zero only because a few clusters happen to tie.

        Calibration, or weights inversely proportional to y, can make a total exact by design.
        """
        members = self.members
        weights = self._weights[:, None]
        squares = members.sums((weights * y) ** 2)
        may_tie = (self._freedom < _FEW_DEGREES) & ~self.domains.censuses
        tied = may_tie[:, None] & (squares > 0) & (variances <= _NEGLIGIBLE * squares)
        if not tied.any() or self.engine.calibrations:
            return np.zeros_like(tied)

        # The variable is zero outside its domain, so it varies in a stratum that the domain splits.
        structure = self.engine.structure
        pairs, strata, _ = cross(structure.strata[members.rows], members.domains, members.size)
        is_split = np.bincount(pairs) < np.bincount(structure.strata, structure.weights > 0)[strata]
        splits = members.sums(1.0 * (is_split[pairs, None] & (y != 0))) > 0
        varies = splits | self._varies_within_strata(y)
        return np.asarray(tied & varies & ~self._varies_within_strata(weights))

    def _varies_within_strata(self, y: Floats) -> Booleans:
        """Return whether each column of y varies within some stratum of each domain."""
        members = self.members
        strata = self.engine.structure.strata[members.rows]
        pairs, _, domains = cross(strata, members.domains, members.size)
        examples = Members(members.rows, pairs, len(domains)).example(y)
        return members.sums(1.0 * (y != examples[pairs])) > 0

    def _checked(self, variances: Floats, method: str) -> Floats:
        """Return the variances of any estimator, with infinity for those that are unknown."""
        negative = np.isnan(variances)
        if negative.all():
            raise InputError(
                f"The {method} variance is negative for this sample, as it can be. "
                "Use variance='linearization' with probabilities=."
            )
        variances = self._unknown(
            np.maximum(variances, 0),
            negative,
            f"has a negative {method} variance",
            "Use variance='linearization' with probabilities=.",
        )
        only_certain = ~self.members.any(self._random_units >= 0) & ~self.domains.censuses
        return self._unknown(
            variances,
            only_certain[:, None],
            "has no sampled unit but certain ones, and may have others that were not drawn",
        )

    def _unknown(
        self,
        variances: Floats,
        unknown: Booleans,
        cause: str,
        remedy: str = "Merge it with another, or sample more of it.",
    ) -> Floats:
        """Return the variances with infinity where they are `unknown`, and warn of those."""
        if unknown.any():
            warn(
                f"{self.domains.naming(np.asarray(unknown.any(axis=1)))} {cause}, so its standard "
                f"error is unknown, and given as infinite. {remedy}"
            )
        return np.where(unknown, np.inf, variances)

    def _interval(
        self, values: Floats, variances: Floats, method: str, y: Floats, x: Floats | None
    ) -> Estimate:
        """Add intervals to estimates of the total of y, or of its ratio to the total of x."""
        if self.interval == "normal":
            return self._estimate(normal_interval(values, variances, self.level), method, None)
        if self.interval == "standard":
            se = np.sqrt(variances)
            margins = student(self._freedom, self.level) * se
            return self._estimate([values, se, values - margins, values + margins], method, None)
        with gathering_warnings():  # The variance has already given them.
            skew = skew_of(self.engine, y[:, None], None if x is None else x[:, None], self.members)
        parts = adjusted_interval(values, variances, 1.0 * self._freedom[:, None], skew, self.level)
        return self._estimate(parts, f"{method}, adjusted", None)

    def _estimate(
        self, parts: list[Floats], method: str, columns: "pd.Index[Any] | None"
    ) -> Estimate:
        padded = [self.domains.padded(part) for part in parts]
        return tabulate(padded, method, self.level, self.domains.index, columns)
