"""Totals and ratios whose variances are checked against what the sample can show.

A variance formula can give zero where the error is far from zero, as it does for the mean of one
cluster. Such a variance is unknown. It becomes infinite, and there is a warning.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import Members
from fpcore.design.domains import SampleDomains
from fpcore.design.totals import DomainEstimates, DomainTotals
from fpcore.errors import InputError, warn
from fpcore.kernels.surveys import Crossing, cross_classify, group_moments

# A variance below this share of its terms' sum of squares is zero but for rounding.
_NEGLIGIBLE = 1e-20
# With fewer degrees of freedom than this, a variance can be zero by coincidence.
_FEW_DEGREES = 10
# Leaving out this share of a variance makes the standard error about a tenth too small.
_NOTABLE_SHARE = 0.2


class Ratios(NamedTuple):
    """Estimated ratios. Each array has the shape (domains, columns)."""

    values: Floats
    variances: Floats  # infinite where the sample cannot show the error
    is_fixed: Booleans  # whether the design leaves the ratio no room to vary
    method: str


@dataclass(frozen=True, eq=False)
class CheckedTotals:
    """Totals and ratios for given domains, with an infinite variance wherever it is unknown.

    The arrays that the methods take have a row for each of the domains' members. What does not
    depend on them is found once.
    """

    design: DomainTotals
    domains: SampleDomains
    is_design_variable: bool  # whether the variable defines the strata or a calibration

    @property
    def members(self) -> Members:
        """The rows that lie in some domain."""
        return self.domains.members

    @cached_property
    def weights(self) -> Floats:
        """Each member's weight, after any calibration."""
        return self.members.take(self.design.weights)

    @cached_property
    def sizes(self) -> Floats:
        """The sum of each domain's weights."""
        return self.members.sums(self.weights[:, None])[:, 0]

    @cached_property
    def squared_weights(self) -> Floats:
        """The sum of each domain's squared weights."""
        return self.members.sums(self._weight_squares[:, None])[:, 0]

    @cached_property
    def degrees_of_freedom(self) -> Integers:
        """Each domain's degrees of freedom."""
        return self.design.degrees_of_freedom(self.members)

    def totals(self, y: Floats) -> DomainEstimates:
        """Estimate each domain's total of y, which has the shape (members, columns)."""
        totals, variances, method = self.design.totals(y, self.members)
        variances = self._checked(variances, method)
        is_tied = self._tied_totals(y, variances)
        variances = self.mark_unknown(variances, is_tied, "has a few clusters with equal totals")
        variances = self._checked_after_calibration(variances)
        name = "GREG" if self.design.calibrations else "Horvitz-Thompson"
        return DomainEstimates(totals, variances, f"{name}, {method}")

    def means(self, y: Floats, check_ties: bool = True) -> Ratios:
        """Estimate each domain's mean of y, which has the shape (members, columns).

        With `check_ties`, a variance that is zero only by coincidence counts as unknown.
        """
        members = self.members
        # A mean is taken about one of its values, which keeps a constant exact.
        origin = members.example(y)
        shifted = members.less_example(y)
        means, variances, is_fixed, method = self._ratios(shifted, members.ones, self.sizes)

        # The values may vary while the variance vanishes, either by design or by coincidence.
        squares = self._weighted_squares(shifted)
        vanishes = (squares > 0) & (variances <= _NEGLIGIBLE * squares / self.sizes[:, None] ** 2)
        if not vanishes.any():
            return Ratios(origin + means, variances, is_fixed, method)
        by_design = self.is_design_variable | (self.degrees_of_freedom[:, None] >= _FEW_DEGREES)
        is_fixed = is_fixed | (vanishes & by_design)
        variances = np.where(is_fixed & vanishes, 0.0, variances)

        may_be_tied = vanishes & ~is_fixed
        if check_ties and may_be_tied.any() and not self.design.calibrations:
            is_tied = may_be_tied & self._varies_within_strata(y)
            variances = self.mark_unknown(variances, is_tied, "has a few clusters with equal means")
        return Ratios(origin + means, variances, is_fixed, method)

    def ratios(self, y: Floats, x: Floats) -> Ratios:
        """Estimate the ratio of each domain's total of y to its total of x.

        y has the shape (members, columns), and x (members,).
        """
        x = x[:, None]
        return self._ratios(y, x, self.members.sums(x, self.weights)[:, 0])

    def warn_of_equal_values(self, y: Floats, variances: Floats) -> None:
        """Warn of small domains whose variance is zero because their few values are all equal.

        A variable that is constant within every domain is taken to describe the domains.
        """
        has_no_variance = variances[:, 0] == 0
        if not has_no_variance.any() or self.is_design_variable:
            return
        is_constant = self.members.is_constant(y)
        is_small = (self.degrees_of_freedom < _FEW_DEGREES) & ~self.domains.is_census
        is_doubtful = has_no_variance & is_constant & is_small
        if is_doubtful.any() and not is_constant.all():
            warn(
                f"{self.domains.naming(is_doubtful)} has a standard error of 0 only because its "
                "few sampled values are equal. Its other units may differ. Merge it with another, "
                "or sample more of it."
            )

    def mark_unknown(
        self,
        variances: Floats,
        is_unknown: Booleans,
        cause: str,
        remedy: str = "Merge it with another, or sample more of it.",
    ) -> Floats:
        """Return the variances with infinity where they are unknown, and warn of those."""
        if not is_unknown.any():
            return variances
        subject = self.domains.naming(np.asarray(is_unknown.any(axis=1)))
        warn(
            f"{subject} {cause}, so its standard error is unknown, and given as infinite. {remedy}"
        )
        return np.where(is_unknown, np.inf, variances)

    @cached_property
    def _random_units(self) -> Integers:
        """Each member's sampling unit, which is negative if it was not drawn at random."""
        return self.members.take(self.design.random_units)

    @cached_property
    def _has_one_unit(self) -> Booleans:
        """Whether all of each domain's members lie in one unit that was drawn at random."""
        units = self._random_units
        return np.asarray(self.members.is_constant(units) & (self.members.example(units) >= 0))

    @cached_property
    def _has_only_certain(self) -> Booleans:
        """Whether each domain lacks a unit that was drawn at random, and yet is no census."""
        return ~self.members.any(self._random_units >= 0) & ~self.domains.is_census

    @cached_property
    def _weight_squares(self) -> Floats:
        return self.weights**2

    @cached_property
    def _exact_fits(self) -> tuple[Booleans, Floats]:
        """Whether a calibration fits all of each domain exactly, and what share of it.

        That is a share of the squared weights, to which the variance is roughly proportional.
        """
        is_fitted = self.members.take(self.design.is_fitted_exactly)
        fitted_squares = self._weighted_squares(is_fitted[:, None].astype(float))[:, 0]
        return ~self.members.any(~is_fitted), fitted_squares / self.squared_weights

    def _weighted_squares(self, y: Floats) -> Floats:
        """Return Σ (w y)² for each domain and column."""
        members = self.members
        return group_moments(members.domains, y, members.domain_count, self._weight_squares, 2)

    def _ratios(self, y: Floats, x: Floats, denominators: Floats) -> Ratios:
        """Estimate the ratios to x (members, 1), whose totals are the `denominators`."""
        is_undefined = denominators == 0
        self.domains.report(is_undefined, "has a denominator of 0")

        ratios, variances, method = self.design.ratios(y, x, self.members)
        variances = self._checked(variances, method)
        has_one_unit = self._has_one_unit & ~is_undefined
        variances = self.mark_unknown(
            variances, has_one_unit[:, None], "has one sampled unit or cluster"
        )
        variances[is_undefined] = np.nan
        variances = self._checked_after_calibration(variances)

        is_fixed = self.domains.is_census[:, None].repeat(y.shape[1], axis=1)
        name = "GREG" if self.design.calibrations else "Hájek"
        return Ratios(ratios, variances, is_fixed, f"{name}, {method}")

    def _checked(self, variances: Floats, method: str) -> Floats:
        """Return the variances after the checks that apply to totals and ratios alike."""
        remedy = "Use variance='linearization' with probabilities=."
        is_negative = np.isnan(variances)
        if is_negative.all():
            raise InputError(
                f"The {method} variance is negative for this sample, as it can be. {remedy}"
            )
        variances = self.mark_unknown(
            np.maximum(variances, 0), is_negative, f"has a negative {method} variance", remedy
        )
        return self.mark_unknown(
            variances,
            self._has_only_certain[:, None],
            "has no sampled unit but certain ones, and may have others that were not drawn",
        )

    def _checked_after_calibration(self, variances: Floats) -> Floats:
        """Return the variances after allowing for units that a calibration fits exactly.

        Such a unit, as the only one of a poststratum, has a residual of zero whatever its error.
        """
        if not self.design.calibrations or self.is_design_variable:
            return variances
        has_no_residual = self._exact_fits[0][:, None]
        omitted_shares = self._exact_fits[1][:, None]
        is_reported = np.isfinite(variances)
        remedy = "Merge poststrata, or calibrate to fewer terms."
        is_understated = is_reported & ~has_no_residual & (omitted_shares > _NOTABLE_SHARE)
        if is_understated.any():
            warn(
                f"{self.domains.naming(np.asarray(is_understated.any(axis=1)))} has much of its "
                "weight on units that the calibration fits exactly, such as the only one of a "
                f"poststratum. Its standard error leaves out their error. {remedy}"
            )
        cause = "has only units that the calibration fits exactly"
        return self.mark_unknown(variances, is_reported & has_no_residual, cause, remedy)

    def _tied_totals(self, y: Floats, variances: Floats) -> Booleans:
        """Return the totals whose variance is zero only because a few clusters happen to tie.

        Calibration, or weights inversely proportional to y, can make a total exact by design.
        """
        may_tie = (self.degrees_of_freedom < _FEW_DEGREES) & ~self.domains.is_census
        if not may_tie.any() or self.design.calibrations:
            return np.zeros(variances.shape, dtype=bool)
        squares = self._weighted_squares(y)
        is_tied = may_tie[:, None] & (squares > 0) & (variances <= _NEGLIGIBLE * squares)
        if not is_tied.any():
            return np.asarray(is_tied)

        # The variable is zero outside its domain, so it varies in a stratum that the domain splits.
        members = self.members
        structure = self.design.structure
        pairs, strata, _ = self._by_stratum()
        stratum_counts = np.bincount(structure.strata, structure.weights > 0)
        is_split = np.bincount(pairs) < stratum_counts[strata]
        splits_a_stratum = members.sums(1.0 * (is_split[pairs, None] & (y != 0))) > 0
        varies = splits_a_stratum | self._varies_within_strata(y)
        return np.asarray(is_tied & varies & ~self._varies_within_strata(self.weights[:, None]))

    def _varies_within_strata(self, y: Floats) -> Booleans:
        """Return whether each column of y varies within some stratum of each domain."""
        members = self.members
        pairs, _, pair_domains = self._by_stratum()
        examples = Members(members.rows, pairs, len(pair_domains)).example(y)
        return members.sums(1.0 * (y != examples[pairs])) > 0

    def _by_stratum(self) -> Crossing:
        """Return the pairs of a stratum and a domain that occur."""
        members = self.members
        structure = self.design.structure
        strata = members.take(structure.strata)
        stratum_count = len(structure.stratum_names)
        return cross_classify(strata, stratum_count, members.domains, members.domain_count)
