"""Variances from replicate weights, and the rescaled bootstrap (Rao and Wu 1988) to make them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.design.base import Members
from fpcore.design.linearization import Linearization, StageTerm


@dataclass(frozen=True, eq=False)
class Replicates:
    """The variance Σ_r scale_r (θ_r − θ)² of replicate estimates about the full sample's, θ."""

    weights: Iterable[Floats]  # for each replicate, a weight for every row
    scales: Floats  # one for each replicate
    method: str

    def variances(self, estimates: Floats, replicated: Iterable[Floats]) -> Floats:
        """Return the variances of the estimates (domains, columns), from the replicates' estimates.

        Those come in batches, of shape (replicates, domains, columns). A replicate that misses a
        domain has no ratio there, and the others stand in for it.
        """
        squares = np.zeros(estimates.size)
        scale_used = np.zeros(estimates.size)
        for scales, deviations, used in self._deviations(estimates, replicated):
            squares += np.einsum("r,re,re->e", scales, deviations, deviations)
            scale_used += used
        squares *= self.scales.sum() / np.where(scale_used > 0, scale_used, 1)
        return squares.reshape(estimates.shape)

    def covariance(self, estimates: Floats, replicated: Iterable[Floats]) -> Floats:
        """Return Σ_r scale_r (θ_r − θ)(θ_r − θ)' for the flattened estimates.

        Its diagonal is the `variances`, also where a replicate misses a domain.
        """
        products = np.zeros((estimates.size, estimates.size))
        scale_used = np.zeros(estimates.size)
        for scales, deviations, used in self._deviations(estimates, replicated):
            products += (deviations.T * scales) @ deviations
            scale_used += used
        factors = np.sqrt(self.scales.sum() / np.where(scale_used > 0, scale_used, 1))
        return np.asarray(products * np.outer(factors, factors))

    def degrees_of_freedom(self, members: Members) -> Integers:
        """Return the most degrees of freedom that the replicates can give each domain."""
        return np.full(members.domain_count, len(self.scales) - 1)

    def _deviations(
        self, estimates: Floats, replicated: Iterable[Floats]
    ) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield each batch's scales, and its deviations from the flattened estimates.

        An undefined deviation becomes 0. The third array sums the scales of the defined ones.
        """
        first = 0
        for batch in replicated:
            scales = self.scales[first : first + len(batch)]
            first += len(batch)
            deviations = (batch - estimates).reshape(len(batch), -1)
            is_defined = np.isfinite(deviations)
            deviations[~is_defined] = 0
            yield scales, deviations, scales @ is_defined


@dataclass(frozen=True, eq=False)
class BootstrapWeights:
    """Bootstrap weights that are made one replicate at a time, and alike on every pass.

    Each stage draws n − 1 of a group's n units with replacement, and adds a change scaled to that
    stage's term of the variance. For a total, this matches the linearization in expectation.
    """

    full_weights: Floats
    linearization: Linearization
    count: int
    seed: int

    def __iter__(self) -> Iterator[Floats]:
        rng = np.random.default_rng(self.seed)
        policy = self.linearization.lonely_policy
        stages = [_StageResampler(term, policy) for term in self.linearization.terms]
        for _ in range(self.count):
            relative_changes = sum(stage.relative_changes(rng) for stage in stages)
            yield self.full_weights * (1 + relative_changes)


class _StageResampler:
    """The resampling of one stage's units within their groups."""

    def __init__(self, term: StageTerm, lonely_policy: str) -> None:
        groups = term.stage.groups
        n = term.random_counts
        self._row_units = term.stage.units
        self._is_lonely = term.is_lonely[groups]

        # The candidates are sorted by group, so each draw picks from one stretch of them.
        random_units = np.flatnonzero(term.corrections > 0)
        self._candidates = random_units[np.argsort(groups[random_units], kind="stable")]
        draw_counts = np.maximum(n - 1, 0)
        self._stretch_starts = np.repeat(np.cumsum(n) - n, draw_counts)
        self._stretch_lengths = np.repeat(n, draw_counts)
        self._factor_per_draw = (n / np.maximum(draw_counts, 1))[groups]

        variance_factors = term.group_probabilities[groups] * term.corrections
        if lonely_policy != "adjust":
            variance_factors[self._is_lonely] = 0
        self._scales = np.sqrt(variance_factors)

    def relative_changes(self, rng: np.random.Generator) -> Floats:
        """Draw the share by which this stage changes each row's weight in one replicate."""
        drawn = self._candidates[self._stretch_starts + rng.integers(self._stretch_lengths)]
        factors = np.bincount(drawn, minlength=len(self._scales)) * self._factor_per_draw
        # A lonely unit cannot be resampled, so a coin toss either drops or doubles it.
        factors[self._is_lonely] = 2 * rng.integers(2, size=np.count_nonzero(self._is_lonely))
        return np.asarray(self._scales * (factors - 1))[self._row_units]
