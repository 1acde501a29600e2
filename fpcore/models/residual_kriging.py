"""Regression by stratum, and one kriging of all its scaled residuals: UK2 of Weaver (1996)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance, Exponential, check_covariance
from fpcore.errors import check_choice
from fpcore.models.base import Fit
from fpcore.models.kriging import check_solver
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.regression import Regression, RegressionFit
from fpcore.models.residual_kriging_predictor import (
    ResidualKrigingPredictor,
    is_kriged,
    mean_and_scale,
)
from fpcore.models.stratified import StratifiedFit
from fpcore.models.stratified_predictor import StratifiedPredictor, scatter
from fpcore.models.summary import Summary, describe_covariance
from fpcore.predictive.distributions import UnitDistributions
from fpcore.solvers.base import Solver
from fpcore.solvers.kriging.fitting import fit_process
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.left_out import Clusters, DeletedTrend, LeftOutErrors, LeftOutMemo
from fpcore.solvers.linear.variance_power import PowerPredictor
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Responses
from fpcore.tables.labels import By
from fpcore.tables.table import Table

# A column or an axis is dropped if the others leave less than this share of it unexplained.
_DEPENDENT = 1e-7


@shared_parameters
@dataclass(frozen=True)
class ResidualKriging:
    """A regression in each stratum, followed by one kriging of the residuals of all strata.

    The model is y = Xβ + s z (Weaver 1996, sections 2.5 and 2.6). Each stratum has its own β,
    fitted by least squares, and its own scale s. The scaled residuals z form one spatial field
    across the strata, whose covariance is estimated by REML.

    Parameters
    ----------
    {formula}
    {coords}
    strata : str or sequence of str, optional
        Columns whose labels define the strata. By default all units form one stratum.
    scaling : {"homogeneous", "heterogeneous", "none"}, default "homogeneous"
        How residuals are standardised before kriging. ``"homogeneous"`` divides them by their
        stratum's standard deviation. ``"heterogeneous"`` divides them by a standard deviation
        that also varies with the fitted mean. ``"none"`` leaves them as they are.
    variance_power : float or None, default 1
        Under heterogeneous scaling, the power of the mean to which the variance is proportional.
        With None, it is estimated in each stratum.
    trend : {"linear", "constant"}, default "linear"
        Whether the mean of the scaled residuals is linear in the coordinates, or constant.
    covariance : Covariance, default Exponential()
        The covariance family. Parameters that it gives are fixed, and the others are estimated.
    solver : Dense, Vecchia, Tapered or "auto", default "auto"
        How the covariance matrix is factorised. ``"auto"`` is `Dense()` up to 2,000
        observations, and `Vecchia()` beyond.
    {crs}

    Examples
    --------
    >>> import numpy as np
    >>> import fpcore as fp
    >>> rng = np.random.default_rng(1)
    >>> x, y, cover = rng.uniform(0, 10, (3, 400))
    >>> height = 5 + cover + np.sin(x) + np.cos(y) + rng.normal(0, 0.5, 400)
    >>> height[100:] = np.nan  # These plots were not observed.
    >>> plots = {"x": x, "y": y, "cover": cover, "height": height}
    >>> plots["side"] = np.where(x < 5, "west", "east")
    >>> model = fp.ResidualKriging("height ~ cover", ("x", "y"), strata="side")
    >>> mean = model.fit(plots).population().mean()
    >>> print(f"{mean.estimate:.2f} ± {mean.se:.2f}")
    10.24 ± 0.06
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
    crs: object = None

    def fit(self, table: object) -> "ResidualKrigingFit":
        """Fit the model to the rows that have a response.

        Parameters
        ----------
        table : DataFrame
            A pandas, Polars, Arrow or GeoPandas table, or a dict of columns. Its rows without a
            response are the population's unobserved units.

        Returns
        -------
        ResidualKrigingFit
            The regressions, and the covariance of their scaled residuals.
        """
        return self._restore(Table.of(table), None)

    def _restore(self, table: Table, state: Any) -> "ResidualKrigingFit":
        """Fit both stages, taking the covariance from a saved `state` unless that is None."""
        check_choice("scaling", self.scaling, ("none", "homogeneous", "heterogeneous"))
        check_choice("trend", self.trend, ("linear", "constant"))
        check_covariance(self.covariance)
        power = self.variance_power if self.scaling == "heterogeneous" else 0
        first_stage = Regression(self.formula, strata=self.strata, variance_power=power)
        regression = first_stage._fit_strata(table, allow_census=False)
        coordinates = Coordinates.of(regression._data.sample, self.coords, self.crs)
        residuals = _ScaledResiduals(self, regression, coordinates)
        process = residuals.fit(residuals.trend_design(residuals.points), state)
        return ResidualKrigingFit(self, regression._data, residuals, process)


