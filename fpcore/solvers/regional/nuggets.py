"""A proposal for the regions' nuggets given the shared parameters, which a chain learns as it runs.

Under one field, a sweep of the nuggets costs several likelihoods, and the nuggets trade off against
the shared parameters. So each proposal s of the shared parameters brings its own nuggets. Their
coordinates are u = m(s) − log g, where the location m is linear and g is gamma with mean 1. Without
a field, that would be the exact inverse gamma posterior of a variance.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats

_SWEEPS_PER_STEP = 6  # The interval between sweeps may grow by one step after this many sweeps.
_LONGEST_INTERVAL = 12
_REMEMBERED = 300  # The fit uses this many of the latest proposals.
_REFIT_GROWTH = 1.5  # It is repeated whenever the number of sweeps has grown by this factor.
_GAUSS_NEWTON_STEPS = 4
_POOLING = 0.3  # Each region's slopes are pulled towards their mean by this much times its shape.
_RIDGE = 0.1  # This damps the steps in the log shape and the intercept.
_TOLERATED_NOISE = 0.35  # New values of g may add this variance to the log acceptance ratio.
_LEAST_SHAPE = 0.5
_FAR = 30  # A proposal whose log density differs by more than this is left out of the fit.


class _Trials(NamedTuple):
    """The proposals of past sweeps, with the exact changes in log density that they would make."""

    features: Floats  # (trials, 1 + k): an intercept and the whitened shared parameters
    old: Floats  # (trials, m): the coordinates of the nuggets before
    new: Floats  # (trials, m): those proposed
    changes: Floats  # (trials, m)
    is_near: Floats  # (trials, m): 1 for the trials that count, and otherwise 0


class NuggetProposal:
    """An approximation of the nuggets' posterior, given the k shared parameters.

    `centre` and `root` describe the posterior of the shared parameters. `coefficients` (1 + k,)
    are a first guess of m: its value at the centre, and its slopes along the root's columns.
    `sizes` are the regions' sample sizes. With each proposal, a `share` of the regions get a new g
    and the others keep theirs.
    """

    def __init__(self, centre: Floats, root: Floats, coefficients: Floats, sizes: Floats) -> None:
        self.share = 0.0
        self._centre = centre
        self._whitener = np.linalg.inv(root).T
        self._coefficients = np.tile(coefficients, (len(sizes), 1))
        self._shapes = 2 + sizes / 4
        self._history: deque[tuple[Floats, ...]] = deque(maxlen=_REMEMBERED)
        self._sweeps = 0
        self._next_fit = np.inf

    @property
    def sweep_interval(self) -> float:
        """The number of steps between sweeps, which is small at first or if the fit is bad."""
        return min(self._sweeps / _SWEEPS_PER_STEP, _LONGEST_INTERVAL * self.share**2)

    def locations(self, shared: Floats) -> Floats:
        """Return m(s) for each row of `shared`, of shape (rows, m)."""
        return np.asarray(self._features(shared) @ self._coefficients.T)

    def propose(
        self, shared: Floats, current: Floats, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Return nugget coordinates (rows, m) for each row of `shared`, and their log density.

        The first row is the chain's own, and keeps the `current` nuggets. Without `rng`, every
        region keeps its g.
        """
        locations = self.locations(shared)
        log_g = np.repeat(locations[:1] - current, len(shared), axis=0)
        if rng is None or not self.share:
            return locations - log_g, np.zeros(len(shared))
        renewed = slice(None) if self.share == 1 else rng.random(len(current)) < self.share
        shapes = self._shapes[renewed]
        gammas = rng.standard_gamma(shapes, (len(shared) - 1, len(shapes)))
        log_g[1:, renewed] = np.log(gammas / shapes)
        log_densities = (log_g[:, renewed] - np.exp(log_g[:, renewed])) @ shapes
        return locations - log_g, log_densities

    def learn(self, shared: Floats, points: Floats, log_densities: Floats) -> None:
        """Record a sweep, which found each region's exact log density at points (candidates, m)."""
        for point, log_density in zip(points[1:], log_densities[1:], strict=True):
            self._history.append((shared, points[0], point, log_density - log_densities[0]))
        self._sweeps += 1
        if self._sweeps >= self._next_fit:
            self.fit()

    def fit(self) -> None:
        """Fit the log density −shape × (u + exp(m − u)) to the recorded sweeps, and set `share`."""
        self._next_fit = _REFIT_GROWTH * self._sweeps
        shared, old, new, changes = map(np.array, zip(*self._history, strict=True))
        is_near = np.abs(changes) < _FAR
        trials = _Trials(
            features=self._features(shared),
            old=old,
            new=np.where(is_near, new, old),
            changes=np.where(is_near, changes, 0),
            is_near=is_near.astype(float),
        )
        # A region's unknowns are its log shape, its intercept, and then its slopes.
        ridge = np.full((len(self._shapes), 1 + trials.features.shape[1]), _RIDGE)
        ridge[:, 2:] = _POOLING * self._shapes[:, np.newaxis]
        for _ in range(_GAUSS_NEWTON_STEPS):
            weights, residuals = self._gauss_newton_step(trials, ridge)

        degrees_of_freedom = np.maximum(np.sum(weights**2, axis=0) - 2, 0.1)
        noise = np.sum(np.sum((weights * residuals) ** 2, axis=0) / degrees_of_freedom) / 2
        self.share = min(_TOLERATED_NOISE / (noise + 1e-9), 1.0)

    def _gauss_newton_step(self, trials: _Trials, ridge: Floats) -> tuple[Floats, Floats]:
        """Improve the shapes and locations, and return the trials' weights and residuals before."""
        locations = trials.features @ self._coefficients.T
        old_g = np.exp(np.minimum(locations - trials.old, _FAR))
        new_g = np.exp(np.minimum(locations - trials.new, _FAR))
        fall_in_g = old_g - new_g
        change_per_shape = trials.old - trials.new + fall_in_g
        residuals = trials.changes - self._shapes * change_per_shape
        # Trials in the tails matter little to the acceptance rate, so they get small weights.
        distances = np.maximum(np.abs(trials.changes), np.abs(trials.changes - residuals))
        weights = trials.is_near * np.exp(-distances / 4)

        by_coefficient = fall_in_g[..., np.newaxis] * trials.features[:, np.newaxis]
        jacobians = np.dstack([change_per_shape, by_coefficient])
        jacobians = (jacobians * (weights * self._shapes)[..., np.newaxis]).transpose(1, 2, 0)
        gradients = jacobians @ (weights * residuals).T[..., np.newaxis]
        departures = self._coefficients - self._coefficients.mean(axis=0)
        gradients[:, 2:, 0] -= ridge[:, 2:] * departures[:, 1:]
        penalties = ridge[..., np.newaxis] * np.eye(ridge.shape[1])
        steps = np.linalg.solve(jacobians @ jacobians.swapaxes(1, 2) + penalties, gradients)[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
        self._shapes = np.maximum(self._shapes * np.exp(steps[:, 0]), _LEAST_SHAPE)
        self._coefficients = self._coefficients + steps[:, 1:]
        return weights, residuals

    def _features(self, shared: Floats) -> Floats:
        """Return the regressors of m: a column of ones, and the whitened shared parameters."""
        features = np.ones((len(shared), 1 + len(self._centre)))
        features[:, 1:] = (shared - self._centre) @ self._whitener
        return features
