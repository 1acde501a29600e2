"""Self-tuning Metropolis-Hastings steps, on several blocks of coordinates at once.

Most proposals are independent draws from a law fitted to the chain's past, so a chain forgets where
it was in a step or two. Random-walk steps find the posterior at first, and later free a chain that
sticks. Tuning goes on ever more rarely, which keeps the limit right (Chimisov et al. 2018).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from fpcore._types import Floats, Integers
from fpcore.mcmc.proposal import Proposal

_REACH = 25.0  # no proposal strays further: e^25 times a variance is never accepted
_WALK_ACCEPTANCE = 0.3
_WALK_EVERY = 6  # updates, while every block moves well
_WELL = 0.25  # the share of updates that move it
_FIRST_FIT = 20  # updates
_POOL = 2**14  # entries of the proposals that are drawn at once
_NOTHING = np.full(1, np.nan), np.empty(0)


class Candidates(NamedTuple):
    """The present point and then proposals, along the first axis, for each block.

    In turn, one wins if its log density plus weight, less its hurdle, beats the holder's.
    """

    points: Floats  # (tries, blocks, k)
    weights: Floats  # (tries, blocks)
    hurdles: Floats

    def winners(self, densities: Floats) -> Integers:
        scores = densities + self.weights
        bars = scores - self.hurdles
        if scores.shape[1] == 1:  # plain numbers are quicker
            holder, own, to_beat = 0, scores[:, 0].tolist(), bars[:, 0].tolist()
            for t in range(1, len(own)):
                holder = t if to_beat[t] > own[holder] else holder
            return np.array([holder])
        best, chosen = scores[0], np.zeros(scores.shape[1], dtype=np.intp)
        for t in range(1, len(scores)):
            wins = bars[t] > best
            best, chosen[wins] = np.where(wins, scores[t], best), t
        return chosen


Judge = Callable[[Candidates], Integers]


class Metropolis:
    """`centre` (blocks, k) and `root` (blocks, k, k) are a first guess of the posterior."""

    def __init__(self, centre: Floats, root: Floats, tries: int) -> None:
        self._proposal, self._tries = Proposal.single(centre, root), tries
        self._strides = np.full((len(centre), 1), 2.4 / np.sqrt(max(centre.shape[1], 1)))
        self._moves, self._blocks = np.zeros(len(centre)), np.arange(len(centre))
        self._updates, self._last_fit, self._walk_every = 0, 0, 1
        self._history: list[Floats] = []
        self._pool: list[Candidates] = []
        self._held: tuple[Floats, Floats] = _NOTHING  # the last winner and its weight

    def start(self, rng: np.random.Generator) -> Floats:
        """A point more widely spread than the guess."""
        return np.asarray(self._proposal.centres[0] + 1.5 * self._proposal.steps(1, rng)[0])

    def update(self, x: Floats, judge: Judge, rng: np.random.Generator) -> Floats:
        self._updates += 1
        if self._updates % self._walk_every == 0:
            candidates = self._walk(x, rng)
            chosen = judge(candidates)
            x = candidates.points[chosen, self._blocks]
            self._strides *= np.exp((chosen - _WALK_ACCEPTANCE) / self._updates**0.5)[:, np.newaxis]
        candidates = self._independent(x, rng)
        chosen = judge(candidates)
        self._moves += chosen > 0
        self._history.append(x := candidates.points[chosen, self._blocks])
        self._held = x, candidates.weights[chosen, self._blocks]
        if self._updates >= max(_FIRST_FIT, 1.6 * self._last_fit):
            self._refit()
        return x

    def remember(self, points: Floats) -> None:
        """Other states that a judge passed through, from which to learn as well."""
        self._history.extend(points)

    def _walk(self, x: Floats, rng: np.random.Generator) -> Candidates:
        steps = self._strides * self._proposal.steps(1, rng)[0]
        points = np.array([x, x + np.clip(steps, -_REACH, _REACH)])
        return Candidates(points, np.zeros((2, len(x))), -rng.standard_exponential((2, len(x))))

    def _independent(self, x: Floats, rng: np.random.Generator) -> Candidates:
        if not self._pool:
            count = min(_POOL // (self._tries + 1) // max(x.size, 1), self._updates, 100) + 1
            shape = count, self._tries + 1, len(x)
            drawn = self._proposal.draw(count * shape[1], rng)
            weights = -self._proposal.log_density(drawn).reshape(shape)
            far = (np.abs(drawn - self._proposal.centres[0]) > _REACH).any(axis=2)
            drawn = np.where(np.asarray(far)[..., np.newaxis], x, drawn)
            weights[np.reshape(far, shape)] = -np.inf
            parts = drawn.reshape(*shape, x.shape[1]), weights, -rng.standard_exponential(shape)
            self._pool = list(map(Candidates, *parts))
        candidates = self._pool.pop()
        point, weight = self._held
        if point.tobytes() != x.tobytes():
            weight = -self._proposal.log_density(x[np.newaxis])[0]
        candidates.points[0], candidates.weights[0] = x, weight
        return candidates

    def _refit(self) -> None:
        settled = self._moves.min() >= _WELL * (self._updates - self._last_fit)
        self._walk_every = _WALK_EVERY if settled else 1
        del self._history[: len(self._history) // (8 if settled else 3)]
        self._proposal = self._proposal.refitted(np.array(self._history))
        self._pool, self._held = [], _NOTHING
        self._last_fit, self._moves = self._updates, np.zeros(len(self._moves))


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
