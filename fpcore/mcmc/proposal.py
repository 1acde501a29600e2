"""An independence proposal: a mixture of multivariate t distributions, fitted to a chain's past."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fpcore._types import Floats

_DEGREES_OF_FREEDOM = 6
_COMPONENTS = 3
_POINTS_PER_COMPONENT = 12  # With fewer for each dimension, a single t distribution is fitted.
_MOST_POINTS = 1500  # A longer history is thinned.
_MOST_ENTRIES = 2**18  # So is one with more points than this over all blocks.
_EM_STEPS = 12
_PRIOR_DRAWS = 8  # The previous covariance counts as this many draws in the next one.
_DEFENSIVE_SHARE = 0.15  # This is the weight of the wide component that covers the others.
_DEFENSIVE_WIDTH = 1.6  # That component is this many times as wide as the draws.
_COMPONENT_WIDTH = 0.95  # The others are narrowed a little, since their tails are heavy.


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture for each block of k coordinates. Its first component covers all the others."""

    centres: Floats  # (components, blocks, k)
    roots: Floats  # (components, blocks, k, k): square roots of the scale matrices
    shares: Floats  # (components, blocks)

    @classmethod
    def single(cls, centre: Floats, root: Floats) -> "Proposal":
        """Return a proposal with one component, from a centre (blocks, k) and its root."""
        return cls(centre[np.newaxis], root[np.newaxis], np.ones((1, len(centre))))

    def steps(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw normal steps as wide as the first component, of shape (count, blocks, k)."""
        normals = rng.standard_normal((count, *self.centres.shape[1:], 1))
        return np.asarray((self.roots[0] @ normals)[..., 0])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw points from the mixture, of shape (count, blocks, k)."""
        _, blocks, k = self.centres.shape
        uniforms = rng.random((count, 1, blocks))
        components = (uniforms > self.shares.cumsum(axis=0)[:-1]).sum(axis=1)
        t = rng.standard_normal((count, blocks, k))
        t *= np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (count, blocks, 1)))
        chosen = components, np.arange(blocks)
        return np.asarray(self.centres[chosen] + np.einsum("tbij,tbj->tbi", self.roots[chosen], t))

    def log_density(self, points: Floats) -> Floats:
        """Return the log density, up to a constant, of points of shape (count, blocks, k)."""
        return np.asarray(np.logaddexp.reduce(self._component_log_densities(points), axis=0))

    def refitted(self, points: Floats) -> "Proposal":
        """Return the mixture that the EM algorithm fits to points of shape (count, blocks, k)."""
        count, blocks, k = points.shape
        thinning = max(count // _MOST_POINTS, count * blocks // _MOST_ENTRIES) + 1
        points = points[::thinning]
        overall = self._maximization_step(points, np.ones((1, len(points), blocks)), 1.0)
        if k < 2 or len(points) < _COMPONENTS * _POINTS_PER_COMPONENT * k:
            return overall

        memberships = overall._initial_memberships(points)
        for _ in range(_EM_STEPS):
            mixture = overall._maximization_step(points, memberships, 0.5)
            memberships = special.softmax(mixture._component_log_densities(points), axis=0)
        roots = [_DEFENSIVE_WIDTH * overall.roots, _COMPONENT_WIDTH * mixture.roots]
        shares = [_DEFENSIVE_SHARE * overall.shares, (1 - _DEFENSIVE_SHARE) * mixture.shares]
        return Proposal(
            centres=np.concatenate([overall.centres, mixture.centres]),
            roots=np.concatenate(roots),
            shares=np.concatenate(shares),
        )

    def _initial_memberships(self, points: Floats) -> Floats:
        """Slice the points along their longest axis, into 0s and 1s (components, count, blocks)."""
        longest_axes = np.linalg.svd(self.roots[0])[0][..., 0]
        positions = np.einsum("tbi,bi->tb", points - self.centres, longest_axes)
        ranks = positions.argsort(axis=0).argsort(axis=0)
        components = ranks * _COMPONENTS // len(points)
        return np.asarray(np.equal.outer(np.arange(_COMPONENTS), components), dtype=float)

    def _maximization_step(
        self, points: Floats, memberships: Floats, prior_scale: float
    ) -> "Proposal":
        """Return the components with the weighted means and covariances of the points.

        Each covariance is shrunk towards `prior_scale` times that of this proposal's first
        component, which keeps it positive definite.
        """
        sizes = memberships.sum(axis=1) + 1e-9  # An empty component gets the overall mean.
        sums = np.einsum("ptb,tbi->pbi", memberships + 1e-9 / len(points), points)
        centres = sums / sizes[..., np.newaxis]
        deviations = points.swapaxes(0, 1) - centres[:, :, np.newaxis]
        weighted = deviations * memberships.swapaxes(1, 2)[..., np.newaxis]
        scatter = weighted.swapaxes(2, 3) @ deviations
        scatter += prior_scale * _PRIOR_DRAWS * self.roots[0] @ self.roots[0].swapaxes(1, 2)
        roots = np.linalg.cholesky(scatter / (sizes + _PRIOR_DRAWS)[..., np.newaxis, np.newaxis])
        return Proposal(centres, roots, sizes / sizes.sum(axis=0))

    def _component_log_densities(self, points: Floats) -> Floats:
        """Return the log of share × density, of shape (components, count, blocks)."""
        z = (points.swapaxes(0, 1) - self.centres[:, :, np.newaxis]) @ self._whiteners
        squared_distances = np.einsum("pbti,pbti->ptb", z, z)
        exponent = (_DEGREES_OF_FREEDOM + z.shape[-1]) / 2
        log_kernels = exponent * np.log1p(squared_distances / _DEGREES_OF_FREEDOM)
        return np.asarray(self._log_constants - log_kernels)

    @cached_property
    def _whiteners(self) -> Floats:
        return np.linalg.inv(self.roots).swapaxes(2, 3)

    @cached_property
    def _log_constants(self) -> Floats:
        constants = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return np.asarray(constants[:, np.newaxis])
