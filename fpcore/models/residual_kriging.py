"""Regression by stratum, and one kriging of all its scaled residuals: UK2 of Weaver (1996)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance, Exponential, check_covariance
from fpcore.errors import check_choice
from fpcore.models.base import Fit
from fpcore.models.kriging import check_solver
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.regression import Regression, RegressionFit
from fpcore.models.residual_kriging_predictor import (
    ResidualKrigingPredictor,
    informative,
    offset_and_scale,
)
from fpcore.models.stratified import StratifiedFit
from fpcore.models.stratified_predictor import StratifiedPredictor, scatter
from fpcore.models.summary import Summary, describe_covariance
from fpcore.predictive.predictor import Predictor
from fpcore.solvers.base import Solver
from fpcore.solvers.kriging.process import Process, fit_process
from fpcore.solvers.linear.variance_power import PowerPredictor
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_DEPENDENT = 1e-7  # the share of a column that others must leave unexplained


@dataclass(frozen=True)
class ResidualKriging:
    """Least squares in each stratum, and then REML and kriging of the residuals of all strata.

    `scaling` divides them by nothing ("none"), by their stratum's standard deviation
    ("homogeneous"), or by one whose square goes as the mean to the `variance_power`
    ("heterogeneous"). Their own `trend` is "linear" in the coordinates, or "constant".
    """

    formula: str
    coords: str | Sequence[str] | None = None
    _: KW_ONLY
    strata: By = None
    scaling: Literal["none", "homogeneous", "heterogeneous"] = "homogeneous"
    variance_power: float | None = 1
    trend: Literal["linear", "constant"] = "linear"
    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    crs: Any = None

    def fit(self, table: object) -> "ResidualKrigingFit":
        """Fits the rows that have a response. The others are the nonsample."""
        return self._restore(Table.of(table), None)

    def _restore(self, table: Table, state: Any) -> "ResidualKrigingFit":
        check_choice("scaling", self.scaling, ("none", "homogeneous", "heterogeneous"))
        check_choice("trend", self.trend, ("linear", "constant"))
        check_covariance(self.covariance)
        power = self.variance_power if self.scaling == "heterogeneous" else 0
        first = Regression(self.formula, strata=self.strata, variance_power=power)
        regression = first._fit_strata(table, allow_census=False)
        coordinates = Coordinates.of(regression._data.sample, self.coords, self.crs)
        residuals = _Residuals(self, regression, coordinates)
        return ResidualKrigingFit(
            self, regression._data, residuals, residuals.fit(residuals.plane, state)
        )


class _Residuals:
    """The sample's scaled residuals, and the designs on which they are kriged."""

    def __init__(
        self, model: ResidualKriging, regression: StratifiedFit[RegressionFit], where: Coordinates
    ) -> None:
        self.model, self.regression, self.coordinates = model, regression, where
        self.is_scaled, sample = model.scaling != "none", regression._data.sample
        places = regression._places(sample)
        cores = [(fit._core, fit._data) for fit in regression.fits.values()]
        parts = [
            PowerPredictor(core, data.design, data.offset, np.ones(len(data.design)))
            for core, data in cores
        ]
        self.on_sample = StratifiedPredictor(parts, places, places)
        scale = offset_and_scale(self.on_sample, self.is_scaled)[1]
        used, residuals = informative(scale), scatter([core.residuals for core, _ in cores], places)
        self.sample, self.scale = sample.take(used), scale[used]
        self.values, self.points = _over(residuals[used], self.scale), where.points(self.sample)

        self._centre = self.points.mean(axis=0)
        _, lengths, axes = np.linalg.svd(self.points - self._centre, full_matrices=False)
        most = 0 if model.trend == "constant" else 2 if where.globe else 3
        self._axes = axes[:most][lengths[:most] > _DEPENDENT * lengths[0]].T
        self.plane = self.plane_at(self.points)

    def fit(self, design: Floats, saved: Any = None) -> Process:
        return fit_process(
            self.values,
            design,
            self.points,
            self.model.covariance,
            check_solver(self.model.solver),
            globe=self.coordinates.globe,
            rows=self.sample.rows,
            saved=saved,
        )

    def plane_at(self, points: Floats) -> Floats:
        return np.column_stack([np.ones(len(points)), (points - self._centre) @ self._axes])

    def joint_design(self, table: Table, points: Floats, scale: Floats) -> Floats:
        """The plane, and every stratum's regressors over the scale."""
        blocks, regression = [self.plane_at(points)], self.regression
        for fit, rows in zip(regression.fits.values(), regression._places(table), strict=True):
            design = fit._core.trend.rotate(fit._data.encoding.design(table.take(rows)))
            blocks.append(np.zeros((len(table), design.shape[1])))
            blocks[-1][rows] = _over(design, scale[rows, np.newaxis])
        return np.column_stack(blocks)


