"""Regression with independent errors: REG1 and REG2 of Weaver (1996)."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import check_choice, check_number, warn
from fpcore.models.base import Fit
from fpcore.models.stratified import StratifiedFit, fit_strata
from fpcore.models.summary import Summary, coefficient_table
from fpcore.solvers.linear.variance_power import MOST_POWER, PowerFit, PowerPredictor
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table


@dataclass(frozen=True)
class Regression:
    """y = Xβ + e by ordinary least squares, with Var(e) = variance × (Xβ)^variance_power.

    A `variance_power` of None is estimated. With `strata`, each stratum has its own fit. In
    distribution functions, `errors` are "normal", or "empirical": the standardised residuals.
    """

    formula: str
    _: KW_ONLY
    strata: By = None
    variance_power: float | None = 0
    errors: Literal["normal", "empirical"] = "normal"

    def fit(self, table: object) -> "RegressionFit | StratifiedFit[RegressionFit]":
        """Fits the rows that have a response. The others are the nonsample."""
        rows = Table.of(table)
        return self._fit(rows) if self.strata is None else self._fit_strata(rows, allow_census=True)

    def _restore(self, table: Table, state: None) -> "RegressionFit | StratifiedFit[RegressionFit]":
        return self.fit(table)

    def _fit_strata(self, table: Table, allow_census: bool) -> "StratifiedFit[RegressionFit]":
        return fit_strata(self.formula, table, self.strata, self._fit, allow_census=allow_census)

    def _fit(self, table: Table) -> "RegressionFit":
        check_choice("errors", self.errors, ("normal", "empirical"))
        power = self.variance_power
        power = None if power is None else check_number("variance_power", power, 0, MOST_POWER)
        data, empirical = observe(self.formula, table), self.errors == "empirical"
        core = PowerFit.of(
            data.design, data.response, data.encoding.names, power, empirical, data.offset
        )
        _warn_of_floor(core, core.fitted, "observed units")
        return RegressionFit(self, data, core)


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Fit):
    """The result of `Regression.fit`."""

    model: Regression
    _data: Observations
    _core: PowerFit

    @property
    def coefficients(self) -> "pd.Series[float]":
        return pd.Series(self._core.trend.coefficients, self._data.encoding.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """Those of the coefficients, under the fitted variance function."""
        return pd.Series(np.linalg.norm(self._core.root, axis=1), self._data.encoding.names)

    @property
    def variance(self) -> float:
        """That of a unit whose mean is 1."""
        spread, power = self._core.estimates
        return float((spread / self._core.typical ** (power / 2)) ** 2)

    @property
    def variance_power(self) -> float:
        return self._core.estimates[1]

    def summary(self) -> Summary:
        power = f" × mean^{self.variance_power:.3g}" if self.variance_power else ""
        return Summary(
            f"Regression of {self.model.formula} on {len(self._data.response):,} observations\n\n"
            f"{coefficient_table(self.coefficients, self.standard_errors)}\n\n"
            f"Variance {self.variance:.6g}{power}"
        )

    @property
    def _name(self) -> str:
        return "regression"

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        design = self._data.encoding.design(table)
        mean = self._core.trend.mean(design) + self._data.encoding.offset(table)
        _warn_of_floor(self._core, mean, f"rows of {table.role}")
        return mean, self._core.sd(mean) ** 2 + np.square(design @ self._core.root).sum(axis=1)

    def _predictor(self, table: Table, counts: Floats) -> PowerPredictor:
        encoding = self._data.encoding
        design = encoding.design(table)
        predictor = PowerPredictor(self._core, design, encoding.offset(table), counts)
        _warn_of_floor(self._core, predictor.distributions().mean, "unobserved rows")
        return predictor


def _warn_of_floor(core: PowerFit, means: Floats, what: str) -> None:
    spread, power = core.estimates
    if spread and power and (count := np.count_nonzero(means < core.floor)):
        warn(
            f"The fitted mean is negative or near 0 for {count:,} {what}. Their variance is that "
            f"of the mean {core.floor:.3g}. Consider variance_power=0."
        )
