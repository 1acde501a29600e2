"""Self-tuning Metropolis-Hastings steps, on several blocks of coordinates at once.

Most proposals are independent draws from a t law fitted to the warm-up, so a chain forgets its past
in a step or two. Random-walk steps find the posterior at first, and later free a chain that sticks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from fpcore._types import Floats, Integers

_FREEDOM = 5
_REACH = 25.0  # no proposal strays further: e^25 times a variance is never accepted
_WALK_ACCEPTANCE = 0.35
_WALK_EVERY = 4  # updates, after the warm-up
_FIRST_FIT = 20  # updates
_MEMORY = 10  # the last law counts as so many draws in the next


class Candidates(NamedTuple):
    """The present point and then proposals, along the first axis, for each block.

    In turn, one wins if its log density plus weight, less its hurdle, beats the holder's.
    """

    points: Floats  # (tries, blocks, k)
    weights: Floats  # (tries, blocks)
    hurdles: Floats

    def winners(self, densities: Floats) -> Integers:
        scores = densities + self.weights
        best, chosen = scores[0], np.zeros(scores.shape[1], dtype=np.intp)
        for t in range(1, len(scores)):
            wins = scores[t] - self.hurdles[t] > best
            best, chosen[wins] = np.where(wins, scores[t], best), t
        return chosen


Judge = Callable[[Candidates], Integers]


class Metropolis:
    """`centre` (blocks, k) and `root` (blocks, k, k) are a first guess of the posterior."""

    def __init__(self, centre: Floats, root: Floats, tries: int, warmup: int) -> None:
        self._tries, self._warmup, self._updates = tries, warmup, 0
        self._steps = np.full((len(centre), 1), 2.4 / np.sqrt(max(centre.shape[1], 1)))
        self._history: list[Floats] = []
        self._next_fit = _FIRST_FIT
        self._adopt(centre, root)

    def start(self, rng: np.random.Generator) -> Floats:
        """A point more widely spread than the guess."""
        steps = self._colour(rng.standard_normal((1, *self._centre.shape)))
        return np.asarray(self._centre + 1.5 * steps[0])

    def update(self, x: Floats, judge: Judge, rng: np.random.Generator) -> Floats:
        self._updates += 1
        tuning, blocks = self._updates <= self._warmup, np.arange(len(x))
        if 2 * self._updates <= self._warmup or self._updates % _WALK_EVERY == 0:
            candidates = self._walk(x, rng)
            chosen = judge(candidates)
            x = candidates.points[chosen, blocks]
            if tuning:
                self._steps *= np.exp((chosen - _WALK_ACCEPTANCE) / self._updates**0.4)[:, None]
        candidates = self._independent(x, rng)
        x = candidates.points[judge(candidates), blocks]
        if tuning:
            self._learn(x)
        return x

    def remember(self, points: Floats) -> None:
        """Other states that a judge passed through, from which to learn as well."""
        if self._updates <= self._warmup:
            self._history.extend(points)

    def _walk(self, x: Floats, rng: np.random.Generator) -> Candidates:
        steps = self._steps * self._colour(rng.standard_normal((1, *x.shape)))[0]
        points = np.stack([x, x + np.clip(steps, -_REACH, _REACH)])
        return Candidates(points, np.zeros((2, len(x))), -rng.standard_exponential((2, len(x))))

    def _independent(self, x: Floats, rng: np.random.Generator) -> Candidates:
        shape = self._tries + 1, len(x)
        z = rng.standard_normal((*shape, x.shape[1]))
        z *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (*shape, 1)))
        z[0] = np.einsum("bij,bj->bi", self._inverse, x - self._centre)
        weights = (_FREEDOM + x.shape[1]) / 2 * np.log1p((z * z).sum(axis=2) / _FREEDOM)
        points = self._centre + self._colour(z)
        points[0] = x
        if (far := np.asarray((np.abs(points - x) > _REACH).any(axis=2))).any():
            points, weights[far] = np.where(far[..., np.newaxis], x, points), -np.inf
        return Candidates(points, weights, -rng.standard_exponential(shape))

    def _learn(self, x: Floats) -> None:
        self._history.append(x)
        if self._updates not in (self._next_fit, self._warmup):
            return
        self._next_fit *= 2
        recent = np.array(self._history[len(self._history) // 3 :])
        deviations = recent - recent.mean(axis=0)
        squares = np.einsum("tbi,tbj->bij", deviations, deviations)
        squares += _MEMORY * self._root @ self._root.swapaxes(1, 2)
        self._adopt(recent.mean(axis=0), np.linalg.cholesky(squares / (len(recent) + _MEMORY)))

    def _adopt(self, centre: Floats, root: Floats) -> None:
        self._centre, self._root, self._inverse = centre, root, np.linalg.inv(root)

    def _colour(self, z: Floats) -> Floats:
        return np.asarray(np.einsum("bij,tbj->tbi", self._root, z))


def laplace(log_density: Callable[[Floats], float], start: Floats) -> tuple[Floats, Floats]:
    """The mode, and a root of the covariance that the curvature there gives."""
    k, h, floor = len(start), 0.02, log_density(start)

    def cost(x: Floats) -> float:
        return min(floor - log_density(x), 1e10)

    bounds = optimize.Bounds(start - _REACH, start + _REACH)
    options = {"eps": 1e-5, "ftol": 1e-5, "maxiter": 40}
    found = optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
    mode, axes, hessian = found.x, h * np.eye(k), np.empty((k, k))

    def bend(step: Floats) -> float:
        return float(cost(mode + step) + cost(mode - step) - 2 * found.fun) / h**2

    for i in range(k):
        hessian[i, i] = bend(axes[i])
        for j in range(i):
            both = bend(axes[i] + axes[j])
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    curvatures, directions = np.linalg.eigh(hessian)
    return mode, directions / np.sqrt(np.clip(curvatures, 0.2, 1e8))
