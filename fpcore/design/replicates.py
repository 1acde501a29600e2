"""Replicate weights: supplied, or from the rescaled bootstrap (Rao and Wu 1988)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design.base import Members
from fpcore.design.linearization import Linearization, Term


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance is Σ_r scale_r (θ_r − θ)², about the full sample's estimate θ."""

    weights: Iterable[Floats]
    scales: Floats
    method: str

    def variances(self, estimates: Floats, replicated: Iterable[Floats]) -> Floats:
        """Return the variances of the estimates, from each replicate's estimates in turn.

        A replicate that misses a domain has no ratio there, and the others stand in for it.
        """
        squares = np.zeros(estimates.shape)
        used = np.zeros(estimates.shape)
        for scale, replicate in zip(self.scales, replicated, strict=True):
            departures = replicate - estimates
            defined = np.isfinite(departures)
            squares += scale * np.where(defined, departures, 0) ** 2
            used += scale * defined
        return np.asarray(squares * self.scales.sum() / np.where(used > 0, used, 1))

    def freedom(self, members: Members) -> Integers:
        """Return the most degrees of freedom that the replicates can give each domain."""
        return np.full(members.size, len(self.scales) - 1)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The same `count` sets of weights each time it is iterated, made one at a time.

    Each stage draws n − 1 of a group's n units with replacement, and adds a change scaled to that
    stage's part of the variance. For a total, it matches the linearization in expectation.
    """

    weights: Floats
    linearization: Linearization
    count: int
    seed: int

    def __iter__(self) -> Iterator[Floats]:
        rng = np.random.default_rng(self.seed)
        stages = [_Resampler(term, self.linearization.policy) for term in self.linearization.terms]
        for _ in range(self.count):
            yield self.weights * (1 + sum(stage.change(rng) for stage in stages))


class _Resampler:
    def __init__(self, term: Term, policy: str) -> None:
        groups, drawn = term.stage.groups, term.drawn
        random = np.flatnonzero(term.corrections > 0)
        self._units, self._sorted = (
            term.stage.units,
            random[np.argsort(groups[random], kind="stable")],
        )
        picks = np.maximum(drawn - 1, 0)
        self._starts, self._spans = (
            np.repeat(np.cumsum(drawn) - drawn, picks),
            np.repeat(drawn, picks),
        )
        self._per_pick = (drawn / np.maximum(picks, 1))[groups]
        self._lonely = term.lonely[groups]
        shares = (
            term.reach[groups] * term.corrections * np.where(self._lonely, policy == "adjust", 1)
        )
        self._scales = np.sqrt(shares)

    def change(self, rng: np.random.Generator) -> Floats:
        picked = self._sorted[self._starts + rng.integers(self._spans)]
        factors = np.bincount(picked, minlength=len(self._scales)) * self._per_pick
        factors[self._lonely] = 2 * rng.integers(2, size=np.count_nonzero(self._lonely))
        return np.asarray(self._scales * (factors - 1))[self._units]
