"""Model 2's rule for unobserved units whose weights are unknown (Parker et al., equation 29)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.errors import warn
from fpcore.kernels.groups import group_totals
from fpcore.smallarea.mixed_model import MixedModelDraws
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import Conditional, Plain
from fpcore.smallarea.sample import AreaSample, has_weights
from fpcore.smallarea.terms import Smooth
from fpcore.smallarea.within import area_means, centred
from fpcore.solvers.latent.effects import indicators, spread_over
from fpcore.solvers.latent.model import distinct
from fpcore.tables import labels
from fpcore.tables.table import Table

_WEIGHT_CLASSES = 200

# What a row shares with the sampled units that lend it their weights. The last two pools serve
# unsampled areas. A kind is one combination of the covariates.
_AREA_AND_KIND, _KIND, _AREA, _ALL, _KIND_OF_ANY_AREA, _ANY_AREA = range(6)


class _Donors(NamedTuple):
    """The sampled units that lend weights. A unit appears once for each pool that it is in."""

    of_rows: Integers  # the pool of each unobserved row
    pools: Integers
    weights: Floats
    masses: Floats  # in proportion to the unobserved units that each stands for


@dataclass(frozen=True, eq=False)
class ByWeight:
    """Rows without a weight have those of like sampled units.

    Sampling rates differ between areas, so an area borrows from its own units where that tells
    more, and an unsampled area is like a sampled one chosen at random. The first release
    `pools_areas` instead.
    """

    sample: AreaSample
    smooth: Smooth
    pools_areas: bool = False

    @property
    def is_linear(self) -> bool:
        return not self.sample.binary

    def columns(self, table: Table) -> list[str]:
        return [self.smooth.column] * has_weights(table, self.smooth.column)

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional:
        if self.columns(table) or not len(table):
            return Plain.of(drawn, table, design, chosen, None if len(table) else self.smooth)
        sample = self.sample
        sample.require_expansion_weights()
        areas = labels.extend(sample.data.sample, table, sample.area)[0]
        donors = self._donors(areas, covariates(sample.data.encoding, table, design))
        classes = np.searchsorted(spread_over(sample.weights, _WEIGHT_CLASSES), donors.weights)
        first, member = distinct([donors.pools, classes])
        sizes = np.bincount(member).astype(float)
        typical = np.bincount(member, donors.weights) / sizes
        unobserved = np.maximum(np.bincount(member, donors.masses) / sizes, 1e-9)

        offsets = np.searchsorted(donors.pools[first], np.arange(donors.of_rows.max() + 2))
        lengths = np.diff(offsets)[donors.of_rows]
        ends = np.append(0, np.cumsum(lengths))
        pairs = np.arange(ends[-1]) + np.repeat(offsets[donors.of_rows] - ends[:-1], lengths)
        coordinates = drawn.coordinates(self.smooth, chosen)
        curve = Plain(self.smooth.component.effect.basis(typical), coordinates, None)
        rest = Plain.of(drawn, table, design, chosen, self.smooth)
        if areas.max() >= len(sample.areas) > 1 and not self.pools_areas:
            rest = self._with_unknown_rates(rest, areas, coordinates, drawn)
        return _Mixed(rest, curve, sizes, unobserved, pairs, ends, drawn.seed)

    def _donors(self, areas: Integers, design: Floats) -> _Donors:
        """Return the donors of rows in these areas: for each, the closest pool that has any."""
        sample = self.sample
        n = len(sample.codes)
        observed = covariates(sample.data.encoding, sample.data.sample, sample.data.design)
        both = np.append(sample.codes, areas)
        kinds = distinct([0 * both, *np.vstack([observed, design]).T])[1]
        pools = np.array([distinct([both, kinds])[1], kinds, both, 0 * both, kinds, 0 * both])
        pools += (pools.max() + 1) * np.arange(len(pools))[:, np.newaxis]
        members = pools[:, :n].ravel()
        masses = np.concatenate([*[sample.weights - 1] * 4, *[self._relative_weights] * 2])
        has_donors = (np.bincount(members, masses, pools.max() + 1) > 1e-6)[pools[:, n:]]

        order = np.array([_AREA_AND_KIND, _KIND, _AREA, _ALL])
        logs = np.log(sample.weights)
        if not self.pools_areas and _unexplained(logs, sample.codes) < _unexplained(
            logs, kinds[:n]
        ):
            order = np.array([_AREA_AND_KIND, _AREA, _KIND, _ALL])
        best = order[has_donors[order].argmax(axis=0)]
        if not self.pools_areas:
            anywhere = np.where(has_donors[_KIND_OF_ANY_AREA], _KIND_OF_ANY_AREA, _ANY_AREA)
            best = np.where(areas < len(sample.areas), best, anywhere)
        if (has_donors[_ALL] & ~has_donors[_KIND]).any():
            warn(
                "Some unobserved rows have covariates that no sampled unit has, so their weights "
                "are taken not to depend on those. Give the rows' weights, or drop the covariates."
            )
        of_rows = pools[best, n + np.arange(len(best))]
        used = np.isin(members, of_rows)
        weights = np.tile(sample.weights, len(pools))
        return _Donors(of_rows, members[used], weights[used], masses[used])

    @property
    def _relative_weights(self) -> Floats:
        sample = self.sample
        return np.asarray(sample.weights / area_means(sample.weights, sample.codes)[sample.codes])

    def _with_unknown_rates(
        self, rest: Plain, areas: Integers, coordinates: Floats, drawn: MixedModelDraws
    ) -> Plain:
        """Return the linear predictor with a further effect of each unsampled area.

        That effect is the departure of the curve's mean in the area from its mean in all areas.
        The area effects may offset it, so it is drawn from its regression on them.
        """
        sample = self.sample
        known = len(sample.areas)
        size = areas.max() + 1
        shares = self._relative_weights / np.bincount(sample.codes)[sample.codes]
        basis = sparse.diags_array(shares) @ self.smooth.component.effect.basis(sample.weights)
        curves = indicators(sample.codes, known).T @ basis @ coordinates
        curves -= curves.mean(axis=0)

        start = len(drawn.names)  # the area effects follow the coefficients, sampled ones first
        sampled, unsampled = np.split(rest.coordinates[start : start + size], [known])
        sampled = sampled - sampled.mean(axis=0)
        slopes = np.sum(curves * sampled, axis=0) / np.maximum(np.sum(sampled**2, axis=0), 1e-300)
        slopes = np.clip(slopes, -2, 2)  # effects near 0 would give any slope
        variances = np.var(curves - slopes * sampled, axis=0, ddof=1)
        errors = np.random.default_rng([drawn.seed, 5, 1]).standard_normal(unsampled.shape)
        errors *= np.sqrt(self._share_of_rates * variances)
        errors -= drawn.centred * errors.mean(axis=1, keepdims=True)
        effects = self._share_of_rates * slopes * unsampled + errors
        return replace(
            rest,
            basis=sparse.hstack([rest.basis, indicators(areas, size)[:, known:]], "csr"),
            coordinates=np.vstack([rest.coordinates, effects]),
        )

    @property
    def _share_of_rates(self) -> float:
        """Return the share of the log weights' variance between areas that is not due to chance."""
        areas = self.sample.codes
        logs = np.log(self.sample.weights)
        if len(logs) == len(self.sample.areas):
            return 1.0
        between = np.sum((area_means(logs, areas)[areas] - logs.mean()) ** 2)
        chance = (len(self.sample.areas) - 1) * _unexplained(logs, areas)
        return float(1 - chance / between) if between > chance else 0.0


