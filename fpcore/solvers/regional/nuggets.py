"""The law of the regions' nuggets given the shared parameters, as a chain comes to know it.

Under one field a sweep of the nuggets costs several likelihoods, and they trade against the shared
parameters. So each proposal s of those brings its own nuggets, whose coordinates are m(s) − log g,
with m linear and g gamma of mean 1. That is the exact law of a variance without a field.
"""

from collections import deque

import numpy as np

from fpcore._types import Floats

_LEARNING = 6  # sweeps, after which the pause may grow by a step
_REMEMBERED = 300  # proposals
_LONGEST_PAUSE = 12
_STEPS = 4
_POOLING = 0.3  # the pull of each slope towards their mean, for each unit of shape
_NOISE = 0.35  # the variance of the log acceptance ratio that new values of g may add
_LEAST_SHAPE = 0.5


class NuggetLaw:
    """`share` of the regions get a new g with each proposal. The others keep theirs."""

    def __init__(self, centre: Floats, root: Floats, levels: Floats, sizes: Floats) -> None:
        """`centre` and `root` describe s. `levels` guess m: at the centre, and along the root."""
        self._centre, self._whitener = centre, np.linalg.inv(root).T
        self._levels, self._shapes = np.tile(levels, (len(sizes), 1)), 2 + sizes / 4
        self._tried: deque[tuple[Floats, ...]] = deque(maxlen=_REMEMBERED)
        self._sweeps, self._next_fit, self.share = 0, np.inf, 0.0

    @property
    def pause(self) -> float:
        """Steps between sweeps, which are needed to learn and where the law fits badly."""
        return min(self._sweeps / _LEARNING, _LONGEST_PAUSE * self.share**2)

    def levels(self, shared: Floats) -> Floats:
        return np.asarray(self._features(shared) @ self._levels.T)

    def along(
        self, shared: Floats, present: Floats, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """Nuggets for each row of `shared`, and their log density as proposals.

        The first row is the chain's, and keeps the `present` ones. Without `rng`, no g is new.
        """
        levels = self.levels(shared)
        logs = np.repeat(levels[:1] - present, len(shared), axis=0)  # of g
        if rng is None or not self.share:
            return levels - logs, np.zeros(len(shared))
        new = slice(None) if self.share == 1 else rng.random(len(present)) < self.share
        shapes = self._shapes[new]
        logs[1:, new] = np.log(rng.standard_gamma(shapes, (len(shared) - 1, len(shapes))) / shapes)
        return levels - logs, (logs[:, new] - np.exp(logs[:, new])) @ shapes

    def learn(self, shared: Floats, points: Floats, densities: Floats) -> None:
        """From a sweep, which has each region's exact log density at a few points."""
        for point, density in zip(points[1:], densities[1:], strict=True):
            self._tried.append((shared, points[0], point, density - densities[0]))
        self._sweeps += 1
        if self._sweeps >= self._next_fit:
            self.fit()

    def fit(self) -> None:
        """Gauss-Newton steps on the log density, −shape × (u + exp(m − u))."""
        shared, old, new, rises = map(np.array, zip(*self._tried, strict=True))
        self._next_fit = 1.5 * self._sweeps
        features, is_near = self._features(shared), np.abs(rises) < 30
        rises, new = np.where(is_near, rises, 0), np.where(is_near, new, old)
        ridge = np.full((len(self._shapes), 1 + features.shape[1]), 0.1)
        ridge[:, 2:] = _POOLING * self._shapes[:, np.newaxis]
        for _ in range(_STEPS):
            levels = features @ self._levels.T
            falls = np.exp(np.minimum(levels - old, 30)) - np.exp(np.minimum(levels - new, 30))
            terms = old - new + falls
            misses = rises - self._shapes * terms
            far = np.maximum(np.abs(rises), np.abs(rises - misses))
            weights = is_near * np.exp(-far / 4)  # the tails matter little
            slopes = np.dstack([terms, falls[..., np.newaxis] * features[:, np.newaxis]])
            slopes = (slopes * (weights * self._shapes)[..., np.newaxis]).transpose(1, 2, 0)
            pulls = slopes @ (weights * misses).T[..., np.newaxis]
            pulls[:, 2:, 0] -= (ridge[:, 1:] * (self._levels - self._levels.mean(axis=0)))[:, 1:]
            bends = slopes @ slopes.swapaxes(1, 2) + ridge[..., np.newaxis] * np.eye(ridge.shape[1])
            steps = np.linalg.solve(bends, pulls)[..., 0]
            steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)
            self._shapes = np.maximum(self._shapes * np.exp(steps[:, 0]), _LEAST_SHAPE)
            self._levels = self._levels + steps[:, 1:]
        freedom = np.maximum(np.sum(weights**2, axis=0) - 2, 0.1)
        noise = np.sum(np.sum((weights * misses) ** 2, axis=0) / freedom) / 2
        self.share = min(_NOISE / (noise + 1e-9), 1.0)

    def _features(self, shared: Floats) -> Floats:
        out = np.ones((len(shared), 1 + len(self._centre)))
        out[:, 1:] = (shared - self._centre) @ self._whitener
        return out
