"""Finite-population block kriging (Ver Hoef 2008; Dumelle et al. 2022, section 1.1.3)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.covariance import Covariance, Exponential, check_covariance, parameters
from fpcore.errors import InputError, check_choice, warn
from fpcore.models.base import Fit
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.leave_one_out import tabulate_left_out
from fpcore.models.stratified import StratifiedFit, fit_strata
from fpcore.models.summary import Summary, coefficient_table, describe_covariance
from fpcore.solvers.base import Solver
from fpcore.solvers.kriging.process import Process, fit_process
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_UNBIASED_RANGES = 10  # in a taper's radius


@dataclass(frozen=True)
class Kriging:
    """y = Xβ + a spatial field + independent noise.

    `coords` names 1 to 3 columns; a GeoDataFrame's points serve without it. With a geographic
    `crs`, they are longitude and latitude, and distances are in km on the globe. The "auto" solver
    is `Dense()` up to 2,000 observations and `Vecchia()` beyond. With `strata`, each stratum has
    its own fit.
    """

    formula: str
    coords: str | Sequence[str] | None = None
    _: KW_ONLY
    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    method: Literal["reml", "ml"] = "reml"
    crs: Any = None
    strata: By = None

    def fit(self, table: object) -> "KrigingFit | StratifiedFit[KrigingFit]":
        """Fits the rows that have a response. The others are the nonsample."""
        check_covariance(self.covariance)
        check_choice("method", self.method, ("reml", "ml"))
        check_solver(self.solver)
        return self._restore(Table.of(table), None)

    def _restore(self, table: Table, state: Any) -> "KrigingFit | StratifiedFit[KrigingFit]":
        if self.strata is None:
            return self._fit(table, state)
        states = iter(state or ())
        return fit_strata(
            self.formula,
            table,
            self.strata,
            lambda rows: self._fit(rows, next(states, None)),
            allow_census=True,
        )

    def _fit(self, table: Table, saved: Any) -> "KrigingFit":
        data = observe(self.formula, table)
        coordinates = Coordinates.of(data.sample, self.coords, self.crs)
        process = fit_process(
            data.response - data.offset,
            data.design,
            coordinates.points(data.sample),
            self.covariance,
            check_solver(self.solver),
            restricted=self.method == "reml",
            globe=coordinates.globe,
            names=data.encoding.names,
            rows=data.sample.rows,
            saved=saved,
        )
        return KrigingFit(self, data, coordinates, process)


def check_solver(solver: object) -> Solver | None:
    if isinstance(solver, Solver):
        return solver
    if solver != "auto":
        raise InputError(
            "solver must be 'auto', fp.Dense(), fp.Vecchia() or fp.Tapered(radius), "
            f"not {solver!r}."
        )
    return None


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit(Fit):
    """The result of `Kriging.fit`."""

    model: Kriging
    _data: Observations
    _coordinates: Coordinates
    _process: Process

    @property
    def covariance(self) -> Covariance:
        """The model's covariance, with every parameter filled in."""
        return self._process.covariance

    @property
    def coefficients(self) -> "pd.Series[float]":
        return pd.Series(self._process.coefficients()[0], self._data.encoding.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """Those of the coefficients."""
        variances = np.diagonal(self._process.coefficients()[1])
        return pd.Series(np.sqrt(variances), self._data.encoding.names)

    @property
    def log_likelihood(self) -> float:
        """The maximised criterion with its constants: infinite if the trend fits exactly."""
        return self._process.log_likelihood

    @property
    def aic(self) -> float:
        """It counts the estimated covariance parameters, and under ML the coefficients too."""
        estimated = list(parameters(self.model.covariance).values()).count(None)
        coefficients = len(self._data.encoding.names) if self.model.method == "ml" else 0
        return 2 * (estimated + coefficients - self.log_likelihood)

    @property
    def converged(self) -> bool:
        return self._process.converged

    @property
    def boundary(self) -> tuple[str, ...]:
        """The estimated parameters that ended at a limit. `summary()` says what each means."""
        return self._process.boundary

    @property
    def solver(self) -> Solver:
        """The solver that was used."""
        return self._process.solver

    def summary(self) -> Summary:
        model, criterion = self.model, self.model.method.upper()
        lines = [
            f"Kriging of {model.formula} on {len(self._data.response):,} observations",
            f"Solver: {self.solver}",
            "",
            coefficient_table(self.coefficients, self.standard_errors),
            "",
            *describe_covariance(self._process, model.covariance),
            "",
            f"{criterion} log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}",
        ]
        return Summary("\n".join(lines))

    def leave_one_out(self) -> pd.DataFrame:
        """Each observation against its prediction from the others, under the fitted covariance.

        The columns are observed, predicted, residual and se, the residual's standard error. The
        only observation of a factor level has no prediction, and gets NaN with a warning.
        """
        return tabulate_left_out(self._data, *self._process.leave_one_out())

    @property
    def _name(self) -> str:
        return "kriging"

    @property
    def _kriging(self) -> Process:
        """The process of the response less any offset."""
        return self._process

    def _state(self) -> Any:
        return self._process.state()

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        values, variances = self._process.predict(*self._arrays(table))
        return values + self._data.encoding.offset(table), variances

    def _predictor(self, table: Table, counts: Floats) -> KrigingPredictor:
        if self._is_biased():
            warn(
                "The taper is short beside the range, which biases the estimated covariance and "
                "makes standard errors of totals too small. Use fp.Vecchia() or a longer radius."
            )
        encoding = self._data.encoding
        return KrigingPredictor(
            self._process,
            self.model.covariance,
            self._data.response,
            *self._arrays(table),
            counts,
            offset=encoding.offset(table) if encoding.has_offset else None,
            sample_offset=self._data.offset,
        )

    def _is_biased(self) -> bool:
        estimated = None in parameters(self.model.covariance).values()
        spatial = estimated and self.covariance.partial_sill != 0
        return spatial and self._process.system.reach < _UNBIASED_RANGES * (
            self.covariance.range or 0
        )

    def _arrays(self, table: Table) -> tuple[Floats, Floats]:
        return self._coordinates.points(table), self._data.encoding.design(table)

    def _method(self, domains: int) -> str:
        bound = (
            " (standard errors are upper bounds)" if self._process.bounds_errors(domains) else ""
        )
        return f"block kriging{bound}"
