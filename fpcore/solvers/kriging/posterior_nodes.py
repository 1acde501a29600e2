"""A few covariances that stand for the posterior of parameter_draws.py, without random numbers.

The posterior is weighed at an evenly spread sequence of proposals. The nodes are then either the
corners of a simplex that has its mean and covariance, or a systematic sample of the proposals.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.kernels.vecchia import SingularError
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameter_draws import Proposals

_PROPOSALS_PER_COORDINATE = 24
_FINE_FACTOR = 6  # A fine rule has so many times the proposals.
_FINE_NODES = 48
_MOST_DEVIANCE_RATIO = 2.0  # of a corner's rise in deviance to that under a normal posterior


class Nodes(NamedTuple):
    """Covariances and their probabilities."""

    covariances: list[Covariance]
    probabilities: Floats


def posterior_nodes(objective: Objective, estimate: Covariance, is_fine: bool) -> Nodes:
    """Return k + 1 nodes for k free coordinates, or a few dozen if `is_fine`.

    A posterior that is far from normal gets the few dozen in any case. This raises SingularError if
    no proposal's covariance matrix can be factored.
    """
    parameterization = objective.parameterization
    proposals = Proposals(objective, estimate)
    k = len(parameterization.names)
    count = _PROPOSALS_PER_COORDINATE * k * (_FINE_FACTOR if is_fine else 1)
    from_normal, from_prior = proposals.shares_of(count)
    normals = special.ndtri(_even_points(from_normal, k))
    points, prior_ratios = proposals.at(normals, _even_points(from_prior, k))
    deviances = objective.values(points)
    if not np.isfinite(deviances).any():
        raise SingularError
    weights = prior_ratios * np.exp((deviances.min() - deviances) / 2)
    weights /= weights.sum()

    if is_fine:
        marks = (np.arange(_FINE_NODES) + 0.5) / _FINE_NODES
        chosen, copies = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
        nodes = points[chosen]
        probabilities = copies / _FINE_NODES
    else:
        mean = weights @ points
        variances, axes = np.linalg.eigh((weights * (points - mean).T) @ (points - mean))
        nodes = mean + (_simplex(k) * np.sqrt(np.maximum(variances, 0))) @ axes.T
        nodes = np.clip(nodes, points.min(axis=0), points.max(axis=0))
        probabilities = np.full(k + 1, 1 / (k + 1))
        # Under a normal posterior, each corner's deviance exceeds the least by k. A corner that is
        # far less likely than that lies outside a curved or lopsided posterior.
        if not objective.values(nodes).max() - deviances.min() <= _MOST_DEVIANCE_RATIO * k:
            return posterior_nodes(objective, estimate, is_fine=True)
    return Nodes([parameterization.covariance(x) for x in nodes], probabilities)


@cache
def _even_points(count: int, k: int) -> Floats:
    """Return points (count, k) that fill the unit cube evenly.

    The first coordinate has equal steps. The others are a Kronecker sequence, whose steps are the
    powers of a generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / max(k, 2))
    steps = np.append(1 / count, ratio ** -np.arange(1.0, k))
    return np.asarray(np.outer(np.arange(count) + 0.5, steps) % 1)


@cache
def _simplex(k: int) -> Floats:
    """Return the corners (k + 1, k) of a simplex with mean 0 and the identity as its covariance.

    They are the Helmert contrasts. The last axis is the one with most distinct values.
    """
    corners = np.zeros((k + 1, k))
    for j in range(k):
        corners[: j + 1, j] = 1
        corners[j + 1, j] = -(j + 1)
    return np.asarray((corners / np.sqrt(np.mean(corners**2, axis=0)))[:, ::-1])
