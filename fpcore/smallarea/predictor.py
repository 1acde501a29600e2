"""Draws of a small-area model as the predictor of a nonsample, which it gathers into cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.estimate import Results
from fpcore.kernels.groups import group_totals
from fpcore.mcmc.summaries import moments, of_draws, of_normals
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.expectations import Expectations, ExpectedSums, Indicator, unit_variances
from fpcore.predictive.predictor import Draw
from fpcore.predictive.response import BoxCox
from fpcore.runtime.parallel import in_order
from fpcore.smallarea.nonsample import Conditional
from fpcore.solvers.latent.model import distinct

T = TypeVar("T")

ENTRIES_PER_BATCH = 2**20
_ENTRIES = 3 * 10**8  # in all the draws that a prediction uses
_LEAST_DRAWS = 400
_REACH = 10  # standard deviations


class Groups(NamedTuple):
    """Units alike in domain, cell and weight, sorted by domain."""

    cells: Integers
    counts: Floats
    weights: Floats
    offsets: Integers

    @property
    def masses(self) -> Floats:
        return self.counts * self.weights

    def totals(self, values: Floats, power: int = 1) -> Floats:
        """Σ count × weight^power × its cell's row of values, by domain."""
        own = values if len(values) == 1 else values[self.cells]
        return group_totals((self.counts * self.weights**power)[:, np.newaxis] * own, self.offsets)

    def cases(self, chances: Floats, rng: np.random.Generator) -> Floats:
        """Draw the number of 1s in each group, from chances of shape (groups, draws).

        A fractional count takes the share of 1s among the nearest whole number of units. Groups of
        less than one unit are laid end to end in their domain, and those that fall in one unit
        share its uniform variable. So the mean is count × chance, the variance is near the
        binomial one, and no draw exceeds the count.
        """
        trials = np.maximum(np.rint(self.counts), 1)[:, np.newaxis]
        cases = rng.binomial(trials.astype(np.int64), chances).astype(float)
        if len(small := np.flatnonzero(self.counts < 1)):
            domains = np.searchsorted(self.offsets, small, "right")
            middles = np.cumsum(self.counts[small]) - self.counts[small] / 2
            starts = (middles - self.counts[small] / 2)[np.searchsorted(domains, domains)]
            units = distinct([domains, np.floor(middles - starts)])[1]
            uniforms = rng.random((units.max() + 1, chances.shape[1]))
            cases[small] = uniforms[units] < chances[small]
        return np.asarray(cases * (self.counts[:, np.newaxis] / trials))

    def totals_variance(self, variances: Floats, binary: bool) -> Floats:
        """Return the variance of each domain's total, from those of a unit of each cell.

        A binary domain of less than one unit varies as that fraction of one unit does, since a
        share cannot vary more.
        """
        totals = self.totals(variances, 2)
        if not binary:
            return totals
        return totals * np.minimum(group_totals(self.counts[:, np.newaxis], self.offsets), 1)

    def expected(self, sums: ExpectedSums, mean: Floats, sd: Floats) -> Floats:
        """(draws, domains, functions), from laws (cells, draws)."""
        count, size = mean.shape[1], len(self.cells)
        distributions = (np.broadcast_to(v, mean.shape)[self.cells].T.ravel() for v in (mean, sd))
        offsets = np.append(np.add.outer(size * np.arange(count), self.offsets[:-1]), size * count)
        mean, sd = distributions
        return sums(mean, sd, np.tile(self.masses, count), offsets).reshape(
            count, len(self.offsets) - 1, -1
        )


