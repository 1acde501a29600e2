"""Design-based estimators of one variable, by domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats
from fpcore.design.base import Members
from fpcore.design.engine import Engine
from fpcore.design.intervals import Quantiles, korn_graubard, student
from fpcore.design.skew import skew_of
from fpcore.errors import InputError, gathering_warnings, listing, warn
from fpcore.estimate import Estimate, normal_parts, tabulate
from fpcore.solvers.adjustment import Interval, adjusted_parts


@dataclass(frozen=True, eq=False)
class Question:
    """Which rows to use, how to split them, and the coverage of the intervals."""

    engine: Engine
    members: Members
    index: "pd.Index[Any] | None"
    level: float
    interval: Interval = "standard"

    def total(self, y: Floats, divisors: Floats | float = 1.0) -> Estimate:
        totals, (variances, method) = self.engine.estimate(y[:, None], None, self.members)
        scale = np.reshape(divisors, (-1, 1))
        name = "GREG" if self.engine.calibrations else "Horvitz-Thompson"
        return self._interval(totals / scale, variances / scale**2, f"{name}, {method}", y, None)

    def ratio(self, y: Floats, x: Floats | None = None) -> Estimate:
        """Without x, a mean."""
        if x is None and self.interval != "normal" and np.all((y == 0) | (y == 1)):
            return self.shares(y[:, None], None)
        centred, ones = y - (y[0] if x is None else 0), np.ones(len(y))
        return self._interval(*self.ratios(y[:, None], x), centred, ones if x is None else x)

    def shares(self, indicators: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        shares, variances, method = self.ratios(indicators)
        counts = np.bincount(self.members.domains)
        freedom = self.engine.freedom(self.members)[0]
        limits = korn_graubard(
            shares, variances, self.effective_sizes(), freedom, counts, self.level
        )
        lower, upper = (np.where(self._censuses()[:, None], shares, limit) for limit in limits)
        return self._estimate([shares, np.sqrt(variances), lower, upper], method, columns)

    def quantiles(self, y: Floats, shares: Floats, columns: "pd.Index[Any] | None") -> Estimate:
        """Woodruff's (1952) intervals: those of the distribution function, mapped through it."""
        self._require_weight(np.ones(len(y)))
        quantile = Quantiles(y, self._weights, self.members)
        values = quantile(np.tile(shares, (self.members.size, 1)))
        _, variances, method = self.ratios(1.0 * (y[:, None] <= values[self.members.domains]))
        # At the largest value the estimated variance is zero; a simple sample's stands in.
        simple = np.outer(~self._censuses() / self.effective_sizes(), shares * (1 - shares))
        t = student(self.engine.freedom(self.members)[0], self.level)
        margins = t * np.sqrt(np.where(variances > 1e-24, variances, simple))
        lower, upper = quantile(shares - margins), quantile(shares + margins)
        lower[np.isinf(margins)], upper[np.isinf(margins)] = -np.inf, np.inf
        return self._estimate([values, (upper - lower) / (2 * t), lower, upper], method, columns)

    def standard_deviation(self, y: Floats) -> Estimate:
        """The root of a mean square. To first order, estimating its centre adds no variance."""
        centred = y - self.ratios(y[:, None])[0][self.members.domains, 0]
        unit = np.abs(centred).max() or 1.0
        squares, variances, method = self.ratios((centred[:, None] / unit) ** 2)
        squares = np.maximum(squares, 0)
        se = np.sqrt(variances / np.where(squares > 0, 4 * squares, 1))
        margins, roots = (
            student(self.engine.freedom(self.members)[0], self.level) * se,
            squares**0.5,
        )
        parts = [roots, se, np.maximum(roots - margins, 0), roots + margins]
        return self._estimate([unit * part for part in parts], method, None)

    def ratios(self, y: Floats, x: Floats | None = None) -> tuple[Floats, Floats, str]:
        origin = np.zeros((self.members.size, y.shape[1]))
        if x is None:  # a mean is taken about one of its values, which keeps a constant exact
            x, origin[self.members.domains] = np.ones(len(y)), y
        self._require_weight(x)
        shifted = y - origin[self.members.domains]
        ratios, (variances, method) = self.engine.estimate(shifted, x[:, None], self.members)
        negligible = 1e-24 * self.members.sums(shifted**2)
        alone = (self.engine.freedom(self.members)[1] == 1) & ~self._censuses()
        if (blind := alone[:, None] & (variances <= negligible)).any():
            warn(
                f"{self._naming(np.asarray(blind.any(axis=1)))} has one sampled unit or cluster, "
                "so its standard error is unknown, and given as infinite. Merge it with another."
            )
        name = "GREG" if self.engine.calibrations else "Hájek"
        return (
            origin + ratios,
            np.where(blind, np.inf, np.maximum(variances, 0)),
            f"{name}, {method}",
        )

    def effective_sizes(self) -> Floats:
        total, squares = self.members.sums(np.column_stack([self._weights, self._weights**2])).T
        return np.asarray(total**2 / squares)

    def design_effects(self, y: Floats) -> Floats:
        mean, variances, _ = self.ratios(y[:, None])
        w, domains = self._weights, self.members.domains
        n, size, squares = self.members.sums(
            np.column_stack([w**0, w, w * (y - mean[domains, 0]) ** 2])
        ).T
        if not squares.all():
            raise InputError(
                f"{self._naming(squares == 0)} has no spread, and so no design effect."
            )
        return np.asarray(
            variances[:, 0] * (n - 1) * size / squares / np.where(size > n, 1 - n / size, 1)
        )

    @property
    def _weights(self) -> Floats:
        return self.engine.weights[self.members.rows]

    def _censuses(self) -> Booleans:
        uncertain = ~self.engine.structure.certain()[self.members.rows]
        return np.asarray(np.bincount(self.members.domains, uncertain, self.members.size) == 0)

    def _require_weight(self, x: Floats) -> None:
        empty = self.members.sums((self._weights * x)[:, None])[:, 0] == 0
        if empty.any():
            raise InputError(f"{self._naming(empty)} has no observed value, or a denominator of 0.")

    def _naming(self, domains: Booleans) -> str:
        return "The sample" if self.index is None else f"Domain {listing(self.index[domains])}"

    def _interval(
        self, values: Floats, variances: Floats, method: str, y: Floats, x: Floats | None
    ) -> Estimate:
        """For the total of y, or its ratio to that of x."""
        if self.interval == "normal":
            return self._estimate(normal_parts(values, variances, self.level), method, None)
        freedom, se = self.engine.freedom(self.members)[0], np.sqrt(np.maximum(variances, 0))
        if self.interval == "standard":
            margins = student(freedom, self.level) * se
            return self._estimate([values, se, values - margins, values + margins], method, None)
        with gathering_warnings():  # the variance has given them
            skew = skew_of(self.engine, y[:, None], None if x is None else x[:, None], self.members)
        parts = adjusted_parts(values, variances, 1.0 * freedom[:, None], skew, self.level)
        return self._estimate(parts, f"{method}, adjusted", None)

    def _estimate(
        self, parts: list[Floats], method: str, columns: "pd.Index[Any] | None"
    ) -> Estimate:
        return tabulate(parts, method, self.level, self.index, columns)
