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
_WALK_EVERY = 8  # updates, while every block moves well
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

    def holders(self, densities: Floats) -> list[int]:
        """Of a single block, after each candidate. Plain numbers are quicker."""
        scores = densities + self.weights[:, 0]
        own, bars, held = scores.tolist(), (scores - self.hurdles[:, 0]).tolist(), [0]
        for t in range(1, len(own)):
            held.append(t if bars[t] > own[held[-1]] else held[-1])
        return held

    def winners(self, densities: Floats) -> Integers:
        scores = densities + self.weights
        bars = scores - self.hurdles
        best, chosen = scores[0], np.zeros(scores.shape[1], dtype=np.intp)
        for t in range(1, len(scores)):
            wins = bars[t] > best
            best, chosen[wins] = np.where(wins, scores[t], best), t
        return chosen


Judge = Callable[[Candidates], Integers]
_EMPTY = Candidates(*np.empty((3, 0)))


class Metropolis:
    """`centre` (blocks, k) and `root` (blocks, k, k) are a first guess of the posterior."""

    def __init__(self, centre: Floats, root: Floats, tries: int) -> None:
        self._proposal, self._tries = Proposal.single(centre, root), tries
        self._strides = np.full((len(centre), 1), 2.4 / np.sqrt(max(centre.shape[1], 1)))
        self._moves, self._blocks = np.zeros(len(centre)), np.arange(len(centre))
        self._updates, self._last_fit, self._walk_every = 0, 0, 1
        self._history: list[Floats] = []
        self._pool = _EMPTY
        self._held: tuple[Floats, Floats] = _NOTHING  # the last winner and its weight

    def start(self, rng: np.random.Generator) -> Floats:
        """A point more widely spread than the guess."""
        return np.asarray(self._proposal.centres[0] + 1.5 * self._proposal.steps(1, rng)[0])

    @property
    def is_settled(self) -> bool:
        return self._walk_every > 1

    def update(self, x: Floats, judge: Judge, rng: np.random.Generator, rounds: int = 1) -> Floats:
        """Several `rounds` are judged in one call, which gives a row of winners for each."""
        self._updates += rounds
        if self._updates % self._walk_every < rounds:
            candidates = self._walk(x, rng)
            chosen = judge(candidates).ravel()
            x = candidates.points[chosen, self._blocks]
            self._strides *= np.exp((chosen - _WALK_ACCEPTANCE) / self._updates**0.5)[:, np.newaxis]
        candidates = self._independent(x, rng, rounds)
        each = judge(candidates).reshape(rounds, -1)
        self._moves += (each > self._tries * np.arange(rounds)[:, np.newaxis]).sum(axis=0)
        self._history.extend(candidates.points[each, self._blocks])
        x = self._history[-1]
        self._held = x, candidates.weights[each[-1], self._blocks]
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

    def _independent(self, x: Floats, rng: np.random.Generator, rounds: int) -> Candidates:
        size = 1 + rounds * self._tries
        if len(self._pool.points) < size:
            count = size * (min(_POOL // size // max(x.size, 1), self._updates, 100) + 1)
            drawn = self._proposal.draw(count, rng)
            far = (np.abs(drawn - self._proposal.centres[0]) > _REACH).any(axis=2)
            weights = np.where(far, -np.inf, -self._proposal.log_density(drawn))
            drawn = np.where(np.asarray(far)[..., np.newaxis], x, drawn)
            self._pool = Candidates(drawn, weights, -rng.standard_exponential(weights.shape))
        candidates = Candidates(*(part[:size] for part in self._pool))
        self._pool = Candidates(*(part[size:] for part in self._pool))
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
        self._pool, self._held = _EMPTY, _NOTHING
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
