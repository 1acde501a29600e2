"""The rule of `WeightRegression` for unobserved units whose weights are unknown.

It follows equation 29 of Parker, Janicki and Holan (2019). Like sampled units, the donors, lend
their weights, and each donor stands for w − 1 unobserved units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.errors import warn
from fpcore.kernels.groups import group_totals
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.model_matrix import covariates
from fpcore.smallarea.nonsample import CellDistributions, FittedDistributions, NonsampleRule
from fpcore.smallarea.sample import AreaSample, has_weights
from fpcore.smallarea.terms import WeightTerm
from fpcore.smallarea.within import area_means, centred
from fpcore.solvers.latent.effects import indicators, spread_over
from fpcore.solvers.latent.model import distinct
from fpcore.tables.table import Table

_WEIGHT_CLASSES = 200  # Donors with nearly equal weights are merged into at most so many classes.

# What a row shares with the sampled units that lend it their weights. The last two pools serve
# unsampled areas. A kind is one combination of the covariates.
_AREA_AND_KIND, _KIND, _AREA, _ALL, _KIND_OF_ANY_AREA, _ANY_AREA = range(6)


class _Donors(NamedTuple):
    """The sampled units that lend weights. A unit appears once for each pool that it is in."""

    of_rows: Integers  # the pool of each unobserved row
    pools: Integers
    weights: Floats
    masses: Floats  # in proportion to the unobserved units that each stands for


class _WeightClasses(NamedTuple):
    """The donors of each pool, merged into classes of nearly equal weight."""

    weights: Floats  # the mean weight of each class
    sizes: Floats  # its number of donors
    masses: Floats  # their mean mass
    of_cells: Integers  # the classes of the first cell's pool, then those of the second, and so on
    offsets: Integers  # where each cell's classes start in `of_cells`, and where the last end


@dataclass(frozen=True, eq=False)
class ByWeight(NonsampleRule):
    """Rows without a weight have those of like sampled units.

    Sampling rates differ between areas, so an area borrows from its own units where that tells
    more, and an unsampled area is like a sampled one chosen at random. The first release
    `pools_areas` instead.
    """

    sample: AreaSample
    term: WeightTerm
    pools_areas: bool = False

    def possible_columns(self) -> list[str]:
        return [self.term.column]

    def columns(self, table: Table) -> list[str]:
        return [self.term.column] if has_weights(table, self.term.column) else []

    def limitation(self, nonsample: Table) -> str | None:
        # A mixture of Bernoulli distributions is still one, but a mixture of normals is not normal.
        if self.sample.response_model.is_normal and not self.columns(nonsample):
            return "Without the unobserved units' weights, there are totals and means only."
        return None

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        if self.columns(cells):
            return FittedDistributions.of(drawn, cells, design, chosen)
        rest = FittedDistributions.of(drawn, cells, design, chosen, without=self.term)
        if not len(cells):
            return rest
        sample = self.sample
        sample.require_expansion_weights()
        areas = sample.area_codes(cells)[0]
        donors = self._donors(areas, covariates(sample.data.encoding, cells, design))
        classes = _weight_classes(donors, sample.weights)

        coordinates = drawn.coordinates_of(self.term, chosen)
        has_unsampled_areas = areas.max() >= len(sample.areas)
        if has_unsampled_areas and len(sample.areas) > 1 and not self.pools_areas:
            rest = rest.plus(self._effects_of_unknown_rates(rest.eta, areas, coordinates, drawn))
        curve = LinearDraws(self.term.basis(classes.weights), coordinates)
        return _MixedOverWeights(rest, curve, classes, drawn.seed)

    def _donors(self, areas: Integers, design: Floats) -> _Donors:
        """Return the donors of rows in these areas: for each, the closest pool that has any."""
        sample = self.sample
        n = len(sample.codes)
        # Each of these arrays has an entry for every observation, and then for every row.
        observed = covariates(sample.data.encoding, sample.data.sample, sample.data.design)
        all_areas = np.append(sample.codes, areas)
        everyone = np.zeros_like(all_areas)
        kinds = distinct([everyone, *np.vstack([observed, design]).T])[1]
        areas_and_kinds = distinct([all_areas, kinds])[1]

        # There is one row for each way of pooling, and no two rows share a pool's number.
        pools = np.array([areas_and_kinds, kinds, all_areas, everyone, kinds, everyone])
        pools += (pools.max() + 1) * np.arange(len(pools))[:, np.newaxis]
        members = pools[:, :n].ravel()
        masses = np.empty((len(pools), n))
        masses[:_KIND_OF_ANY_AREA] = sample.weights - 1
        masses[_KIND_OF_ANY_AREA:] = self._relative_weights
        pool_masses = np.bincount(members, masses.ravel(), pools.max() + 1)
        has_donors = (pool_masses > 1e-6)[pools[:, n:]]

        preferences = self._preferences(kinds[:n])
        best = preferences[has_donors[preferences].argmax(axis=0)]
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
        return _Donors(of_rows, members[used], weights[used], masses.ravel()[used])

    def _preferences(self, kinds: Integers) -> Integers:
        """Return the ways of pooling for a sampled area, best first, given the sample's kinds."""
        log_weights = np.log(self.sample.weights)
        within_areas = _variance_within(log_weights, self.sample.codes)
        if not self.pools_areas and within_areas < _variance_within(log_weights, kinds):
            return np.array([_AREA_AND_KIND, _AREA, _KIND, _ALL])
        return np.array([_AREA_AND_KIND, _KIND, _AREA, _ALL])

    @property
    def _relative_weights(self) -> Floats:
        """Each observation's weight over the mean weight of its area."""
        sample = self.sample
        return np.asarray(sample.weights / area_means(sample.weights, sample.codes)[sample.codes])

    def _effects_of_unknown_rates(
        self, eta: LinearDraws, areas: Integers, coordinates: Floats, drawn: MixedModelDraws
    ) -> LinearDraws:
        """Return a further effect of each unsampled area, whose sampling rate is unknown.

        That effect is the departure of the curve's mean in the area from its mean in all areas.
        The area effects may offset it, so it is drawn from its regression on them.
        """
        sample = self.sample
        known = len(sample.areas)
        size = areas.max() + 1
        shares = self._relative_weights / np.bincount(sample.codes)[sample.codes]
        basis = sparse.diags_array(shares) @ self.term.basis(sample.weights)
        curves = indicators(sample.codes, known).T @ basis @ coordinates
        curves -= curves.mean(axis=0)

        start = len(drawn.names)  # The area effects follow the coefficients, sampled ones first.
        sampled, unsampled = np.split(eta.coordinates[start : start + size], [known])
        sampled = sampled - sampled.mean(axis=0)
        slopes = np.sum(curves * sampled, axis=0) / np.maximum(np.sum(sampled**2, axis=0), 1e-300)
        slopes = np.clip(slopes, -2, 2)  # Effects near 0 would give any slope.
        variances = np.var(curves - slopes * sampled, axis=0, ddof=1)
        errors = np.random.default_rng([drawn.seed, 5, 1]).standard_normal(unsampled.shape)
        errors *= np.sqrt(self._share_of_rates * variances)
        effects = self._share_of_rates * slopes * unsampled + drawn.centre(errors)
        return LinearDraws(indicators(areas, size)[:, known:], effects)

    @property
    def _share_of_rates(self) -> float:
        """The share of the log weights' variance between areas that is not due to chance."""
        areas = self.sample.codes
        log_weights = np.log(self.sample.weights)
        if len(log_weights) == len(self.sample.areas):
            return 1.0
        between = np.sum((area_means(log_weights, areas)[areas] - log_weights.mean()) ** 2)
        by_chance = (len(self.sample.areas) - 1) * _variance_within(log_weights, areas)
        return float(1 - by_chance / between) if between > by_chance else 0.0