class _ScaledResiduals:
    """The sample's scaled residuals, and the two designs on which they are kriged.

    The trend design has a constant, and the coordinates if the trend is linear. The joint design
    adds every stratum's regressors, so that kriging on it allows for the regression's error.
    """

    def __init__(
        self,
        model: ResidualKriging,
        regression: StratifiedFit[RegressionFit],
        coordinates: Coordinates,
    ) -> None:
        self.model = model
        self.regression = regression
        self.coordinates = coordinates
        self.is_scaled = model.scaling != "none"

        sample = regression._data.sample
        fits = regression.fits.values()
        positions = regression._rows_by_stratum(sample)
        predictors = [_predictor_of_sample(fit) for fit in fits]
        self.on_sample = StratifiedPredictor(predictors, positions, positions)
        _, scale = mean_and_scale(self.on_sample, self.is_scaled)
        residuals = scatter([fit._power_fit.residuals for fit in fits], positions)

        kriged = self.is_kriged = is_kriged(scale)
        self.sample = sample.take(kriged)
        self.scale = scale[kriged]
        self.values = _divide(residuals[kriged], self.scale)
        self.points = coordinates.points(self.sample)
        self._centre = self.points.mean(axis=0)
        self._axes = self._trend_axes()

    def fit(self, design: Floats, saved: Any = None) -> Process:
        """Fit a Gaussian process to the scaled residuals by REML, with this design for its mean."""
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

    def trend_design(self, points: Floats) -> Floats:
        """Return the design of the residuals' own trend, of shape (points, 1 + axes)."""
        return np.column_stack([np.ones(len(points)), (points - self._centre) @ self._axes])

    def joint_design(self, table: Table, points: Floats, scale: Floats) -> Floats:
        """Return the trend design, followed by each stratum's regressors divided by the scale."""
        blocks = [self.trend_design(points)]
        positions = self.regression._rows_by_stratum(table)
        for fit, rows in zip(self.regression.fits.values(), positions, strict=True):
            design = fit._data.encoding.design(table.take(rows))
            regressors = fit._power_fit.trend.rotate(design)
            block = np.zeros((len(table), regressors.shape[1]))
            block[rows] = _divide(regressors, scale[rows, np.newaxis])
            blocks.append(block)
        return np.column_stack(blocks)

    def changes_without(self, clusters: Clusters, regressors: Floats) -> Floats:
        """Return how the regressions' coefficients fall when each unit's cluster is left out.

        `regressors` are the strata's columns of the joint design. The result has their shape.
        """
        x = regressors * self.scale[:, np.newaxis]  # These are orthonormal.
        gains = DeletedTrend(clusters, weighted=x, gaps=x, design=x).gains
        return clusters.totals(gains * (self.values * self.scale)[:, np.newaxis])

    def _trend_axes(self) -> Floats:
        """Return, as columns, the principal axes of the sample along which the trend may slope."""
        if self.model.trend == "constant":
            count = 0
        elif self.coordinates.globe:
            count = 2  # Points on the globe have three coordinates, but lie on a surface.
        else:
            count = 3
        _, extents, axes = np.linalg.svd(self.points - self._centre, full_matrices=False)
        has_extent = extents[:count] > _DEPENDENT * extents[0]
        return np.asarray(axes[:count][has_extent].T)


class _JointFit(NamedTuple):
    """The process that fits both stages at once, and the columns of the joint design it uses."""

    process: Process
    columns: Integers


def _predictor_of_sample(fit: RegressionFit) -> PowerPredictor:
    """Return a regression's predictor of new units that are like the observed ones."""
    data = fit._data
    return PowerPredictor(fit._power_fit, data.design, data.offset, np.ones(len(data.design)))


def _divide(values: Floats, scale: Floats) -> Floats:
    """Return values / scale, and 0 where the scale is 0."""
    return values / np.where(scale > 0, scale, np.inf)


