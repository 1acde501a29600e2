"""The response's distribution in each domain: observed values, and a law for each other row."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.cdf import NORMAL_REACH, Mixture, moments_pay
from fpcore.kernels.groups import group_totals
from fpcore.predictive.distributions import UnitDistributions

_SEARCH_STEPS = 64
_SIGN = np.int64(-(2**63))


class GroupedMixture:
    """Laws with masses, in the groups that `offsets` marks. It expects so many `thresholds`."""

    def __init__(
        self, distributions: UnitDistributions, mass: Floats, offsets: Integers, thresholds: int
    ) -> None:
        if distributions.mean.ndim == 2:
            k = distributions.mean.shape[1]
            distributions = UnitDistributions(distributions.mean.ravel(), distributions.sd.ravel())
            mass, offsets = np.repeat(mass / k, k), k * offsets
        self.distributions, self.mass, self.offsets = distributions, mass, offsets
        moments = moments_pay(len(mass), len(offsets) - 1, thresholds)
        self.mixture = Mixture(
            distributions.mean, distributions.sd, mass, offsets, distributions.residuals, moments
        )

    @classmethod
    def of_values(cls, values: Floats, mass: Floats, offsets: Integers) -> "GroupedMixture":
        return cls(UnitDistributions(values, np.zeros(len(values))), mass, offsets, 0)

    def sums(self, values: Floats) -> Floats:
        return group_totals(self.mass * values, self.offsets)

    def powers(self, origin: Floats) -> tuple[Floats, Floats]:
        """Each row's expected distance from its group's origin, and the expected square of that."""
        mean, sd, residuals = self.distributions
        shift, variance = (0.0, 1.0) if residuals is None else (residuals.mean(), residuals.var())
        first = mean - np.repeat(origin, np.diff(self.offsets)) + shift * sd
        return first, first**2 + variance * sd**2

    def reach(self) -> float:
        """No mass lies further from zero."""
        mean, sd, residuals = self.distributions
        most = NORMAL_REACH if residuals is None else np.abs(residuals).max()
        return float(np.abs(mean).max(initial=0) + most * sd.max(initial=0))


class DistributionFunction(Protocol):
    """Results have shape (versions, domains, k). Thresholds broadcast to that."""

    def cdf(self, at: Floats) -> Floats: ...

    def quantile(self, shares: Floats) -> Floats: ...

    def standard_deviation(self) -> Floats: ...


class PopulationDistribution:
    """One or more versions of a population. `unseen` has a group for each version and domain."""

    def __init__(
        self,
        seen: GroupedMixture,
        unseen: GroupedMixture,
        sizes: Floats,
        tolerance: Floats | float = 0.0,
    ) -> None:
        self.seen, self.unseen, self.sizes = seen, unseen, sizes[:, np.newaxis]
        self._shape = unseen.mixture.groups // len(sizes), len(sizes)
        self._tolerance = tolerance  # of quantiles

    def cdf(self, at: Floats) -> Floats:
        shares = self.masses(at) / self.sizes
        return np.where(shares > 1 - 1e-13, 1.0, shares)  # whatever the rounding of the masses

    def masses(self, at: Floats) -> Floats:
        (versions, domains), k = self._shape, at.shape[-1]
        at = np.broadcast_to(at, (versions, domains, k))
        seen = self.seen.mixture(at.swapaxes(0, 1).reshape(domains, -1))
        unseen = self.unseen.mixture(at.reshape(-1, k)).reshape(at.shape)
        return np.asarray(unseen + seen.reshape(domains, versions, k).swapaxes(0, 1))

    def quantile(self, shares: Floats) -> Floats:
        wanted = np.broadcast_to(shares, (*self._shape, shares.shape[-1]))
        return invert(self.cdf, wanted, self.reach(), self._tolerance)

    def standard_deviation(self) -> Floats:
        mean = self.moments(np.zeros(len(self.sizes)))[0].mean(axis=0)
        return deviation(*self.moments(mean[:, 0]))

    def moments(self, origin: Floats) -> tuple[Floats, Floats]:
        """The first two, about a value for each domain."""
        seen, unseen = self.seen, self.unseen
        powers = zip(
            seen.powers(origin), unseen.powers(np.tile(origin, self._shape[0])), strict=True
        )
        first, second = (
            (seen.sums(a) + unseen.sums(b).reshape(self._shape))[..., np.newaxis] / self.sizes
            for a, b in powers
        )
        return first, second

    def reach(self) -> float:
        return max(self.seen.reach(), self.unseen.reach())


def deviation(first: Floats, second: Floats) -> Floats:
    return np.sqrt(np.maximum(second - first**2, 0))


def invert(
    cdf: Callable[[Floats], Floats], shares: Floats, reach: float, tolerance: Floats | float
) -> Floats:
    """The least t with cdf(t) ≥ share. Halving the count of doubles lands exactly on a step."""
    high = _ranks(np.full(shares.shape, 2 * reach + 1e-300))
    low = -high
    for _ in range(_SEARCH_STEPS):
        if np.all((low + 1 >= high) | (_doubles(high) - _doubles(low) <= tolerance)):
            break
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        reached = cdf(_doubles(middle)) >= shares * (1 - 1e-12)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return _doubles(high)


def _ranks(positive: Floats) -> Integers:
    return positive.view(np.int64)


def _doubles(ranks: Integers) -> Floats:
    return np.where(ranks < 0, -ranks | _SIGN, ranks).view(np.float64)


def search_steps(shares: int) -> int:
    """The thresholds that finding so many quantiles takes."""
    return _SEARCH_STEPS * shares
