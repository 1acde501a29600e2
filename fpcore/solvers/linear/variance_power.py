"""Ordinary least squares with a variance that is a power of the mean (Weaver 1996, section 1.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpcore._types import Booleans, Floats, Integers
from fpcore.errors import InputError
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions
from fpcore.predictive.predictor import Draw
from fpcore.solvers.linear.gls import LinearFit, LinearPredictor
from fpcore.solvers.linear.trend import Trend

FLOOR = 0.01  # of the mean absolute fitted value: no variance is taken at a lower mean
MOST_POWER = 4.0


@dataclass(frozen=True, eq=False)
class PowerFit:
    """A unit of mean m has an sd of `spread` × (max(m, floor) / typical)^(power/2)."""

    trend: Trend
    rotated: Floats  # the sample's orthonormal design
    fitted: Floats
    residuals: Floats
    given_power: float | None
    empirical: bool

    @classmethod
    def of(
        cls,
        design: Floats,
        response: Floats,
        names: list[str],
        power: float | None,
        empirical: bool,
        offset: Floats | float = 0.0,
    ) -> "PowerFit":
        trend = Trend.of(design, response - offset, names)
        n, p = design.shape
        if n == p:
            raise InputError(
                f"{n} observations for {p} coefficients leave none for the variance. "
                "Observe more units, or simplify the formula."
            )
        fitted = trend.mean(design) + offset
        residuals = np.zeros(n) if trend.exact else response - fitted
        return cls(trend, trend.rotate(design), fitted, residuals, power, empirical)

    @cached_property
    def floor(self) -> float:
        return FLOOR * float(np.abs(self.fitted).mean()) or 1.0

    @cached_property
    def typical(self) -> float:
        return float(np.exp(np.log(np.maximum(self.fitted, self.floor)).mean()))

    @cached_property
    def estimates(self) -> tuple[float, float]:
        """The spread and the power."""
        spread, power = self._variance_function(self.fitted, self.residuals)
        return spread.item(), power.item()

    @cached_property
    def root(self) -> Floats:
        """Of the coefficients' covariance under that variance."""
        scaled = self.rotated * self.sd(self.fitted)[:, np.newaxis]
        return np.asarray(self.trend.basis @ np.transpose(np.linalg.qr(scaled, mode="r")))

    def sd(self, mean: Floats) -> Floats:
        spread, power = self.estimates
        return spread * self._relative(mean, power)

    def distributions(self, mean: Floats) -> UnitDistributions:
        if not self.empirical or self.trend.exact:
            return UnitDistributions(mean, self.sd(mean))
        return UnitDistributions(
            mean, self.sd(mean), self._standardize(self.residuals, self.sd(self.fitted))
        )

    def scenario(
        self, design: Floats, fitted: Floats, count: int, rng: np.random.Generator
    ) -> UnitDistributions:
        """Refits simulated samples. With normal errors, each refit's error is taken as a pivot."""
        (spread, power), (_, sd, standardized) = self.estimates, self.distributions(self.fitted)
        shape = count, len(sd)
        if standardized is None:
            errors = sd * rng.standard_normal(shape)
        else:
            errors = sd * rng.choice(standardized - standardized.mean(), shape)
        shifts = errors @ self.rotated
        moves = shifts @ self.rotated.T
        spreads, powers = self._variance_function(self.fitted + moves, errors - moves)
        residuals = None
        if standardized is not None:
            sd = spreads * self._relative(self.fitted + moves, powers)
            residuals = self._standardize(errors - moves, sd).ravel()
        elif spread > 0:
            shifts, spreads = -shifts * spread / spreads, spread**2 / spreads
            powers = np.clip(2 * power - powers, 0, MOST_POWER)
        mean = fitted + shifts @ self.trend.rotate(design).T
        return UnitDistributions(mean, spreads * self._relative(mean, powers), residuals)

    def _relative(self, mean: Floats, power: Floats | float) -> Floats:
        if self.given_power == 0:
            return np.ones(mean.shape)
        return np.asarray((np.maximum(mean, self.floor) / self.typical) ** (power / 2))

    def _variance_function(self, fitted: Floats, residuals: Floats) -> tuple[Floats, Floats]:
        """The spread and the power, along the last axis."""
        fitted, residuals = fitted[..., self._telling], residuals[..., self._telling]
        power = np.full((*fitted.shape[:-1], 1), self.given_power or 0.0)
        if self.given_power is None:
            power = _log_slope(np.maximum(fitted, self.floor), np.abs(residuals))
        squares = np.mean((residuals / self._relative(fitted, power)) ** 2, axis=-1, keepdims=True)
        n, p = self.rotated.shape
        return np.sqrt(squares * n / (n - p)), power

    @cached_property
    def _telling(self) -> Booleans:
        """The units that estimate the variance: not the floored ones, unless they are most."""
        above = self.fitted >= self.floor
        return above | (self.given_power == 0 or above.mean() < 0.5)

    def _standardize(self, residuals: Floats, sd: Floats) -> Floats:
        """A hair lower, so that a unit predicted to tie with a threshold counts as at it."""
        return np.asarray(residuals / np.where(sd > 0, sd, np.inf) - 1e-11)[..., self._telling]


def _log_slope(means: Floats, sizes: Floats) -> Floats:
    """Of log squared residuals on log means. Residuals that are rounding errors have no say."""
    used = sizes > 1e-9 * sizes.max(axis=-1, keepdims=True)
    count = np.maximum(used.sum(axis=-1, keepdims=True), 1)
    x, y = np.log(means), 2 * np.log(np.where(used, sizes, 1))
    x = used * (x - np.sum(used * x, axis=-1, keepdims=True) / count)
    across, along = (np.sum(x * v, axis=-1, keepdims=True) for v in (y, x))
    return np.asarray(np.clip(across / np.where(along > 1e-20, along, np.inf), 0, MOST_POWER))


class PowerPredictor:
    def __init__(self, fit: PowerFit, design: Floats, offset: Floats, counts: Floats) -> None:
        self._fit, self._design = fit, design
        self._distributions = mean, sd, _ = fit.distributions(fit.trend.mean(design) + offset)
        linear = LinearFit(fit.trend.coefficients, fit.root, 1.0, fit.rotated, fit.residuals, None)
        self._linear = LinearPredictor(
            linear, mean, design, sd**2, counts, self.sample_distributions()
        )

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        return self._linear.totals(weights, domains, size)

    def simulator(self, neighbors: int) -> Draw:
        return self._linear.simulator(neighbors)

    def distributions(self) -> UnitDistributions:
        return self._distributions

    def residual_sd(self) -> Floats:
        return self._distributions.sd

    def sample_distributions(self) -> UnitDistributions:
        return self._fit.distributions(self._fit.fitted)

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        design = self._design[rows]
        fitted = self._distributions.mean[rows]
        return (self._fit.scenario(design, fitted, count, rng) for count in batches)
