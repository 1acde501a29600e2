"""Predictions of a nonsample from draws of a small-area model.

Rows with the same predictive distribution share a cell, so the work grows with the number of cells
and not with the number of units. Given a draw, units are independent.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.estimate import Results
from fpcore.mcmc.summaries import moments, of_draws, of_normals
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.expectations import (
    ExpectedSums,
    Indicator,
    expectations_for,
    unit_variances,
)
from fpcore.predictive.joint import covariance_of_draws, require_joint_memory
from fpcore.predictive.predictor import Draw
from fpcore.predictive.response import Response
from fpcore.predictive.unit_groups import UnitGroups
from fpcore.runtime.parallel import in_order
from fpcore.smallarea.left_out import LeftOutUnits
from fpcore.smallarea.nonsample import CellDistributions
from fpcore.solvers.latent.model import distinct

T = TypeVar("T")

ENTRIES_PER_BATCH = 2**20
# An entry is one number in an array of cells by draws. An estimate uses as many of the fit's draws
# as fill this many entries, but no fewer than _LEAST_DRAWS if the fit has them.
_ENTRIES_PER_ESTIMATE = 3 * 10**8
_LEAST_DRAWS = 400
# `predictions` holds all its draws at once, so it uses fewer.
_ENTRIES_PER_PREDICTION = 2**24
_DRAWS_PER_PREDICTION = 100, 4000  # These are the fewest and the most.
# A row's predictive distribution mixes its distributions under a few draws. These two limits bound
# the rows times the draws, and the draws alone.
_ENTRIES_IN_MIXTURES = 2**22
_MOST_COMPONENTS = 32


class CellMoments(NamedTuple):
    """The predictive moments of a unit of each cell, on the model's scale."""

    mean: Floats
    mean_sd: Floats  # the uncertainty of the cell's mean
    unit_sd: Floats  # the spread of a unit about that mean

    @property
    def sd(self) -> Floats:
        """The whole predictive standard deviation."""
        return np.hypot(self.mean_sd, self.unit_sd)


class _TotalsByDraw(NamedTuple):
    """The distribution of each domain's total under each draw, of shape (draws, domains)."""

    means: Floats
    sds: Floats
    simulated: Floats  # one total from each of those distributions, or empty


