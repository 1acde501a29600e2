"""Covariances drawn from their posterior under a weak prior, by importance resampling.

The likelihood is REML's. The prior is uniform in the nugget's fraction of the variance and in the
other coordinates of the parameterization, over ranges from a third of the sample's spacing to twice
its extent. Proposals come from a mixture of the prior and a normal distribution around the
estimate.
"""

from contextlib import suppress
from math import log

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.likelihood import Evaluation
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import Parameterization

_PROPOSALS_PER_DRAW = 8
_FROM_PRIOR = 0.3  # This share of the proposals comes from the prior, which bounds the weights.
_WIDENING = 1.3  # The normal proposal is this much wider than the information suggests.
_UNIFORM_PRECISION = 12  # A uniform distribution of width 1 has variance 1/12.
_STANDARD_ERRORS = 8  # The prior of an unbounded variance ends this far above its estimate.


def draw_covariances(
    objective: Objective,
    estimate: Covariance,
    count: int,
    rng: np.random.Generator,
) -> list[Evaluation]:
    """Return the criterion at `count` covariances from the posterior, in random order.

    This raises SingularError if no proposal's covariance matrix can be factored.
    """
    proposals = Proposals(objective, estimate)
    k = len(objective.parameterization.names)
    from_normal, from_prior = proposals.shares_of(_PROPOSALS_PER_DRAW * count)
    normals = rng.standard_normal((from_normal, k))
    points, prior_ratios = proposals.at(normals, rng.random((from_prior, k)))

    evaluations = []
    log_weights = []
    for point, ratio in progress(list(zip(points, prior_ratios, strict=True)), "Covariances"):
        with suppress(SingularError):
            evaluation = objective.evaluation(point)
            evaluations.append(evaluation)
            log_weights.append(log(ratio) - evaluation.value / 2)
    if not evaluations:
        raise SingularError
    chosen = _systematic_resample(np.array(log_weights), count, rng)
    return [evaluations[i] for i in rng.permutation(chosen)]


class Proposals:
    """The mixture of the prior and a normal distribution around the estimate."""

    def __init__(self, objective: Objective, estimate: Covariance) -> None:
        parameterization = objective.parameterization
        centre = parameterization.coordinates(estimate)
        information = objective.quadratic(centre).hessian / 2
        self._centre = centre
        self._prior = _Prior(parameterization, centre, information)
        widths = self._prior.widths
        precisions, self._axes = np.linalg.eigh(
            information + np.diag(_UNIFORM_PRECISION / widths**2)
        )
        self._sd = _WIDENING / np.sqrt(np.maximum(precisions, 1 / widths.max() ** 2))

    @staticmethod
    def shares_of(count: int) -> tuple[int, int]:
        """Return how many of `count` proposals are from the normal, and how many from the prior."""
        from_prior = round(_FROM_PRIOR * count)
        return count - from_prior, from_prior

    def at(self, normals: Floats, uniforms: Floats) -> tuple[Floats, Floats]:
        """Turn rows of standard normal and uniform numbers into proposals that the prior allows.

        With them come the ratios of the prior's density to the proposals', up to a constant.
        """
        prior = self._prior
        sd = self._sd
        normal_points = self._centre + (sd * normals) @ self._axes.T
        points = np.concatenate([normal_points, prior.at(uniforms)])
        points = points[np.all((prior.lower <= points) & (points <= prior.upper), axis=1)]
        # Sorting along the least certain axis stratifies the systematic resampling.
        points = points[np.argsort(points @ self._axes[:, 0])]

        scores = (points - self._centre) @ self._axes / sd
        density = np.exp(-0.5 * np.sum(scores**2, axis=1)) / np.prod(np.sqrt(2 * np.pi) * sd)
        return points, 1 / (len(uniforms) + len(normals) * density / prior.density(points))


def _systematic_resample(log_weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """Return `count` positions, drawn systematically with probabilities proportional to weights."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    thresholds = cumulative[-1] * (np.arange(count) + rng.random()) / count
    return np.asarray(np.searchsorted(cumulative, thresholds))


class _Prior:
    """The prior of the coordinates, on a box that always holds the estimate `centre`.

    It is uniform in the nugget's fraction of the sill, and in each coordinate other than `share`.
    That coordinate comes first if it is free.
    """

    def __init__(
        self, parameterization: Parameterization, centre: Floats, information: Floats
    ) -> None:
        self._parameterization = parameterization
        margin = _STANDARD_ERRORS / np.sqrt(np.maximum(np.diagonal(information), 1.0))
        is_bounded = np.isfinite(parameterization.upper)
        self.lower = parameterization.lower.copy()
        self.upper = np.where(is_bounded, parameterization.upper, centre + margin)
        if "range" in parameterization.names:
            k = parameterization.names.index("range")
            self.lower[k] = min(-1.0, centre[k] - 0.5)
            self.upper[k] = max(parameterization.longest_log_range, centre[k] + 0.5)
        self.widths = self.upper - self.lower

    def at(self, uniforms: Floats) -> Floats:
        """Turn standard uniform numbers of shape (count, k) into draws of the coordinates."""
        points: Floats = self.lower + self.widths * uniforms
        if "share" in self._parameterization.names:
            fraction = points[:, 0]
            factor = self._sills_per_signal(points)
            points[:, 0] = fraction * factor / (fraction * factor + 1 - fraction)
        return points

    def density(self, points: Floats) -> Floats:
        """Return the density at points within the box."""
        uniform = np.full(len(points), 1 / np.prod(self.widths))
        if "share" not in self._parameterization.names:
            return uniform
        share = points[:, 0]
        factor = self._sills_per_signal(points)
        # The uniform density is multiplied by the derivative of the fraction by the share.
        return np.asarray(uniform * factor / (share + factor * (1 - share)) ** 2)

    def _sills_per_signal(self, points: Floats) -> Floats:
        log_ranges = [self._parameterization.named(x).get("range") for x in points]
        return np.array([self._parameterization.sill_per_signal(value) for value in log_ranges])