@dataclass(frozen=True, eq=False)
class CellPredictor:
    conditional: Callable[[Integers, int | None], Conditional]  # for some draws, and any new seed
    available: int
    cell: Integers  # of each row
    counts: Floats
    binary: bool
    seed: int

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """A binary response's limits come from simulated totals, and all else is exact."""
        means, sds, *totals = self._total_laws(self.groups(weights, domains, size), self.binary)
        if not totals:
            return of_normals(means, sds, level)
        (mean, sd), (_, _, lower, upper) = moments(means, sds), of_draws(totals[0], level)
        return Results(mean, sd, np.minimum(lower, mean), np.maximum(upper, mean))

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        mean, sd = moments(*self._total_laws(self.groups(weights, domains, size), False))
        return mean, sd**2

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        groups, found = self.groups(weights, domains, size), []
        for mean, variance in self._at_random(count, rng, len(groups.cells)):
            found.append(self._realized(groups, mean, variance, rng).T)
        return np.concatenate(found)

    def additive(
        self,
        indicator: Indicator,
        groups: Groups,
        draws: int,
        level: float,
        rng: np.random.Generator,
    ) -> list[Floats]:
        """Each domain's Σ weight × h(y), its standard error and limits: (domains, functions)."""
        first, noise = self._sums_and_noise(indicator, groups)

        def job(draws: slice) -> Floats:
            mean, variance = self._usual(draws)
            return groups.expected(first, mean, np.sqrt(variance))

        means = np.concatenate(list(self._over_draws(job)))
        flat = means.reshape(len(means), -1)
        return [
            part.reshape(noise.shape)
            for part in of_normals(flat, np.broadcast_to(noise.ravel(), flat.shape), level)
        ]

    def additive_draws(
        self, indicator: Indicator, groups: Groups, count: int, rng: np.random.Generator
    ) -> Floats:
        """(count, domains), for one function. Given a draw, the units' sum is taken as normal."""
        first, noise = self._sums_and_noise(indicator, groups)
        distributions = self._at_random(count, rng, len(groups.cells))
        means = np.concatenate(
            [groups.expected(first, mean, np.sqrt(v)) for mean, v in distributions]
        )
        return rng.normal(means, noise)[..., 0]

    def _sums_and_noise(self, indicator: Indicator, groups: Groups) -> tuple[ExpectedSums, Floats]:
        centres, spreads, sds = self._moments
        spread, sd = float(np.median(spreads)), float(np.median(sds))
        first, second = self._prepare(indicator, centres, np.hypot(spreads, sds), sd)
        return first, np.sqrt(
            groups.totals(unit_variances(Expectations(first, second), centres, spread, sd), 2)
        )

    def groups(self, weights: Floats, domains: Integers, size: int) -> Groups:
        rows = np.flatnonzero(self.counts * weights)
        first, member = distinct([domains[rows], self.cell[rows], weights[rows]])
        first, counts = rows[first], np.bincount(member, self.counts[rows]).astype(float)
        offsets = np.searchsorted(domains[first], np.arange(size + 1))
        return Groups(self.cell[first], counts, weights[first], offsets)

    def predictions(self, level: float) -> list[Floats]:
        """Of a new unit in each row, or of its probability."""
        mean, variance = self._few(max(min(2**24 // max(self._work, 1), 4000), 100))
        parts = (
            of_draws(mean.T, level)
            if self.binary
            else of_normals(mean.T, np.sqrt(variance.T), level)
        )
        return [part[self.cell] for part in parts]

    def unit_moments(self, transform: BoxCox | None = None) -> tuple[Floats, Floats]:
        centres, spreads, sds = self._moments
        mean, sd = centres[self.cell], np.hypot(spreads, sds)[self.cell]
        if transform is None:
            return mean, sd
        return transform.data_moments(*self.distributions().moments())[0], transform.data_moments(
            mean, sd
        )[1]

    def distributions(self) -> UnitDistributions:
        """Each row's law keeps its mean and variance, and the shape that a few draws give."""
        count = int(np.clip(2**22 // max(len(self.cell), 1), 1, 32))
        (mean, variance), (centres, spreads, sds) = self._few(count), self._moments
        own_mean, own_sd = moments(mean.T, np.sqrt(variance.T))
        stretch = np.divide(np.hypot(spreads, sds), own_sd, np.ones(len(sds)), where=own_sd > 0)
        mean = centres + stretch * (mean.T - own_mean)
        return UnitDistributions(mean.T[self.cell], (stretch * np.sqrt(variance.T)).T[self.cell])

    def residual_sd(self) -> Floats:
        return self._moments[2][self.cell]

    def sample_distributions(self) -> UnitDistributions:
        raise InputError("Small-area models have no difference estimator. Use fp.Design for one.")

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        for size in batches:
            parts = [
                [
                    np.broadcast_to(v, mean.shape)[self.cell[rows]].T
                    for v in (mean, np.sqrt(variance))
                ]
                for mean, variance in self._at_random(size, rng, len(rows))
            ]
            yield UnitDistributions._make([*map(np.concatenate, zip(*parts, strict=True)), None])

    def simulator(self, neighbors: int) -> Draw:
        sizes, rows = np.maximum(self.counts, 1), np.arange(len(self.cell) + 1)
        groups = Groups(self.cell, sizes, 1 / sizes, rows)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            distributions = self._at_random(count, rng, len(sizes))
            return np.concatenate([self._realized(groups, *law, rng).T for law in distributions])

        return draw

    @cached_property
    def _work(self) -> int:
        return self._usual_of(1).work

    @cached_property
    def _used(self) -> int:
        return min(self.available, max(_ENTRIES // max(self._work, 1), _LEAST_DRAWS))

    @cached_property
    def _usual(self) -> Conditional:
        return self._usual_of(self._used)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """Each cell's mean, the sd of that over the draws, and a unit's sd about it."""
        origin = self._usual(slice(0, 1))[0]

        def job(draws: slice) -> Floats:
            mean, variance = self._usual(draws)
            parts = mean - origin, (mean - origin) ** 2, np.broadcast_to(variance, mean.shape)
            return np.array([part.sum(axis=1) for part in parts])

        first, second, variance = (
            sum(self._over_draws(job), np.zeros((3, len(origin)))) / self._used
        )
        return origin[:, 0] + first, np.sqrt(np.maximum(second - first**2, 0)), np.sqrt(variance)

    def _usual_of(self, count: int) -> Conditional:
        return self.conditional(np.arange(count) * self.available // count, None)

    def _few(self, count: int) -> tuple[Floats, Floats]:
        count = min(count, self.available)
        mean, variance = self._usual_of(count)(slice(0, count))
        return mean, np.broadcast_to(variance, mean.shape)

    def _over_draws(self, job: Callable[[slice], T]) -> Iterator[T]:
        """The batches do not depend on the question, so that answers add up."""
        step = max(ENTRIES_PER_BATCH // max(self._work, len(self.cell), 1), 1)
        self._usual  # noqa: B018  (made once, before the threads)
        return in_order(job, [slice(s, s + step) for s in range(0, self._used, step)], "Predicting")

    def _at_random(
        self, count: int, rng: np.random.Generator, rows: int
    ) -> Iterator[tuple[Floats, Floats]]:
        chosen = np.resize(rng.permutation(self.available), count)
        conditional, step = (
            self.conditional(chosen, int(rng.integers(2**63))),
            max(ENTRIES_PER_BATCH // max(self._work, rows, 1), 1),
        )
        return (conditional(slice(start, start + step)) for start in range(0, count, step))

    def _total_laws(self, groups: Groups, simulated: bool) -> list[Floats]:
        def job(draws: slice) -> list[Floats]:
            mean, variance = self._usual(draws)
            parts = [groups.totals(mean), np.sqrt(groups.totals_variance(variance, self.binary))]
            if simulated:
                rng = np.random.default_rng([self.seed, 1, draws.start])
                parts.append(self._realized(groups, mean, variance, rng))
            return parts

        batches = self._over_draws(job)
        return [np.hstack(parts).T for parts in zip(*batches, strict=True)]

    def _realized(
        self, groups: Groups, mean: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        if not self.binary:
            return rng.normal(groups.totals(mean), np.sqrt(groups.totals(variance, 2)))
        cases = groups.cases(np.minimum(mean[groups.cells], 1), rng)
        return group_totals(groups.weights[:, np.newaxis] * cases, groups.offsets)

    @staticmethod
    def _prepare(
        indicator: Indicator, centres: Floats, widths: Floats, sd: float
    ) -> tuple[ExpectedSums, ExpectedSums]:
        if not sd:  # the model fits exactly

            def exact(power: int) -> ExpectedSums:
                return lambda mean, sd, mass, offsets: group_totals(
                    mass[:, np.newaxis] * indicator.values(mean) ** power, offsets
                )

            return exact(1), exact(2)
        low, high = (centres - _REACH * widths).min(), (centres + _REACH * widths).max()
        return indicator.expectations(float(low), float(high), sd)
