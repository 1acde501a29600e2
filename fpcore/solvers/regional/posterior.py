"""The posterior draws of θ, and the few of them that stand for all in costly calculations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.mcmc.priors import Prior
from fpcore.mcmc.summaries import slices
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import in_order
from fpcore.solvers.left_out import Clusters, LeftOutErrors, LeftOutMemo
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import REGIONAL, Layout, Theta
from fpcore.solvers.regional.left_out import regional_errors

T = TypeVar("T")

_QUANTILES = 2**14  # This many quantiles represent a prior before they are averaged in slices.
_DRAWS_FOR_MEDIAN = 200  # The point estimate of θ is the median of so many representatives.
_OPERATIONS = 1e11  # A calculation may take about this much arithmetic, which is a few seconds.
_PARALLEL_FROM = 150  # With fewer observations, threads would only take turns at the GIL.


class ThetaDraw(NamedTuple):
    """A draw of θ, which stands for one draw at each of several multiples of its variances."""

    theta: Theta
    scales: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior of θ. Given θ, everything else is normal and is computed exactly."""

    layout: Layout
    draws: dict[str, Floats]  # by parameter, of shape (draws, 1 or m). A fixed θ has one draw.
    scale: Prior | float  # the posterior of a factor that multiplies all variances, or its value
    priors: dict[str, Prior]  # of the parameters that each region has for itself
    seed: int

    def representatives(
        self, count: int, unsampled: dict[str, Floats], regions: int
    ) -> list[ThetaDraw]:
        """Return up to `count` draws that stand for the posterior, for so many regions in all.

        The parameters of unsampled regions are those in `unsampled`, or else come from their prior.
        Those from a prior, and the nuggets, are stratified, so their means are right however few
        the draws.
        """
        available = len(self.draws["nugget"])
        scales = _stratified(self.scale, count)
        count = min(count, available)
        require_memory(
            64 * count * regions,
            f"Holding {count:,} draws of the parameters of {regions:,} regions",
            "Predict fewer regions at a time, or keep fewer draws.",
        )
        rng = np.random.default_rng(self.seed)
        by_nugget = np.argsort(self.draws["nugget"].mean(axis=1), kind="stable")
        midpoints = (2 * np.arange(count) + 1) * available // (2 * count)
        chosen = rng.permutation(by_nugget[midpoints])

        new_regions = regions - self.layout.regions
        values = {}
        for name in REGIONAL:
            of_sampled = self._of_sampled_regions(name, chosen)
            if name in self.priors:
                from_prior = np.tile(_stratified(self.priors[name], count), (new_regions, 1))
                of_unsampled = rng.permuted(from_prior, axis=1).T
            else:
                fixed = unsampled.get(name, of_sampled[:, :1])
                of_unsampled = fixed * np.ones((count, new_regions))
            values[name] = np.column_stack([of_sampled, of_unsampled])
        thetas = (
            Theta(values["nugget"][k], values["partial_sill"][k], values["decay"][k], variance)
            for k, variance in enumerate(self.draws["region_variance"][chosen, 0])
        )
        return [ThetaDraw(theta, scales) for theta in thetas]

    def _of_sampled_regions(self, name: str, chosen: Integers) -> Floats:
        """Return one parameter's values in the chosen draws, of shape (chosen, m)."""
        values = self.draws[name][chosen]
        if name == "nugget" and name in self.priors:
            # Each region's values give way to the means of its posterior's slices, rank for rank.
            ranks = values.argsort(axis=0).argsort(axis=0)
            values = np.take_along_axis(slices(self.draws[name], len(chosen)), ranks, axis=0)
        return np.asarray(values * np.ones(self.layout.regions))

    def draw_scales(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the factor that multiplies all variances, `count` times."""
        if isinstance(self.scale, Prior):
            return self.scale._quantile(rng.random(count))
        return np.full(count, self.scale)

    def left_out(self, clusters: Integers | None) -> LeftOutErrors:
        """Return the errors of predicting from the other units or clusters, at θ's median."""
        return self._left_out_memo.errors(clusters, self._left_out_errors)

    @cached_property
    def _left_out_memo(self) -> LeftOutMemo:
        return LeftOutMemo()

    def _left_out_errors(self, clusters: Clusters | None) -> LeftOutErrors:
        draws = self.representatives(_DRAWS_FOR_MEDIAN, {}, self.layout.regions)
        factor = Factor(self.layout, median_theta(draws))
        errors, variances = regional_errors(factor, clusters or Clusters.singly(self.layout.size))
        return LeftOutErrors(errors, np.median(draws[0].scales) * variances)

    def affordable(self, rows: int, least: int, most: int) -> int:
        """Return for how many draws of θ the sample can be factored, and so many rows kriged."""
        layout = self.layout
        n = layout.size
        # These are rough counts of operations, whose constants allow for the overheads.
        if not layout.has_field:
            operations = 2e3 * (n + rows)
        elif layout.neighbors is None:
            operations = n * (n + 300) * (n + rows)
        else:
            width = layout.graph.shape[1] + 8
            operations = 4 * width**3 * (n + 4 * rows)
        return int(np.clip(_OPERATIONS / operations, least, most))

    def map(self, job: Callable[[Factor], T], draws: list[ThetaDraw]) -> Iterator[T]:
        """Yield the job's result for the sample's factorisation under each draw, in order."""

        def run(draw: ThetaDraw) -> T:
            return job(Factor(self.layout, draw.theta))

        return in_order(run, draws, "Posterior draws", is_parallel(self.layout))

    def mixture(
        self, job: Callable[[Factor], tuple[Floats, Floats]], draws: list[ThetaDraw]
    ) -> tuple[Floats, Floats]:
        """Return the means and sds, of shape (components, k), of a posterior mixture of normals.

        The job returns k means and variances given θ. There is a component for each draw and scale.
        """
        means, variances = zip(*self.map(job, draws), strict=True)
        scales = draws[0].scales
        sds = np.sqrt(np.maximum(variances, 0)[:, np.newaxis] * scales[:, np.newaxis])
        return np.repeat(means, len(scales), axis=0), sds.reshape(len(means) * len(scales), -1)


def _stratified(distribution: Prior | float, count: int) -> Floats:
    """Return `count` equally likely values that stand for a distribution, or one fixed value."""
    if not isinstance(distribution, Prior):
        return np.array([distribution])
    size = max(_QUANTILES, count)
    return slices(distribution._quantile((np.arange(size) + 0.5) / size), count)


def is_parallel(layout: Layout) -> bool:
    """Return whether factoring this sample is enough work to gain from threads."""
    return layout.has_field and layout.size >= _PARALLEL_FROM


def median_theta(draws: list[ThetaDraw]) -> Theta:
    """Return the θ that has each parameter's median over the draws."""
    thetas = [draw.theta for draw in draws]
    return Theta(
        nugget=np.median([theta.nugget for theta in thetas], axis=0),
        partial_sill=np.median([theta.partial_sill for theta in thetas], axis=0),
        decay=np.median([theta.decay for theta in thetas], axis=0),
        region_variance=float(np.median([theta.region_variance for theta in thetas])),
    )
