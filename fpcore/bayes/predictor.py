"""A posterior as the predictor of a nonsample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import ceil

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.bayes.data import Setup
from fpcore.bayes.scores import held_out
from fpcore.estimate import Results
from fpcore.mcmc.summaries import moments, of_normals
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import in_order
from fpcore.solvers.regional.conditional_simulation import Simulator
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Rows
from fpcore.solvers.regional.posterior import Member, Posterior, is_parallel, typical
from fpcore.solvers.regional.sums import Nodes
from fpcore.solvers.regional.totals import Totals

_HELD = 2**23  # entries: of unit laws, or of a batch of domains at one decay
_MOST_FOR_UNITS = 200
_LEAST_FOR_UNITS = 8


@dataclass(frozen=True, eq=False)
class RegionalPredictor:
    setup: Setup
    posterior: Posterior
    rows: Rows
    trend: Floats
    counts: Floats
    unsampled: dict[str, Floats]  # fixed parameters of the regions without observations
    regions: int

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        return of_normals(*self._total_laws(weights, domains, size), level)

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        mean, sd = moments(*self._total_laws(weights, domains, size))
        return mean, sd**2

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        members = self._members(min(count, self._for_totals))
        width = self._width(domains, size)
        need = 8 * 12 * (len(self.setup.order) + width) * width
        require_memory(need, f"Drawing {size:,} domains jointly", "Ask for fewer domains.")
        totals = self._totals(
            members, np.flatnonzero(self.counts * weights), weights, domains, size, True
        )

        def draw(job: tuple[Member, Floats, np.random.Generator]) -> Floats:
            member, scales, own = job
            factor = Factor(self.posterior.layout, member.theta)
            means, deviations = totals.deviations(factor, len(scales), own)
            return np.asarray(means + np.sqrt(scales)[:, np.newaxis] * deviations)

        jobs = self._shares(members, count, rng)
        drawn = np.concatenate(
            list(in_order(draw, jobs, "Drawing", is_parallel(self.posterior.layout)))
        )
        return np.asarray(self._trends(weights, domains, size) + rng.permutation(drawn))

    def distributions(self, field_only: bool = False) -> UnitDistributions:
        """With a column for each of a few posterior draws."""
        layout, size = self.posterior.layout, len(self.trend)
        most = np.clip(_HELD // max(size, 1), _LEAST_FOR_UNITS, _MOST_FOR_UNITS)
        members = self._members(self.posterior.affordable(size, _LEAST_FOR_UNITS, most))
        width = len(layout.residuals) if layout.neighbors is None else 2 * layout.neighbors + 8
        step = max(_HELD // 2 // width, 1)
        if layout.neighbors is not None:  # so that factoring anew for each chunk costs little
            step = max(step, len(layout.residuals))
        mean, sd = np.empty((2, size, len(members) * len(members[0].scales)))
        for start in range(0, size, step):
            chunk = slice(start, start + step)
            rows = self.rows.take(chunk)
            job = partial(_predict, rows, layout.nearest(rows), field_only)
            mean[chunk], sd[chunk] = (part.T for part in self.posterior.distributions(job, members))
        mean += self.trend[:, np.newaxis] * (not field_only)
        return UnitDistributions(mean, sd)

    def residual_sd(self) -> Floats:
        members, has_field = self._members(_MOST_FOR_UNITS), self.posterior.layout.shape is not None
        variances = [t.nugget + has_field * t.partial_sill + t.region_variance for t, _ in members]
        return np.asarray(np.sqrt(np.mean(variances, axis=0) * members[0].scales.mean()))[
            self.rows.regions
        ]

    def sample_distributions(self) -> UnitDistributions:
        errors, sd = moments(*held_out(self.posterior))
        restore = np.argsort(self.setup.order)
        return UnitDistributions(self.setup.data.response - errors[restore], sd[restore])

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        drawn = self._drawn(rows, self._simulator(rows, 30), sum(batches), rng)
        for size in batches:
            yield UnitDistributions(*map(np.array, zip(*islice(drawn, size), strict=True)))

    def simulator(self, neighbors: int) -> Draw:
        rows, sizes = np.arange(len(self.trend)), np.sqrt(np.maximum(self.counts, 1))
        simulator = self._simulator(rows, neighbors)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            mean, sd = map(np.array, zip(*self._drawn(rows, simulator, count, rng), strict=True))
            return rng.permutation(mean + sd / sizes * rng.standard_normal(mean.shape))

        return draw

    @property
    def _for_totals(self) -> int:
        return self.posterior.affordable(0, 400, 1000)

    def _members(self, count: int) -> list[Member]:
        return self.posterior.members(count, self.unsampled, self.regions)

    def _simulator(self, rows: Integers, neighbors: int) -> Simulator:
        decay = float(self.posterior.draws["decay"][0, 0])
        return Simulator(self.posterior.layout, self.rows.take(rows), neighbors, decay)

    def _drawn(
        self, rows: Integers, simulator: Simulator, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Floats, Floats]]:
        """Scenarios, one by one. Where factoring is dear, several share a draw of θ."""
        members = self._members(_MOST_FOR_UNITS)
        size = min(count, len(members), self.posterior.affordable(2 * len(rows), 25, 200))
        chosen = [members[k] for k in rng.choice(len(members), size, replace=False)]
        step = max(_HELD // 4 // (len(rows) + len(self.setup.order)), 1)
        for (theta, _), scales, own in self._shares(chosen, count, rng):
            factor, noise = (
                Factor(self.posterior.layout, theta),
                theta.nugget[self.rows.regions[rows]],
            )
            for part in np.array_split(scales, ceil(len(scales) / step)):
                for values, scale in zip(simulator(factor, part, own), part, strict=True):
                    yield self.trend[rows] + values, np.sqrt(scale * noise)

    def _shares(
        self, members: list[Member], count: int, rng: np.random.Generator
    ) -> list[tuple[Member, Floats, np.random.Generator]]:
        """`count` draws of the scale, shared out among the members, with a stream for each."""
        scales = np.array_split(self.posterior.draw_scales(count, rng), len(members))
        streams = map(np.random.default_rng, rng.integers(2**63, size=len(members)))
        return list(zip(members, scales, streams, strict=True))

    def _total_laws(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        members, rows = self._members(self._for_totals), np.flatnonzero(self.counts * weights)
        count = len(members) * len(members[0].scales)
        require_memory(
            48 * count * size,
            f"Mixing {count:,} draws of {size:,} domains",
            "Ask for fewer domains.",
        )
        fits = _HELD // 2 // max(len(self.setup.order), self.regions)
        step = size if self._width(domains, size) <= fits else max(fits, 1)
        parts = []
        for start in range(0, size, step):
            batch = rows[(domains[rows] >= start) & (domains[rows] < start + step)]
            totals = self._totals(members, batch, weights, domains - start, min(step, size - start))
            parts.append(self.posterior.distributions(totals.marginals, members))
        means, sds = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        return means + self._trends(weights, domains, size), sds

    def _width(self, domains: Integers, size: int) -> int:
        """The most domains that one block has."""
        cells = np.unique(self.posterior.layout.block_of(self.rows.regions) * size + domains)
        return int(np.bincount(cells // size).max(initial=1))

    def _totals(
        self,
        members: list[Member],
        rows: Integers,
        weights: Floats,
        domains: Integers,
        size: int,
        joint: bool = False,
    ) -> Totals:
        layout = self.posterior.layout
        nodes = Nodes(layout, np.array([member.theta.decay for member in members]))
        units = self.rows.take(rows), self.counts[rows], weights[rows], domains[rows]
        return Totals(Factor(layout, typical(members)), nodes, *units, size, joint)

    def _trends(self, weights: Floats, domains: Integers, size: int) -> Floats:
        return np.bincount(domains, self.counts * weights * self.trend, size).astype(float)


def _predict(
    rows: Rows, nearest: Integers | None, field_only: bool, factor: Factor
) -> tuple[Floats, Floats]:
    means, variances = factor.predict(rows, nearest, field_only)
    return means, variances + factor.theta.nugget[rows.regions] * (not field_only)