def _unexplained(values: Floats, codes: Integers) -> float:
    """Return the variance within groups, or the whole variance if each group is one value."""
    groups = distinct([codes])[1]
    freedom = len(values) - groups.max() - 1
    return float(np.sum(centred(values, groups) ** 2) / freedom if freedom else values.var())


@dataclass(frozen=True, eq=False)
class _Mixed:
    """The sample's shares of an area's weights are Dirichlet, and each leaves w − 1 unobserved."""

    rest: Plain
    curve: Plain
    sizes: Floats
    unobserved: Floats
    pairs: Integers  # the weight classes of each cell in turn
    ends: Integers
    seed: int

    @property
    def work(self) -> int:
        return len(self.pairs) + len(self.sizes)

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        eta, rng = self.rest.eta(draws), np.random.default_rng([self.seed, draws.start])
        shares = rng.standard_gamma(self.sizes[:, np.newaxis], (len(self.sizes), eta.shape[1]))
        shares = (shares * self.unobserved[:, np.newaxis])[self.pairs]
        eta = np.repeat(eta, np.diff(self.ends), axis=0) + self.curve.eta(draws)[self.pairs]
        means, variances = self.rest.law(eta, draws)
        total = group_totals(shares, self.ends)
        mean = group_totals(shares * means, self.ends) / total
        if self.rest.variances is None:
            return mean, mean * (1 - mean)
        gaps = means - np.repeat(mean, np.diff(self.ends), axis=0)
        return mean, variances + group_totals(shares * gaps**2, self.ends) / total