@dataclass(frozen=True, eq=False)
class CellPredictor:
    """The posterior predictor of a nonsample's rows. It is a `Predictor` that `HasPosterior`.

    `cell_distributions(chosen, seed)` gives the cells' distributions under the chosen draws. With
    no seed it always gives the same ones, for estimates. With a seed it draws anew whatever the
    fit's draws lack, for simulation.
    """

    cell_distributions: Callable[[Integers, int | None], CellDistributions]
    draw_count: int  # the number of draws that the fit has
    cell: Integers  # (rows,): the cell that each row belongs to
    counts: Floats  # the number of units that each row stands for
    response_model: Response
    seed: int
    left_out: LeftOutUnits | None = field(default=None, kw_only=True)
    # If the model allows for the weights, this predicts the rows as it does left-out observations.
    assisting: "CellPredictor | None" = field(default=None, kw_only=True)

    def groups(self, weights: Floats, domains: Integers, size: int) -> UnitGroups:
        """Gather rows that share a domain, a cell and a weight, unless count × weight is 0."""
        rows = np.flatnonzero(self.counts * weights)
        first, group = distinct([domains[rows], self.cell[rows], weights[rows]])
        first = rows[first]
        return UnitGroups(
            cells=self.cell[first],
            counts=np.bincount(group, self.counts[rows]).astype(float),
            weights=weights[first],
            offsets=np.searchsorted(domains[first], np.arange(size + 1)),
        )

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each domain's weighted total."""
        by_draw = self._totals_by_draw(self.groups(weights, domains, size), simulate=False)
        mean, sd = moments(by_draw.means, by_draw.sds)
        return mean, sd**2

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the posterior covariance of the domains' totals, of shape (size, size)."""
        require_joint_memory(size, entries_per_domain=self._draws_used)
        by_draw = self._totals_by_draw(self.groups(weights, domains, size), simulate=False)
        noise = np.mean(by_draw.sds**2, axis=0)
        return np.asarray(covariance_of_draws(by_draw.means) + np.diag(noise))

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's posterior mean total, its sd and a credible interval.

        A normal response's total is a mixture of normals. Any other takes its limits from
        simulated totals, though its mean and sd are still exact given the draws.
        """
        groups = self.groups(weights, domains, size)
        if self.response_model.is_normal:
            by_draw = self._totals_by_draw(groups, simulate=False)
            return of_normals(by_draw.means, by_draw.sds, level)
        by_draw = self._totals_by_draw(groups, simulate=True)
        mean, sd = moments(by_draw.means, by_draw.sds)
        limits = of_draws(by_draw.simulated, level)
        return Results(mean, sd, np.minimum(limits.lower, mean), np.maximum(limits.upper, mean))

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        return self._draw_totals(self.groups(weights, domains, size), count, rng)

    def indicator_totals(
        self,
        indicator: Indicator,
        groups: UnitGroups,
        replicates: int,
        level: float,
        rng: np.random.Generator,
    ) -> Results:
        """Estimate each domain's Σ weight × h(y), in arrays of shape (domains, functions).

        Given a draw, the sum is taken as normal. Only a bootstrap needs `replicates` and `rng`.
        """
        expected_sums, noise_sds = self._sums_and_noise(indicator, groups)

        def expected_totals(draws: slice) -> Floats:
            mean, variance = self._for_estimates.moments(draws)
            return groups.expected_totals(expected_sums, mean, np.sqrt(variance))

        means = np.concatenate(list(self._over_batches(expected_totals)))
        means = means.reshape(len(means), -1)
        results = of_normals(means, np.broadcast_to(noise_sds.ravel(), means.shape), level)
        return Results._make(part.reshape(noise_sds.shape) for part in results)

    def indicator_draws(
        self, indicator: Indicator, groups: UnitGroups, count: int, rng: np.random.Generator
    ) -> Floats:
        """Draw each domain's Σ weight × h(y) for one function h, of shape (count, domains)."""
        expected_sums, noise_sds = self._sums_and_noise(indicator, groups)
        means = [
            groups.expected_totals(expected_sums, mean, np.sqrt(variance))
            for mean, variance in self._random_batches(count, rng, len(groups.cells))
        ]
        return rng.normal(np.concatenate(means), noise_sds)[..., 0]

    def predictions(self, level: float) -> Results:
        """Predict a new unit of each row on the model's scale, or its mean if it is not normal."""
        affordable = _ENTRIES_PER_PREDICTION // max(self._entries_per_draw, 1)
        mean, sd = self._some_draws(int(np.clip(affordable, *_DRAWS_PER_PREDICTION)))
        if self.response_model.is_normal:
            by_cell = of_normals(mean, sd, level)
        else:
            by_cell = of_draws(mean, level)
        return Results._make(part[self.cell] for part in by_cell)

    def data_moments(self) -> tuple[Floats, Floats]:
        """Return the predictive mean and sd of a unit of each row, on the data's scale."""
        by_cell = self._cell_moments
        mean, sd = self.response_model.data_moments(by_cell.mean[self.cell], by_cell.sd[self.cell])
        if self.response_model.is_transformed:
            # The best predictor takes the parameters as known, and the means must add up to its
            # totals. So only the sd allows for their errors.
            mean = self.response_model.data_moments(*self.distributions().moments())[0]
        return mean, sd

    def distributions(self) -> UnitDistributions:
        """Return each row's distribution as a mixture of a few draws.

        The mixture is shifted and stretched to the mean and variance that all the draws give.
        """
        components = np.clip(_ENTRIES_IN_MIXTURES // max(len(self.cell), 1), 1, _MOST_COMPONENTS)
        means, sds = self._some_draws(int(components))
        mixture_mean, mixture_sd = moments(means, sds)
        target = self._cell_moments
        stretch = np.divide(target.sd, mixture_sd, np.ones(len(mixture_sd)), where=mixture_sd > 0)
        means = target.mean + stretch * (means - mixture_mean)
        return UnitDistributions(means.T[self.cell], (stretch * sds).T[self.cell])

    def residual_sd(self) -> Floats:
        return self._cell_moments.unit_sd[self.cell]

    def sample_distributions(self) -> UnitDistributions:
        raise InputError("Small-area models have no difference estimator. Use fp.Design for one.")

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution on the model's scale, given the others."""
        assert self.left_out is not None
        return self.left_out.distributions(clusters)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        cells = self.cell[rows]
        for count in batches:
            means = []
            sds = []
            for mean, variance in self._random_batches(count, rng, len(rows)):
                means.append(mean[cells].T)
                sds.append(np.broadcast_to(np.sqrt(variance), mean.shape)[cells].T)
            yield UnitDistributions(np.concatenate(means), np.concatenate(sds))

    def simulator(self, neighbors: int) -> Draw:
        # Each row is a domain of its own, weighted so that its total is the mean of its units.
        sizes = np.maximum(self.counts, 1)
        groups = UnitGroups(self.cell, sizes, 1 / sizes, np.arange(len(self.cell) + 1))
        return lambda count, rng: self._draw_totals(groups, count, rng)

    def _draw_totals(self, groups: UnitGroups, count: int, rng: np.random.Generator) -> Floats:
        """Draw the domains' totals on the model's scale, of shape (count, domains)."""
        totals = [
            self.response_model.draw_totals(groups, mean, variance, rng).T
            for mean, variance in self._random_batches(count, rng, len(groups.cells))
        ]
        return np.concatenate(totals)

    def _totals_by_draw(self, groups: UnitGroups, simulate: bool) -> _TotalsByDraw:
        """Return the totals' mean and sd under each draw, and if asked a simulated value too."""

        def of_batch(draws: slice) -> tuple[Floats, Floats, Floats]:
            mean, variance = self._for_estimates.moments(draws)
            sds = np.sqrt(self.response_model.total_variances(groups, variance))
            simulated: Floats = np.empty((0, 0))
            if simulate:
                # Each batch has its own seed, so that the threads' order does not matter.
                rng = np.random.default_rng([self.seed, 1, draws.start])
                simulated = self.response_model.draw_totals(groups, mean, variance, rng)
            return groups.totals(mean), sds, simulated

        means, sds, simulated = zip(*self._over_batches(of_batch), strict=True)
        return _TotalsByDraw(np.hstack(means).T, np.hstack(sds).T, np.hstack(simulated).T)

    def _sums_and_noise(
        self, indicator: Indicator, groups: UnitGroups
    ) -> tuple[ExpectedSums, Floats]:
        """Return the expected sums of h, and the sd of each domain's Σ weight × h(y) given a draw.

        That sd is averaged over the draws, and has shape (domains, functions).
        """
        cells = self._cell_moments
        mean_sd = float(np.median(cells.mean_sd))
        unit_sd = float(np.median(cells.unit_sd))
        expectations = expectations_for(indicator, cells.mean, cells.sd, unit_sd)
        variances = unit_variances(expectations, cells.mean, mean_sd, unit_sd)
        return expectations.first, np.sqrt(groups.totals(variances, power=2))

    @cached_property
    def _cell_moments(self) -> CellMoments:
        """The predictive moments of a unit of each cell, over the draws that estimates share."""
        # Sums about the first draw's means lose no digits when the spread is small.
        origin = self._for_estimates.moments(slice(0, 1))[0]

        def sums_of_batch(draws: slice) -> Floats:
            mean, variance = self._for_estimates.moments(draws)
            deviations = mean - origin
            parts = deviations, deviations**2, np.broadcast_to(variance, mean.shape)
            return np.array([part.sum(axis=1) for part in parts])

        sums = sum(self._over_batches(sums_of_batch), np.zeros((3, len(origin))))
        first, second, variance = sums / self._draws_used
        return CellMoments(
            mean=origin[:, 0] + first,
            mean_sd=np.sqrt(np.maximum(second - first**2, 0)),
            unit_sd=np.sqrt(variance),
        )

    @cached_property
    def _entries_per_draw(self) -> int:
        """How many numbers it takes to compute the cells' distributions under one draw."""
        return self._thinned_to(1).entries_per_draw

    @cached_property
    def _draws_used(self) -> int:
        """The number of draws that an estimate averages over."""
        affordable = _ENTRIES_PER_ESTIMATE // max(self._entries_per_draw, 1)
        return min(self.draw_count, max(affordable, _LEAST_DRAWS))

    @cached_property
    def _for_estimates(self) -> CellDistributions:
        """The cells' distributions under the draws that every estimate shares."""
        return self._thinned_to(self._draws_used)

    def _thinned_to(self, count: int) -> CellDistributions:
        """Return the cells' distributions under so many evenly spaced draws."""
        return self.cell_distributions(np.arange(count) * self.draw_count // count, None)

    def _some_draws(self, count: int) -> tuple[Floats, Floats]:
        """Return the means and sds under at most so many draws, each of shape (draws, cells)."""
        count = min(count, self.draw_count)
        mean, variance = self._thinned_to(count).moments(slice(0, count))
        return mean.T, np.broadcast_to(np.sqrt(variance), mean.shape).T

    def _batches(self, count: int, rows: int) -> list[slice]:
        """Split so many draws into batches, for a caller that holds `rows` entries for each."""
        step = max(ENTRIES_PER_BATCH // max(self._entries_per_draw, rows, 1), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _over_batches(self, job: Callable[[slice], T]) -> Iterator[T]:
        """Run a job on each batch of the shared draws, in threads, and yield the results in order.

        The batches do not depend on the question, so that answers by different domains add up.
        """
        self._for_estimates  # noqa: B018  (This caches it before the threads could each build it.)
        return in_order(job, self._batches(self._draws_used, len(self.cell)), "Predicting")

    def _random_batches(
        self, count: int, rng: np.random.Generator, rows: int
    ) -> Iterator[tuple[Floats, Floats]]:
        """Choose `count` draws at random, and yield the cells' means and variances in batches."""
        chosen = np.resize(rng.permutation(self.draw_count), count)
        distributions = self.cell_distributions(chosen, int(rng.integers(2**63)))
        return map(distributions.moments, self._batches(count, rows))
