"""What an adjusted interval needs of a design: the estimate's skew, and an unbiased variance.

Let e be a first-stage unit's centred total, and c one minus its inclusion probability. The
estimate's variance is Σ c e², its third cumulant is Σ c (2c − 1) e³, and its covariance with the
estimated variance is Σ c² e³ (Sugden, Smith and Jones 2000).
"""

from dataclasses import dataclass, replace

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Members, Variance, Variances
from fpcore.design.local import LocalVariance
from fpcore.design.structure import Stage
from fpcore.design.totals import DomainTotals
from fpcore.intervals import Skew
from fpcore.kernels.surveys import group_moments, group_sums

LEAST_VARIANCE = 1e-200  # This stands in for a variance of zero. Its power 1.5 is still positive.


@dataclass(frozen=True, eq=False)
class StratifiedMoment:
    """The sum of factor × e^power over first-stage units, where e is centred in its stratum.

    It has the interface of a variance, so that ratios and calibration are linearized for it too.
    """

    stage: Stage
    power: int
    factors: Floats  # one for each unit

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the sum for each domain. A unit outside the domain has a total of zero."""
        cells, pairs, strata, pair_domains = self.stage.divided(members)
        totals = cells.sums(z)
        pair_count = len(strata)
        means = group_sums(pairs, totals, pair_count) / self.stage.unit_counts[strata, None]

        factors = self.factors[cells.groups]
        inside = group_moments(pairs, totals, pair_count, factors, self.power, centres=means)

        stratum_factors = np.bincount(self.stage.groups, self.factors)[strata]
        outside_factors = stratum_factors - np.bincount(pairs, factors, pair_count)
        outside = outside_factors[:, None] * (-means) ** self.power
        return Variances(group_sums(pair_domains, inside + outside, members.domain_count), "")


def with_unbiased_variance(design: DomainTotals) -> DomainTotals:
    """Return the design with the bias of its local variance removed, if it has that variance.

    The bias arises because a neighbourhood's own mean takes up about a quarter of its spread.
    """
    if not isinstance(design.variance, LocalVariance):
        return design
    corrections = _corrections(design.structure.stages[0])
    return replace(design, variance=design.variance.unbiased(power=2, factors=corrections))


def skew_of(design: DomainTotals, y: Floats, x: Floats | None, members: Members) -> Skew:
    """Return the skew of each domain's total of y, or of its ratio to the total of x.

    y and x have the shape (members, 1).
    """
    stage = design.structure.stages[0]
    # Skew has no units, and this scale keeps the cubes from overflowing.
    y = y / (np.abs(y).max(initial=0) or 1) / design.weights.mean()

    def moment(power: int, factors: Floats) -> Floats:
        method: Variance
        if isinstance(design.variance, LocalVariance):
            method = design.variance.unbiased(power, factors)
        else:
            method = StratifiedMoment(stage, power, factors)
        return replace(design, variance=method).totals_or_ratios(y, x, members).variances

    c = _corrections(stage)
    se_cubed = np.maximum(moment(2, c), LEAST_VARIANCE) ** 1.5
    third_cumulant = moment(3, c * (2 * c - 1)) / se_cubed
    covariance = moment(3, c * c) / se_cubed
    return Skew(np.clip(third_cumulant, -1, 1), np.clip(covariance, -1, 1))


def _corrections(stage: Stage) -> Floats:
    """Return each unit's finite population correction, which is 1 with replacement."""
    return np.ones(len(stage.groups)) if stage.fractions is None else 1 - stage.fractions
