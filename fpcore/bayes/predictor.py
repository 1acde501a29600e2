"""Predicts a nonsample from the posterior of a model with regions and a spatial field."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.bayes.data import ModelData
from fpcore.bayes.scores import leave_one_out
from fpcore.estimate import Results
from fpcore.mcmc.summaries import moments, of_normals
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.joint import covariance_of_draws, require_joint_memory
from fpcore.predictive.predictor import Draw
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import in_order
from fpcore.solvers.regional.conditional_simulation import Simulator
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Rows, Theta
from fpcore.solvers.regional.posterior import Posterior, ThetaDraw, is_parallel, median_theta
from fpcore.solvers.regional.sums import DecayNodes
from fpcore.solvers.regional.totals import Totals

_HELD_ENTRIES = 2**23  # Work is split so that an array has at most about this many entries.
_SIMULATION_NEIGHBORS = 30

# These are the least and the most draws of θ that stand for the posterior, for each purpose.
_LEAST_FOR_UNITS = 8
_MOST_FOR_UNITS = 200
_LEAST_FOR_SIMULATION = 25
_LEAST_FOR_TOTALS = 400
_MOST_FOR_TOTALS = 1000


class _Job(NamedTuple):
    """The simulations that share one draw of θ: one for each scale, from their own generator."""

    theta: Theta
    scales: Floats
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class RegionalPredictor:
    """The posterior predictive distribution of some rows: a mixture, over θ, of normal ones."""

    data: ModelData
    posterior: Posterior
    rows: Rows
    trend: Floats  # each row's offset plus its least squares trend
    counts: Floats
    unsampled: dict[str, Floats]  # the fixed parameters of the regions without observations
    regions: int  # the number of regions, sampled or not

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's posterior mean total, its sd and its central credible interval."""
        means, sds = self._total_mixture(weights, domains, size)
        return of_normals(means, sds, level)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return the posterior mean and variance of each domain's weighted total."""
        means, sds = self._total_mixture(weights, domains, size)
        mean, sd = moments(means, sds)
        return mean, sd**2

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the posterior covariance of the domains' totals, of shape (size, size)."""
        thetas = self._representatives(self._draws_for_totals)
        require_joint_memory(size, entries_per_domain=len(thetas))
        totals = self._joint_totals(thetas, weights, domains, size)
        means = np.empty((len(thetas), size))
        given_theta = np.zeros((size, size))
        for k, (mean, covariance) in enumerate(self.posterior.map(totals.covariance, thetas)):
            means[k] = mean
            given_theta += covariance
        given_theta *= thetas[0].scales.mean() / len(thetas)
        return np.asarray((given_theta + given_theta.T) / 2 + covariance_of_draws(means))

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return joint posterior draws of the domains' weighted totals, of shape (count, size)."""
        thetas = self._representatives(min(count, self._draws_for_totals))
        totals = self._joint_totals(thetas, weights, domains, size)

        def draw(job: _Job) -> Floats:
            factor = Factor(self._layout, job.theta)
            means, deviations = totals.deviations(factor, len(job.scales), job.rng)
            return np.asarray(means + np.sqrt(job.scales)[:, np.newaxis] * deviations)

        jobs = self._jobs(thetas, count, rng)
        drawn = np.concatenate(list(in_order(draw, jobs, "Drawing", is_parallel(self._layout))))
        return np.asarray(self._trend_totals(weights, domains, size) + rng.permutation(drawn))

    def distributions(self, field_only: bool = False) -> UnitDistributions:
        """Return the distribution of a unit of each row, or of the field there, as a mixture."""
        layout = self._layout
        size = len(self.trend)
        most = int(np.clip(_HELD_ENTRIES // max(size, 1), _LEAST_FOR_UNITS, _MOST_FOR_UNITS))
        thetas = self._representatives(self.posterior.affordable(size, _LEAST_FOR_UNITS, most))
        if layout.neighbors is None:
            chunk_size = max(_HELD_ENTRIES // 2 // layout.size, 1)
        else:
            # A chunk is at least as large as the sample, so that factoring anew costs little.
            chunk_size = max(_HELD_ENTRIES // 2 // (2 * layout.neighbors + 8), layout.size)

        components = len(thetas) * len(thetas[0].scales)
        mean = np.empty((size, components))
        sd = np.empty((size, components))
        for start in range(0, size, chunk_size):
            chunk = slice(start, start + chunk_size)
            rows = self.rows.take(chunk)
            predict = partial(_predict, rows, layout.nearest(rows), field_only)
            chunk_means, chunk_sds = self.posterior.mixture(predict, thetas)
            mean[chunk] = chunk_means.T
            sd[chunk] = chunk_sds.T
        if not field_only:
            mean += self.trend[:, np.newaxis]
        return UnitDistributions(mean, sd)

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about the trend, from the mean variances."""
        thetas = self._representatives(_MOST_FOR_UNITS)
        variances = []
        for theta, _ in thetas:
            partial_sill = theta.partial_sill if self._layout.has_field else 0.0
            variances.append(theta.nugget + partial_sill + theta.region_variance)
        by_region = np.sqrt(np.mean(variances, axis=0) * thetas[0].scales.mean())
        return np.asarray(by_region[self.rows.regions])

    def sample_distributions(self) -> UnitDistributions:
        """Return each observed unit's distribution, as the other observations predict it."""
        errors, sds = leave_one_out(self.posterior)
        error, sd = moments(errors, sds)
        unsort = np.argsort(self.data.order)
        return UnitDistributions(self.data.observations.response - error[unsort], sd[unsort])

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's distribution given the others, at θ's posterior median."""
        order = self.data.order
        errors, variances = self.posterior.left_out(None if clusters is None else clusters[order])
        unsort = np.argsort(order)
        response = self.data.observations.response
        return UnitDistributions(response - errors[unsort], np.sqrt(variances[unsort]))

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw all but the noise, and yield the distributions of `rows` given that, in batches."""
        simulator = self._simulator(rows, _SIMULATION_NEIGHBORS)
        drawn = self._simulate(rows, simulator, sum(batches), rng)
        for batch_size in batches:
            yield _stacked(islice(drawn, batch_size))

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates the mean of each row's units, given the sample."""
        rows = np.arange(len(self.trend))
        root_counts = np.sqrt(np.maximum(self.counts, 1))
        simulator = self._simulator(rows, neighbors)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            drawn = _stacked(self._simulate(rows, simulator, count, rng))
            noise = drawn.sd / root_counts * rng.standard_normal(drawn.mean.shape)
            return rng.permutation(drawn.mean + noise)

        return draw

    @property
    def _layout(self) -> Layout:
        return self.posterior.layout

    @property
    def _draws_for_totals(self) -> int:
        return self.posterior.affordable(0, _LEAST_FOR_TOTALS, _MOST_FOR_TOTALS)

    def _representatives(self, count: int) -> list[ThetaDraw]:
        return self.posterior.representatives(count, self.unsampled, self.regions)

    def _simulator(self, rows: Integers, neighbors: int) -> Simulator:
        any_decay = float(self.posterior.draws["decay"][0, 0])
        return Simulator(self._layout, self.rows.take(rows), neighbors, any_decay)

    def _simulate(
        self, rows: Integers, simulator: Simulator, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """Yield `count` draws of the rows' values without noise, each with the noise's sds.

        Where factoring the sample is costly, several of them share a draw of θ.
        """
        thetas = self._representatives(_MOST_FOR_UNITS)
        affordable = self.posterior.affordable(
            2 * len(rows), _LEAST_FOR_SIMULATION, _MOST_FOR_UNITS
        )
        chosen = rng.choice(len(thetas), min(count, len(thetas), affordable), replace=False)
        batch_size = max(_HELD_ENTRIES // 4 // (len(rows) + self._layout.size), 1)
        for job in self._jobs([thetas[k] for k in chosen], count, rng):
            factor = Factor(self._layout, job.theta)
            nuggets = job.theta.nugget[self.rows.regions[rows]]
            for scales in np.array_split(job.scales, ceil(len(job.scales) / batch_size)):
                for values, scale in zip(simulator(factor, scales, job.rng), scales, strict=True):
                    yield self.trend[rows] + values, np.sqrt(scale * nuggets)

    def _jobs(self, thetas: list[ThetaDraw], count: int, rng: np.random.Generator) -> list[_Job]:
        """Share `count` simulations out among the draws of θ."""
        scales = np.array_split(self.posterior.draw_scales(count, rng), len(thetas))
        seeds = rng.integers(2**63, size=len(thetas))
        return [
            _Job(draw.theta, own_scales, np.random.default_rng(seed))
            for draw, own_scales, seed in zip(thetas, scales, seeds, strict=True)
        ]

    def _total_mixture(
        self, weights: Floats, domains: Integers, size: int
    ) -> tuple[Floats, Floats]:
        """Return the means and sds (components, domains) of the totals' normal mixtures."""
        thetas = self._representatives(self._draws_for_totals)
        components = len(thetas) * len(thetas[0].scales)
        require_memory(
            48 * components * size,
            f"Mixing {components:,} draws of {size:,} domains",
            "Ask for fewer domains.",
        )
        most_domains = _HELD_ENTRIES // 2 // max(self._layout.size, self.regions)
        all_fit = self._most_domains_in_a_block(domains, size) <= most_domains
        batch_size = size if all_fit else max(most_domains, 1)

        rows = np.flatnonzero(self.counts * weights)
        means = np.empty((components, size))
        sds = np.empty((components, size))
        for start in range(0, size, batch_size):
            stop = min(start + batch_size, size)
            in_batch = rows[(domains[rows] >= start) & (domains[rows] < stop)]
            totals = self._totals(thetas, in_batch, weights, domains - start, stop - start)
            mixture = self.posterior.mixture(totals.marginals, thetas)
            means[:, start:stop], sds[:, start:stop] = mixture
        return means + self._trend_totals(weights, domains, size), sds

    def _most_domains_in_a_block(self, domains: Integers, size: int) -> int:
        cells = np.unique(self._layout.block_of(self.rows.regions) * size + domains)
        return int(np.bincount(cells // size).max(initial=1))

    def _joint_totals(
        self, thetas: list[ThetaDraw], weights: Floats, domains: Integers, size: int
    ) -> Totals:
        """Pass over the rows, and keep the covariances between the domains."""
        width = self._most_domains_in_a_block(domains, size)
        bytes_needed = 96 * (self._layout.size + width) * width
        require_memory(bytes_needed, f"Drawing {size:,} domains jointly", "Ask for fewer domains.")
        rows = np.flatnonzero(self.counts * weights)
        return self._totals(thetas, rows, weights, domains, size, joint=True)

    def _totals(
        self,
        thetas: list[ThetaDraw],
        rows: Integers,
        weights: Floats,
        domains: Integers,
        size: int,
        joint: bool = False,
    ) -> Totals:
        """Pass over some of the rows, so that their totals can be found under any of `thetas`."""
        return Totals(
            typical=Factor(self._layout, median_theta(thetas)),
            nodes=DecayNodes(self._layout, np.array([draw.theta.decay for draw in thetas])),
            rows=self.rows.take(rows),
            counts=self.counts[rows],
            weights=weights[rows],
            domains=domains[rows],
            size=size,
            joint=joint,
        )

    def _trend_totals(self, weights: Floats, domains: Integers, size: int) -> Floats:
        return np.bincount(domains, self.counts * weights * self.trend, size).astype(float)


def _predict(
    rows: Rows, nearest: Integers | None, field_only: bool, factor: Factor
) -> tuple[Floats, Floats]:
    """Return the mean and variance of a new unit at each row, or of the field there, given θ."""
    means, variances = factor.predict(rows, nearest, field_only)
    if field_only:
        return means, variances
    return means, variances + factor.theta.nugget[rows.regions]


def _stacked(draws: Iterator[tuple[Floats, Floats]]) -> UnitDistributions:
    """Stack the means and the sds of single draws, into arrays of shape (draws, rows)."""
    means, sds = zip(*draws, strict=True)
    return UnitDistributions(np.array(means), np.array(sds))