def _variance_within(values: Floats, codes: Integers) -> float:
    """Return the variance within groups, or the whole variance if each group is one value."""
    groups = distinct([codes])[1]
    degrees_of_freedom = len(values) - groups.max() - 1
    return float(
        np.sum(centred(values, groups) ** 2) / degrees_of_freedom
        if degrees_of_freedom
        else values.var()
    )


def _weight_classes(donors: _Donors, sample_weights: Floats) -> _WeightClasses:
    """Merge each pool's donors into classes, and list the classes that each cell draws on."""
    intervals = np.searchsorted(spread_over(sample_weights, _WEIGHT_CLASSES), donors.weights)
    first, member = distinct([donors.pools, intervals])
    sizes = np.bincount(member).astype(float)

    pool_starts = np.searchsorted(donors.pools[first], np.arange(donors.of_rows.max() + 2))
    lengths = np.diff(pool_starts)[donors.of_rows]
    offsets = np.append(0, np.cumsum(lengths))
    jumps = np.repeat(pool_starts[donors.of_rows] - offsets[:-1], lengths)
    return _WeightClasses(
        weights=np.bincount(member, donors.weights) / sizes,
        sizes=sizes,
        masses=np.maximum(np.bincount(member, donors.masses) / sizes, 1e-9),
        of_cells=np.arange(offsets[-1]) + jumps,
        offsets=offsets,
    )


@dataclass(frozen=True, eq=False)
class _MixedOverWeights:
    """Each cell's distribution, as a mixture over the weight classes of its donors.

    The classes' shares of the sample are Dirichlet. Their shares of the nonsample are those times
    their masses.
    """

    rest: FittedDistributions  # the cells' distributions without the function of the weight
    curve: LinearDraws  # that function at the weight of each class
    classes: _WeightClasses
    seed: int

    @property
    def entries_per_draw(self) -> int:
        return len(self.classes.of_cells) + len(self.classes.sizes)

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        classes = self.classes
        lengths = np.diff(classes.offsets)
        eta = self.rest.eta.at(draws)
        # Gamma variables are Dirichlet once they are divided by their total.
        rng = np.random.default_rng([self.seed, draws.start])
        shape = len(classes.sizes), eta.shape[1]
        gammas = rng.standard_gamma(classes.sizes[:, np.newaxis], shape)
        shares = (gammas * classes.masses[:, np.newaxis])[classes.of_cells]
        totals = group_totals(shares, classes.offsets)

        eta = np.repeat(eta, lengths, axis=0) + self.curve.at(draws)[classes.of_cells]
        class_means, unit_variance = self.rest.moments_at(eta, draws)
        mean = group_totals(shares * class_means, classes.offsets) / totals
        response_model = self.rest.response_model
        if not response_model.is_normal:
            return mean, response_model.variance_function(mean)
        deviations = class_means - np.repeat(mean, lengths, axis=0)
        between_classes = group_totals(shares * deviations**2, classes.offsets) / totals
        return mean, unit_variance + between_classes
