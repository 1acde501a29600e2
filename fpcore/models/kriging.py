"""Finite-population block kriging (Ver Hoef 2008; Dumelle et al. 2022, section 1.1.3)."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.covariance import Covariance, Exponential, check_covariance, parameters
from fpcore.errors import FpcoreWarning, InputError, check_choice
from fpcore.estimate import Estimate, check_level, normal_estimate
from fpcore.models.summary import Summary, summarize
from fpcore.population import Population
from fpcore.population.spatial import SpatialPredictor
from fpcore.population.units import list_units
from fpcore.solvers.base import Solver
from fpcore.solvers.process import Process, fit_process
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Observations, observe
from fpcore.tables.table import Table

_UNBIASED_RANGES = 10  # in a taper's radius


@dataclass(frozen=True)
class Kriging:
    """y = Xβ + a spatial field + independent noise.

    `coords` names 1 to 3 columns; a GeoDataFrame's points serve without it. With a geographic
    `crs`, they are longitude and latitude, and distances are in km on the globe. The "auto" solver
    is `Dense()` up to 2,000 observations and `Vecchia()` beyond.
    """

    formula: str
    coords: str | Sequence[str] | None = None
    _: KW_ONLY
    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    method: Literal["reml", "ml"] = "reml"
    crs: Any = None

    def fit(self, table: object) -> "KrigingFit":
        """Fits the rows that have a response. The others are the nonsample."""
        check_covariance(self.covariance)
        check_choice("method", self.method, ("reml", "ml"))
        if not isinstance(self.solver, Solver) and self.solver != "auto":
            raise InputError(
                "solver must be 'auto', fp.Dense(), fp.Vecchia() or fp.Tapered(radius), "
                f"not {self.solver!r}."
            )
        data = observe(self.formula, Table.of(table))
        coordinates = Coordinates.of(data.sample, self.coords, self.crs)
        process = fit_process(
            data.response,
            data.design,
            coordinates.points(data.sample),
            self.covariance,
            self.solver if isinstance(self.solver, Solver) else None,
            restricted=self.method == "reml",
            globe=coordinates.globe,
            names=data.encoding.names,
            rows=data.sample.rows,
        )
        return KrigingFit(self, data, coordinates, process)


@dataclass(frozen=True, eq=False, repr=False)
class KrigingFit:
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
        return summarize(self, observations=len(self._data.response))

    def predict(self, table: object, *, level: float = 0.95) -> Estimate:
        """The response of a new unit at each row. Its standard error includes the nugget."""
        level, rows = check_level(level), Table.of(table, "the table to predict")
        values, variances = self._process.predict(*self._arrays(rows))
        return normal_estimate(values, variances, "kriging", level, rows.index())

    def leave_one_out(self) -> pd.DataFrame:
        """Each observation against its prediction from the others, under the fitted covariance.

        The columns are observed, predicted, residual and se, the residual's standard error.
        """
        observed, sample = self._data.response, self._data.sample
        errors, variances = self._process.leave_one_out(sample.rows)
        columns = {"observed": observed, "predicted": observed - errors, "residual": errors}
        return pd.DataFrame(columns | {"se": np.sqrt(variances)}, index=sample.index())

    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        nonsample: object = None,
        means: object = None,
        counts: str | None = None,
    ) -> Population:
        """Joins the fit to a population's units.

        Without arguments they are the rows of the table that was fitted. A `frame` lists every
        unit, and its column `id` finds the observed ones. A `nonsample` lists only the others, and
        a row of it stands for `counts` units at one place.
        """
        if means is not None:
            raise InputError(
                "Kriging needs each unit's location, which domain means lack. "
                "Give a frame or nonsample=."
            )
        if self._is_biased():
            warnings.warn(
                "The taper is short beside the range, which biases the estimated covariance and "
                "makes standard errors of totals too small. Use fp.Vecchia() or a longer radius.",
                FpcoreWarning,
                stacklevel=2,
            )
        units = list_units(self._data.sample, self._data.nonsample, frame, id, nonsample, counts)
        predictor = SpatialPredictor(self._process, *self._arrays(units.nonsample), units.counts)
        return Population(units, self._data.response, predictor, self._method)

    def __repr__(self) -> str:
        return str(self.summary())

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
