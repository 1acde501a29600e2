"""Covariances drawn from their posterior under a weak prior, by importance resampling.

The likelihood is REML's. The prior is uniform in the nugget's share of the variance and in the
other coordinates of the chart, over ranges from a third of the sample's spacing to twice its
extent. Proposals come from the prior, and from a normal law around the estimate.
"""

from contextlib import suppress
from math import log

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.fisher_scoring import derivatives
from fpcore.solvers.kriging.likelihood import Criterion, Evaluation
from fpcore.solvers.kriging.parameterization import Parameterization

_PROPOSALS_PER_DRAW = 8
_FROM_PRIOR = 0.3  # of the proposals
_WIDENING = 1.3  # of the normal law


def plausible(
    criterion: Criterion,
    chart: Parameterization,
    estimate: Covariance,
    count: int,
    rng: np.random.Generator,
) -> list[Evaluation]:
    centre = chart.locate(estimate)
    information = (
        derivatives(criterion, chart, centre, criterion(chart.covariance(centre), chart.free))[1]
        / 2
    )
    prior = _Prior(chart, centre, information)
    curvatures, axes = np.linalg.eigh(information + np.diag(12 / prior.sides**2))
    spreads = _WIDENING / np.sqrt(np.maximum(curvatures, 1 / prior.sides.max() ** 2))

    total = _PROPOSALS_PER_DRAW * count
    wide = round(_FROM_PRIOR * total)
    near = centre + (spreads * rng.standard_normal((total - wide, len(centre)))) @ axes.T
    points = np.concatenate([near, prior.draw(wide, rng)])
    points = points[np.all((prior.lower <= points) & (points <= prior.upper), axis=1)]
    points = points[np.argsort(points @ axes[:, 0])]  # which stratifies the resampling
    scores = (points - centre) @ axes / spreads
    normal = np.exp(-0.5 * np.sum(scores**2, axis=1)) / np.prod(np.sqrt(2 * np.pi) * spreads)
    odds = 1 / (wide + (total - wide) * normal / prior.density(points))

    found: list[tuple[Evaluation, float]] = []
    for point, weight in progress(list(zip(points, odds, strict=True)), "Covariances"):
        with suppress(SingularError):
            evaluation = criterion(chart.covariance(point))
            found.append((evaluation, log(weight) - evaluation.value / 2))
    if not found:
        raise SingularError
    logs = np.array([weight for _, weight in found])
    heights = np.cumsum(np.exp(logs - logs.max()))
    chosen = np.searchsorted(heights, heights[-1] * (np.arange(count) + rng.random()) / count)
    return [found[i][0] for i in rng.permutation(chosen)]


class _Prior:
    def __init__(self, chart: Parameterization, centre: Floats, information: Floats) -> None:
        self._chart = chart
        reach = 8 / np.sqrt(np.maximum(np.diagonal(information), 1.0))
        self.lower = chart.lower.copy()
        self.upper = np.where(np.isfinite(chart.upper), chart.upper, centre + reach)
        if "range" in chart.names:
            k = chart.names.index("range")
            self.lower[k] = min(-1.0, centre[k] - 0.5)
            self.upper[k] = max(chart.widest, centre[k] + 0.5)
        self.sides = self.upper - self.lower

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        points = rng.uniform(self.lower, self.upper, (count, len(self.sides)))
        if "share" in self._chart.names:  # it comes first
            fraction, gain = points[:, 0], self._gains(points)
            points[:, 0] = fraction * gain / (fraction * gain + 1 - fraction)
        return points

    def density(self, points: Floats) -> Floats:
        flat = np.full(len(points), 1 / np.prod(self.sides))
        if "share" not in self._chart.names:
            return flat
        share, gain = points[:, 0], self._gains(points)
        return np.asarray(flat * gain / (share + gain * (1 - share)) ** 2)

    def _gains(self, points: Floats) -> Floats:
        at = (dict(zip(self._chart.names, point, strict=True)) for point in points.tolist())
        return np.array([self._chart.sill_per_signal(x.get("range")) for x in at])
