"""Adaptive Metropolis-Hastings steps, on several independent blocks of coordinates at once.

Most proposals are independent draws from a distribution that is fitted to the chain's past, so a
chain forgets where it was in a step or two. Random-walk steps find the posterior at first, and
later free a chain that sticks. Adaptation becomes ever rarer, which keeps the limiting distribution
right (Chimisov, Łatuszyński and Roberts 2018).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.mcmc.proposal import Proposal

REACH = 25.0  # No proposal strays further, since e^25 times a variance is never accepted.

_WALK_ACCEPTANCE = 0.3  # The random walk's stride is tuned towards this acceptance rate.
_WALK_EVERY = 8  # A settled chain takes one random-walk step in this many updates.
_SETTLED_ACCEPTANCE = 0.25  # A chain is settled if every block moves in this share of updates.
_FIRST_REFIT = 20  # The proposal is first fitted after this many updates.
_REFIT_GROWTH = 1.6  # It is fitted again whenever the chain has grown by this factor.
_POOL_ENTRIES = 2**14  # Proposals are drawn ahead, about this many numbers at a time.


class Candidates(NamedTuple):
    """The current point of each block, followed along the first axis by proposals.

    A candidate's score is its log target density plus its log weight. The proposals are taken in
    turn, and one is accepted if its score, less its log uniform, exceeds the current point's. That
    is the Metropolis-Hastings rule.
    """

    points: Floats  # (1 + proposals, blocks, k)
    log_weights: Floats  # (1 + proposals, blocks): minus the log proposal density
    log_uniforms: Floats  # (1 + proposals, blocks)

    def take(self, rows: slice) -> "Candidates":
        """Return a range of the candidates, without copying them."""
        return Candidates(self.points[rows], self.log_weights[rows], self.log_uniforms[rows])

    def path(self, log_densities: Floats) -> list[int]:
        """Return the candidate at which a single block stands after each one has been tried."""
        scores = log_densities + self.log_weights[:, 0]
        # Python's numbers are quicker than NumPy's in so short a loop.
        as_current = scores.tolist()
        as_proposed = (scores - self.log_uniforms[:, 0]).tolist()
        path = [0]
        for proposal in range(1, len(as_current)):
            current = path[-1]
            path.append(proposal if as_proposed[proposal] > as_current[current] else current)
        return path

    def accepted(self, log_densities: Floats) -> Integers:
        """Return the candidate at which each block ends, of shape (blocks,)."""
        scores = log_densities + self.log_weights
        as_proposed = scores - self.log_uniforms
        current_score = scores[0]
        accepted = np.zeros(scores.shape[1], dtype=np.intp)
        for proposal in range(1, len(scores)):
            is_accepted = as_proposed[proposal] > current_score
            current_score = np.where(is_accepted, scores[proposal], current_score)
            accepted[is_accepted] = proposal
        return accepted


# A function that evaluates the target at the candidates, and returns those that were accepted.
Acceptor = Callable[[Candidates], Integers]

_NO_CANDIDATES = Candidates(np.empty(0), np.empty(0), np.empty(0))
_NO_POINT = np.full(1, np.nan)


class Metropolis:
    """An adaptive Metropolis-Hastings sampler of blocks of k coordinates.

    `centre` (blocks, k) and `root` (blocks, k, k) are first guesses of the posterior's mean and of
    a square root of its covariance. Each update tries `tries` independent proposals.
    """

    def __init__(self, centre: Floats, root: Floats, tries: int) -> None:
        blocks, k = centre.shape
        self._proposal = Proposal.single(centre, root)
        self._tries = tries
        self._blocks = np.arange(blocks)
        # The best stride for a normal target is 2.4 / √k (Gelman, Roberts and Gilks 1996).
        self._strides = np.full((blocks, 1), 2.4 / np.sqrt(max(k, 1)))
        self._walk_every = 1
        self._updates = 0
        self._updates_at_refit = 0
        self._moves_since_refit = np.zeros(blocks)
        self._history: list[Floats] = []
        self._pool = _NO_CANDIDATES
        # These spare an evaluation of the proposal density where the chain has not moved since.
        self._last_point: Floats = _NO_POINT
        self._last_log_weights: Floats = np.empty(0)

    def start(self, rng: np.random.Generator) -> Floats:
        """Draw an overdispersed starting point, of shape (blocks, k)."""
        return np.asarray(self._proposal.centres[0] + 1.5 * self._proposal.steps(1, rng)[0])

    @property
    def is_settled(self) -> bool:
        """Whether the independent proposals are accepted often enough to be relied on."""
        return self._walk_every > 1

    def update(
        self, x: Floats, accept: Acceptor, rng: np.random.Generator, rounds: int = 1
    ) -> Floats:
        """Return the point (blocks, k) that follows `x` after `rounds` updates.

        The proposals of all rounds go to `accept` in one call, which returns a row for each round.
        """
        self._updates += rounds
        if self._updates % self._walk_every < rounds:
            x = self._walk(x, accept, rng)

        candidates = self._independent_candidates(x, rng, rounds)
        accepted = accept(candidates).reshape(rounds, -1)
        before_round = self._tries * np.arange(rounds)[:, np.newaxis]
        self._moves_since_refit += (accepted > before_round).sum(axis=0)
        self._history.extend(candidates.points[accepted, self._blocks])
        x = self._history[-1]
        self._last_point = x
        self._last_log_weights = candidates.log_weights[accepted[-1], self._blocks]
        if self._updates >= max(_FIRST_REFIT, _REFIT_GROWTH * self._updates_at_refit):
            self._refit()
        return x

    def remember(self, points: Floats) -> None:
        """Add states that the chain passed through to those to which the proposal is fitted."""
        self._history.extend(points)

    def _walk(self, x: Floats, accept: Acceptor, rng: np.random.Generator) -> Floats:
        """Take one random-walk step from `x`, and tune the strides by its outcome."""
        steps = self._strides * self._proposal.steps(1, rng)[0]
        candidates = Candidates(
            points=np.array([x, x + np.clip(steps, -REACH, REACH)]),
            log_weights=np.zeros((2, len(x))),
            log_uniforms=-rng.standard_exponential((2, len(x))),
        )
        accepted = accept(candidates).ravel()
        self._strides *= np.exp((accepted - _WALK_ACCEPTANCE) / self._updates**0.5)[:, np.newaxis]
        return np.asarray(candidates.points[accepted, self._blocks])

    def _independent_candidates(
        self, x: Floats, rng: np.random.Generator, rounds: int
    ) -> Candidates:
        """Return `x` followed by the independent proposals for so many rounds."""
        size = 1 + rounds * self._tries
        if len(self._pool.points) < size:
            # A young chain draws little ahead, because a refit soon discards the pool.
            calls_ahead = min(_POOL_ENTRIES // size // max(x.size, 1), self._updates, 100)
            self._pool = self._draw_pool(x, size * (calls_ahead + 1), rng)
        candidates = self._pool.take(slice(size))
        self._pool = self._pool.take(slice(size, None))
        candidates.points[0] = x
        if self._last_point.tobytes() == x.tobytes():
            candidates.log_weights[0] = self._last_log_weights
        else:
            candidates.log_weights[0] = -self._proposal.log_density(x[np.newaxis])[0]
        return candidates

    def _draw_pool(self, x: Floats, count: int, rng: np.random.Generator) -> Candidates:
        """Draw `count` proposals. Those out of reach get the weight 0 and the harmless point x."""
        points = self._proposal.draw(count, rng)
        is_far = np.asarray((np.abs(points - self._proposal.centres[0]) > REACH).any(axis=2))
        return Candidates(
            points=np.where(is_far[..., np.newaxis], x, points),
            log_weights=np.where(is_far, -np.inf, -self._proposal.log_density(points)),
            log_uniforms=-rng.standard_exponential(is_far.shape),
        )

    def _refit(self) -> None:
        """Fit the proposal to the chain's past, less its oldest part."""
        updates_since_refit = self._updates - self._updates_at_refit
        is_settled = self._moves_since_refit.min() >= _SETTLED_ACCEPTANCE * updates_since_refit
        self._walk_every = _WALK_EVERY if is_settled else 1
        # A chain that has not settled may still be leaving its start, so it forgets more.
        forgotten = len(self._history) // (8 if is_settled else 3)
        del self._history[:forgotten]
        self._proposal = self._proposal.refitted(np.array(self._history))
        self._pool = _NO_CANDIDATES
        self._last_point = _NO_POINT
        self._updates_at_refit = self._updates
        self._moves_since_refit = np.zeros(len(self._blocks))