@dataclass(frozen=True, eq=False, repr=False)
class ResidualKrigingFit(Fit):
    """A fitted regression with kriged residuals, as `ResidualKriging.fit` returns it.

    Its attribute `model` is the `ResidualKriging` that was fitted.
    """

    model: ResidualKriging
    _data: Responses
    _residuals: _ScaledResiduals
    _process: Process

    @property
    def regression(self) -> RegressionFit | StratifiedFit[RegressionFit]:
        """The regression of the first stage, which is a `StratifiedFit` if there are strata."""
        regression = self._residuals.regression
        return regression if self.model.strata is not None else regression.fits[0]

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The least squares coefficients of the regression, by any stratum and by term."""
        return self.regression.coefficients

    @property
    def residuals(self) -> "pd.Series[float]":
        """The scaled residuals that were kriged, labelled by their rows in the table."""
        return pd.Series(self._residuals.values, self._residuals.sample.index())

    @property
    def covariance(self) -> Covariance:
        """The fitted covariance of the scaled residuals."""
        return self._process.covariance

    @property
    def log_likelihood(self) -> float:
        """The maximised REML log-likelihood of the scaled residuals."""
        return self._process.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the search for the covariance parameters converged."""
        return self._process.converged

    def summary(self) -> Summary:
        """Describe the regressions, and the covariance of their residuals.

        Returns
        -------
        str
            Text that prints without quotes.
        """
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
    def _joint(self) -> _JointFit:
        """Fit both stages at once, on a linearly independent set of the joint design's columns."""
        residuals = self._residuals
        design = residuals.joint_design(residuals.sample, residuals.points, residuals.scale)
        normalized = _divide(design, np.linalg.norm(design, axis=0))
        r, pivots = linalg.qr(normalized, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diagonal(r)) > _DEPENDENT)
        columns = np.sort(pivots[:rank])
        return _JointFit(residuals.fit(design[:, columns]), columns)

    @cached_property
    def _left_out_memo(self) -> LeftOutMemo:
        return LeftOutMemo()

    def _left_out(self, clusters: Integers | None) -> UnitDistributions:
        """Return each observation's distribution, given the other units or clusters."""
        residuals = self._residuals
        kriged = residuals.is_kriged
        codes = None if clusters is None else clusters[kriged]
        errors, variances = self._left_out_memo.errors(codes, self._left_out_errors)
        left_out = UnitDistributions(self._data.response.copy(), np.zeros(len(kriged)))
        left_out.mean[kriged] -= residuals.scale * errors
        left_out.sd[kriged] = residuals.scale * np.sqrt(variances)
        return left_out

    def _left_out_errors(self, clusters: Clusters | None) -> LeftOutErrors:
        """Return the scaled errors of both stages, with the variances of the joint fit.

        Without a cluster the residuals are r + Xδ, and kriging is linear in them.
        """
        residuals = self._residuals
        clusters = clusters or Clusters.singly(len(residuals.values))
        design = residuals.joint_design(residuals.sample, residuals.points, residuals.scale)
        regressors = design[:, residuals.trend_design(residuals.points).shape[1] :]
        regressors = regressors[:, regressors.any(axis=0)]
        columns = np.column_stack([residuals.values, regressors])
        errors = self._process.left_out_columns(clusters, columns)
        changes = residuals.changes_without(clusters, regressors)
        return LeftOutErrors(
            errors[:, 0] + np.einsum("np,np->n", errors[:, 1:], changes),
            self._joint.process.left_out(clusters.codes).variances,
        )

    def _state(self) -> Any:
        """Return the estimates that a saved fit holds, so that loading needs no search."""
        return self._process.state()

    def _predict(self, table: Table) -> tuple[Floats, Floats]:
        """Return the prediction of a new unit at each row, and its mean squared error.

        The error is that of the joint fit, plus the square of the distance from its prediction.
        """
        predictor = self._predictor(table, np.ones(len(table)))
        mean, scale = mean_and_scale(predictor.regression, predictor.is_scaled)
        kriged = predictor.kriged.distributions()
        joint = predictor.joint.distributions()
        squared_errors = joint.sd**2 + (kriged.mean - joint.mean) ** 2
        return mean + scale * kriged.mean, scale**2 * squared_errors

    def _predictor(self, table: Table, counts: Floats) -> ResidualKrigingPredictor:
        """Return the predictor of unobserved rows, each of which stands for `counts` units."""
        residuals = self._residuals
        joint = self._joint
        regression = residuals.regression._predictor(table, counts)
        points = residuals.coordinates.points(table)
        _, scale = mean_and_scale(regression, residuals.is_scaled)
        joint_design = residuals.joint_design(table, points, scale)[:, joint.columns]

        def kriging(process: Process, design: Floats) -> KrigingPredictor:
            template = self.model.covariance
            return KrigingPredictor(process, template, residuals.values, points, design, counts)

        return ResidualKrigingPredictor(
            regression=regression,
            on_sample=residuals.on_sample,
            kriged=kriging(self._process, residuals.trend_design(points)),
            joint=kriging(joint.process, joint_design),
            is_scaled=residuals.is_scaled,
            left_out=self._left_out,
        )
