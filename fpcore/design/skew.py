"""The skew of a design-based estimate, from its first-stage units.

With c one less a unit's chance and e its centred value, the variance is Σ c e², the third cumulant
Σ c (2c − 1) e³, and the estimate's covariance with its variance Σ c² e³ (Sugden et al. 2000).
"""

from dataclasses import dataclass, replace

import numpy as np

from fpcore._types import Floats
from fpcore.design.base import Members, Variance, Variances, cross, sums
from fpcore.design.local import Local
from fpcore.design.structure import Stage
from fpcore.design.totals import DomainTotals
from fpcore.intervals import Skew


@dataclass(frozen=True, eq=False)
class Moment:
    """Σ factor × e^power, where e is centred in its stratum. Units outside a domain count as 0."""

    stage: Stage
    power: int
    factors: Floats

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        cells, units, domains = cross(self.stage.units[members.rows], members.domains, members.size)
        pairs, groups, pair_domains = cross(self.stage.groups[units], domains, members.size)
        totals, factors, size = sums(cells, z, len(units)), self.factors[units], len(groups)
        means = sums(pairs, totals, size) / np.bincount(self.stage.groups)[groups, None]
        absent = np.bincount(self.stage.groups, self.factors)[groups] - np.bincount(
            pairs, factors, size
        )
        parts = sums(pairs, factors[:, None] * (totals - means[pairs]) ** self.power, size)
        return Variances(
            sums(pair_domains, parts + absent[:, None] * (-means) ** self.power, members.size), ""
        )


def unbiased(engine: DomainTotals) -> DomainTotals:
    """A neighbourhood's own mean takes up about a quarter of its spread. This gives that back."""
    if not isinstance(engine.variance, Local):
        return engine
    return replace(engine, variance=engine.variance.unbiased(2, _spare(engine.structure.stages[0])))


def skew_of(engine: DomainTotals, y: Floats, x: Floats | None, members: Members) -> Skew:
    stage, y = engine.structure.stages[0], y / (np.abs(y).max() or 1) / engine.weights.mean()

    def moment(power: int, factors: Floats) -> Floats:
        local = isinstance(engine.variance, Local) and engine.variance.unbiased(power, factors)
        variance: Variance = local or Moment(stage, power, factors)
        return replace(engine, variance=variance).estimate(y, x, members)[1].values

    c = _spare(stage)
    cube = np.maximum(moment(2, c), 1e-200) ** 1.5
    return Skew(
        *(np.clip(moment(3, factors) / cube, -1, 1) for factors in (c * (2 * c - 1), c * c))
    )


def _spare(stage: Stage) -> Floats:
    return np.ones(len(stage.groups)) if stage.fractions is None else 1 - stage.fractions
