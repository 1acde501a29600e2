"""Draws of θ, and the few of them that stand for all in work that is dear."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from fpcore._types import Floats
from fpcore.mcmc.priors import Prior
from fpcore.mcmc.summaries import slices
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import in_order
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Theta

T = TypeVar("T")

REGIONAL = "nugget", "partial_sill", "decay"
_QUANTILES = 2**14
_WORK = 1e11  # arithmetic operations
_PARALLEL_FROM = 150  # observations under a field: below, threads only take turns at the GIL


class Member(NamedTuple):
    theta: Theta
    scales: Floats  # it stands for a draw at each of these multiples of its variances


@dataclass(frozen=True, eq=False)
class Posterior:
    layout: Layout
    draws: dict[str, Floats]  # of θ: (draws, 1 or sampled regions). One draw if θ is fixed.
    scale: Prior | float  # the law of a common factor of the variances
    priors: dict[str, Prior]  # of the parameters that each region has for itself
    seed: int

    def members(self, count: int, unsampled: dict[str, Floats], regions: int) -> list[Member]:
        """About `count` draws, for so many regions.

        Parameters of unsampled regions are those given, or else come from their prior. These, and
        nuggets, are stratified: however few the members, their means are right.
        """
        total, sampled = len(self.draws["nugget"]), self.layout.regions
        scales = self._stratified(self.scale, count)
        count, rng = min(count, total), np.random.default_rng(self.seed)
        require_memory(
            64 * count * regions,
            f"Holding {count:,} draws of the parameters of {regions:,} regions",
            "Predict fewer regions at a time, or keep fewer draws.",
        )
        ranked, columns = np.argsort(self.draws["nugget"].mean(axis=1), kind="stable"), []
        chosen = rng.permutation(ranked[(2 * np.arange(count) + 1) * total // (2 * count)])
        for name in REGIONAL:
            values = self.draws[name][chosen]
            if name == "nugget" and name in self.priors:
                ranks = values.argsort(axis=0).argsort(axis=0)
                values = np.take_along_axis(slices(self.draws[name], count), ranks, 0)
            if name in self.priors:
                others = np.tile(self._stratified(self.priors[name], count), (regions - sampled, 1))
                others = rng.permuted(others, axis=1).T
            else:
                others = unsampled.get(name, values[:, :1]) * np.ones((count, regions - sampled))
            columns.append(np.column_stack([values * np.ones(sampled), others]))
        rows = zip(*columns, self.draws["region_variance"][chosen, 0], strict=True)
        return [Member(Theta(*row), scales) for row in rows]

    def draw_scales(self, count: int, rng: np.random.Generator) -> Floats:
        if isinstance(self.scale, Prior):
            return self.scale._quantile(rng.random(count))
        return np.full(count, self.scale)

    def affordable(self, rows: int, least: int, most: int) -> int:
        """How many members can each factor the sample and krige so many rows in a few seconds."""
        layout, n = self.layout, len(self.layout.residuals)
        if layout.shape is None:
            work = 2e3 * (n + rows)
        elif layout.neighbors is None:
            work = n * (n + 300) * (n + rows)
        else:
            width = layout.graph.shape[1] + 8
            work = 4 * width**3 * (n + 4 * rows)
        return int(np.clip(_WORK / work, least, most))

    def map(self, job: Callable[[Factor], T], members: list[Member]) -> Iterator[T]:
        def run(member: Member) -> T:
            return job(Factor(self.layout, member.theta))

        return in_order(run, members, "Posterior draws", is_parallel(self.layout))

    def distributions(
        self, job: Callable[[Factor], tuple[Floats, Floats]], members: list[Member]
    ) -> tuple[Floats, Floats]:
        """From each member's means and variances, the means and sds of a normal mixture."""
        means, variances = zip(*self.map(job, members), strict=True)
        scales = members[0].scales
        sds = np.sqrt(np.maximum(variances, 0)[:, np.newaxis] * scales[:, np.newaxis])
        return np.repeat(means, len(scales), axis=0), sds.reshape(len(means) * len(scales), -1)

    @staticmethod
    def _stratified(law: Prior | float, count: int) -> Floats:
        if not isinstance(law, Prior):
            return np.array([law])
        size = max(_QUANTILES, count)
        return slices(law._quantile((np.arange(size) + 0.5) / size), count)


def is_parallel(layout: Layout) -> bool:
    return layout.shape is not None and len(layout.residuals) >= _PARALLEL_FROM


def typical(members: list[Member]) -> Theta:
    nugget, sill, decay, variance = (
        np.median(values, axis=0) for values in zip(*(m.theta for m in members), strict=True)
    )
    return Theta(nugget, sill, decay, float(variance))