def _over(values: Floats, scale: Floats) -> Floats:
    return values / np.where(scale > 0, scale, np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class ResidualKrigingFit(Fit):
    """The result of `ResidualKriging.fit`."""

    model: ResidualKriging
    _data: Responses
    _residuals: _Residuals
    _process: Process

    @property
    def regression(self) -> RegressionFit | StratifiedFit[RegressionFit]:
        """The first stage."""
        regression = self._residuals.regression
        return regression if self.model.strata is not None else regression.fits[0]

    @property
    def coefficients(self) -> "pd.Series[float]":
        """Those of the regression."""
        return self.regression.coefficients

    @property
    def residuals(self) -> "pd.Series[float]":
        """The scaled residuals that were kriged, by row."""
        return pd.Series(self._residuals.values, self._residuals.sample.index())

    @property
    def covariance(self) -> Covariance:
        """That of the scaled residuals."""
        return self._process.covariance

    @property
    def log_likelihood(self) -> float:
        """The REML criterion of the scaled residuals."""
        return self._process.log_likelihood

    @property
    def converged(self) -> bool:
        return self._process.converged

    def summary(self) -> Summary:
        lines = describe_covariance(self._process, self.model.covariance)
        heading = f"Kriging of the residuals, with scaling {self.model.scaling!r}"
        return Summary("\n".join([self.regression.summary(), "", heading, *lines]))

    @property
    def _name(self) -> str:
        return "residual kriging"

    @property
    def _strata(self) -> By:
        return self.model.strata

    @cached_property
    def _joint(self) -> tuple[Process, Integers]:
        """The fit of both stages at once, and the columns of the joint design that it needs."""
        residuals = self._residuals
        design = residuals.joint_design(residuals.sample, residuals.points, residuals.scale)
        r, order = linalg.qr(_over(design, np.linalg.norm(design, axis=0)), mode="r", pivoting=True)
        columns = np.sort(order[: np.count_nonzero(np.abs(np.diagonal(r)) > _DEPENDENT)])
        return residuals.fit(design[:, columns]), columns

    def _state(self) -> Any:
        return self._process.state()

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        parts = self._predictor(table, np.ones(len(table)))
        mean, scale = offset_and_scale(parts.regression, parts.is_scaled)
        kriged, best = parts.kriged.distributions(), parts.joint.distributions()
        return mean + scale * kriged.mean, scale**2 * (best.sd**2 + (kriged.mean - best.mean) ** 2)

    def _predictor(self, table: Table, counts: Floats) -> ResidualKrigingPredictor:
        residuals, (joint, columns) = self._residuals, self._joint
        regression: Predictor = residuals.regression._predictor(table, counts)
        points = residuals.coordinates.points(table)
        scale = offset_and_scale(regression, residuals.is_scaled)[1]
        design = residuals.joint_design(table, points, scale)[:, columns]
        kriged, best = (
            KrigingPredictor(process, self.model.covariance, residuals.values, points, x, counts)
            for process, x in ((self._process, residuals.plane_at(points)), (joint, design))
        )
        return ResidualKrigingPredictor(
            regression, residuals.on_sample, kriged, best, residuals.is_scaled
        )
