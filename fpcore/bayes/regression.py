"""The Bayesian general regression estimator of Hamner, Seaman and Young."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._docstrings import shared_parameters
from fpcore._types import FileName, Floats
from fpcore.bayes.error_structures import (
    DiagonalErrors,
    ErrorStructure,
    GlsFit,
    SpatialErrors,
    SuppliedErrors,
)
from fpcore.bayes.regression_population import (
    RegressionPopulation,
    RegressionPredictor,
    t_variances,
)
from fpcore.bayes.regressors import Regressors
from fpcore.bayes.supplied import supplied_matrix
from fpcore.covariance import Covariance, check_covariance
from fpcore.design import Design
from fpcore.errors import LARGEST, InputError, check_choice, check_number, warn
from fpcore.estimate import Results
from fpcore.files.partitions import is_partitioned
from fpcore.models.base import Fit
from fpcore.models.saving import save
from fpcore.models.summary import Summary, coefficient_table
from fpcore.population import Population
from fpcore.predictive.offset import OffsetPredictor
from fpcore.solvers.linear.gls import cholesky_factor
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_REVISION = 2  # A saved fit's state holds this number. The first release saved no state.


@shared_parameters
@dataclass(frozen=True, eq=False)
class Regression:
    """The Bayesian general regression model of Hamner, Seaman and Young.

    The model is y = Xβ + Uγ + e, with e ~ N(0, scale × V) and flat priors on β and γ. Its posterior
    is found in closed form.

    Parameters
    ----------
    {formula}
    extra : str, optional
        The terms of U, such as ``"~ u + v"``. Those of X come from `formula`.
    variance : str, Covariance or array_like, optional
        V, which by default is the identity. A column's name gives its diagonal. A covariance
        function of `coords` has its free parameters estimated by REML. A matrix covers the rows of
        the fitted table, and no others. If it has labels, it is matched to the rows by them.
    probabilities : str, optional
        A column of inclusion probabilities π. It sets V = diag(π² / (1 − π)) and adds π to U, which
        gives the estimate the form of the GREG estimator. Unobserved rows need the column too.
    scale : float, optional
        The known scale. Without it, the scale has the prior 1 / scale, and the posteriors are
        Student's t on n − p degrees of freedom.
    method : {"full", "empirical"}, default "full"
        ``"full"`` estimates β and γ together. ``"empirical"`` estimates β from X alone, and then γ
        from the residuals.
    {coords}
    {crs}

    Examples
    --------
    >>> import fpcore as fp
    >>> frame = {"x": [1, 2, 3, 4, 5, 6], "y": [2, 5, 5, 8, 10, None]}
    >>> fit = fp.bayes.Regression("y ~ 0 + x", variance="x").fit(frame)
    >>> round(fit.population().total().estimate, 2)
    42.0
    >>> fit.predict({"x": [10]}).estimate.round(2)
    array([20.])
    """

    formula: str
    _: KW_ONLY
    extra: str | None = None
    variance: str | Covariance | ArrayLike | None = None
    probabilities: str | None = None
    scale: float | None = None
    method: Literal["full", "empirical"] = "full"
    coords: By = None
    crs: Any = None

    _saved_as: ClassVar[str] = "BayesRegression"

    @shared_parameters
    def fit(self, table: object) -> "RegressionFit":
        """Fit the rows that have a response. The other rows are the nonsample.

        Parameters
        ----------
        {table}

        Returns
        -------
        RegressionFit
            The posterior.
        """
        return self._fit(Table.of(table), first_release=False)

    def _restore(self, table: Table, state: dict[str, int] | None) -> "RegressionFit":
        return self._fit(table, first_release=state is None)

    def _fit(self, table: Table, first_release: bool) -> "RegressionFit":
        check_choice("method", self.method, ("full", "empirical"))
        data = observe(self.formula, table)
        regressors = Regressors.of(data, self.extra, self.probabilities)
        y = data.response - data.offset
        z = regressors.design(data.sample)
        names = regressors.names
        p = len(data.encoding.names)
        errors = self._error_structure(data)
        joint = errors.fit(y, z, names)
        theta, _ = joint.coefficients()
        residual_fit = None
        if self.method == "empirical" and len(names) > p:
            # These are Hamner, Seaman and Young's equations 3.2 to 3.4.
            known = joint.estimated_errors()
            beta, _ = known.fit(y, z[:, :p], names[:p]).coefficients()
            gamma, _ = known.fit(y - z[:, :p] @ beta, z[:, p:], names[p:]).coefficients()
            theta = np.append(beta, gamma)
            residual_fit = known.fit(y - z @ theta, z[:, :0], [])
        fit = RegressionFit(
            model=self,
            _data=data,
            _regressors=regressors,
            _errors=errors,
            _joint=joint,
            _theta=theta,
            _residual_fit=residual_fit,
            _first_release=first_release,
        )
        if np.isinf(fit.standard_errors).any():
            warn(
                f"The scale is estimated with {joint.degrees_of_freedom} degrees of freedom, so "
                "the posterior standard deviations are infinite. The intervals hold. For finite "
                "errors, observe more units, simplify the formula or give scale=."
            )
        return fit

    def _error_structure(self, data: Observations) -> ErrorStructure:
        """Return the kind of V that the settings describe."""
        sample = data.sample
        variance = self.variance
        scale = None if self.scale is None else check_number("scale", self.scale, 0, LARGEST)
        if self.probabilities is not None:
            if variance is not None:
                raise InputError("probabilities= sets the variance. Give one or the other.")
            return DiagonalErrors(sample, self.probabilities, from_probabilities=True, scale=scale)
        if variance is None or isinstance(variance, str):
            return DiagonalErrors(sample, variance, from_probabilities=False, scale=scale)
        if isinstance(variance, Covariance):
            check_covariance(variance)
            if scale is not None:
                raise InputError("A covariance function has its own scale. Leave out scale=.")
            return SpatialErrors(sample, Coordinates.of(sample, self.coords, self.crs), variance)
        matrix = supplied_matrix(variance, Table.of(sample.native))
        cholesky_factor(matrix)  # This refuses a matrix that is not positive definite as a whole.
        lower = cholesky_factor(matrix[np.ix_(sample.rows, sample.rows)])
        return SuppliedErrors(sample, matrix, lower, scale)


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Fit):
    """The result of `Regression.fit`.

    Its standard errors are posterior standard deviations, and its intervals are credible ones. If V
    was given as a matrix, only the fitted table's own rows can be predicted, by `population()`, and
    `save` keeps that whole table.

    Attributes
    ----------
    model : Regression
        The model that was fitted.
    """

    model: Regression
    _data: Observations
    _regressors: Regressors
    _errors: ErrorStructure
    _joint: GlsFit  # on Z = [X U], which gives the full posterior
    _theta: Floats  # the method's estimates of β and γ
    _residual_fit: GlsFit | None  # of y − Zθ with no regressors, for the empirical method
    _first_release: bool  # whether that release saved the fit, taking an estimated scale as known

    _default_method = "model"
    _in_memory = RegressionPopulation

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The estimates of β, followed by those of γ."""
        return pd.Series(self._theta, self._regressors.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The posterior root mean square error of each coefficient."""
        mean, covariance = self._joint.coefficients()
        variances = t_variances(np.diag(covariance), self._degrees_of_freedom)
        return pd.Series(np.sqrt(variances + (self._theta - mean) ** 2), self._regressors.names)

    @property
    def converged(self) -> bool:
        """Whether the search for a covariance function's parameters converged, if there was one."""
        return self._joint.converged

    def summary(self) -> Summary:
        """Describe the model, its errors and its coefficients.

        Returns
        -------
        str
            The text.
        """
        title = f"{self.model.method.capitalize()} Bayes regression of {self.model.formula}"
        posterior = "normal"
        if self._degrees_of_freedom is not None:
            posterior = f"Student's t on {self._degrees_of_freedom:,} degrees of freedom"
        lines = [
            title + self._notice,
            f"{len(self._data.response):,} observations. The posterior is {posterior}.",
            *self._joint.describe(),
            "",
            coefficient_table(self.coefficients, self.standard_errors),
        ]
        return Summary("\n".join(lines))

    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        design: Design | None = None,
        nonsample: object = None,
        means: object = None,
        counts: str | None = None,
        executor: Any = None,
        scratch: str | None = None,
    ) -> Population:
        if is_partitioned(nonsample):  # A stream would otherwise fail only at its first question.
            self._errors.check_new_rows(None)
        return super().population(
            frame,
            id=id,
            design=design,
            nonsample=nonsample,
            means=means,
            counts=counts,
            executor=executor,
            scratch=scratch,
        )

    def save(self, path: FileName) -> None:
        if isinstance(self._errors, SuppliedErrors):
            model = replace(self.model, variance=self._errors.matrix)
            save(path, model, Table.of(self._data.sample.native), 0, self._state())
        else:
            super().save(path)

    population.__doc__ = Fit.population.__doc__
    save.__doc__ = Fit.save.__doc__

    def _state(self) -> dict[str, int] | None:
        return None if self._first_release else {"revision": _REVISION}

    @property
    def _name(self) -> str:
        return f"{self.model.method} Bayes regression{self._notice}"

    @property
    def _degrees_of_freedom(self) -> int | None:
        """The degrees of freedom of the posterior, or None if it is normal."""
        return None if self._first_release else self._joint.degrees_of_freedom

    @property
    def _notice(self) -> str:
        """The remark that labels the results of a fit whose saved errors are too small."""
        is_outdated = self._first_release and self._joint.degrees_of_freedom is not None
        return " (saved by the first release: fit it again)" if is_outdated else ""

    def _predictions(self, table: Table, level: float) -> Results:
        self._errors.check_new_rows(table)
        return self._predictor(table, np.ones(len(table))).unit_results(level)

    def _predictor(self, table: Table, counts: Floats) -> RegressionPredictor:
        design = self._regressors.design(table)
        offset = self._data.encoding.offset(table)
        full = self._joint.predictor(table, design, counts)
        posterior = OffsetPredictor(full, offset, self._data.offset, counts)
        estimator = posterior
        if self._residual_fit is not None:
            residuals = self._residual_fit.predictor(table, design[:, :0], counts)
            trend = offset + design @ self._theta
            estimator = OffsetPredictor(residuals, trend, self._data.offset, counts)
        return RegressionPredictor(posterior, estimator, self._degrees_of_freedom)
