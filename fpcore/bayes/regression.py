"""The Bayesian general regression estimator of Hamner, Seaman and Young."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import FileName, Floats
from fpcore.bayes.error_structures import (
    DiagonalErrors,
    ErrorStructure,
    Fitted,
    SpatialErrors,
    SuppliedErrors,
)
from fpcore.bayes.regression_population import (
    RegressionPopulation,
    RegressionPredictor,
    t_variances,
)
from fpcore.bayes.supplied import supplied_matrix
from fpcore.covariance import Covariance, check_covariance
from fpcore.errors import LARGEST, InputError, check_choice, check_number, warn
from fpcore.estimate import html_table
from fpcore.models.saving import save
from fpcore.population.guards import check_population
from fpcore.population.population import Population
from fpcore.population.units import Units, list_units
from fpcore.predictive.offset import OffsetPredictor
from fpcore.solvers.linear.gls import whitener
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Encoding, Observations, encode, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_REVISION = 2  # in a saved state. The first release saved no state.


@dataclass(frozen=True, eq=False)
class Regression:
    """y = Xβ + Uγ + e, with flat priors on β and γ, and e ~ N(0, scale × V).

    X comes from `formula`, and U from `extra`, as in "~ u + v". `variance` gives V: a column for
    its diagonal, a covariance function of `coords`, or a matrix over the table's rows.
    `probabilities` names a column π, and sets V = diag(π² / (1 − π)) and adds π to U.
    The "empirical" method estimates β from X alone, and then γ from the residuals.

    Unless `scale` fixes it, the scale has the prior 1 / scale, and posteriors are Student's t on
    n − p degrees of freedom. A labelled `variance` is matched to the table's rows by its labels.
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

    def fit(self, table: object) -> "RegressionFit":
        """Fits the rows that have a response. The others are the nonsample."""
        return self._fit(Table.of(table), False)

    def _restore(self, table: Table, state: dict[str, int] | None) -> "RegressionFit":
        return self._fit(table, state is None)

    def _fit(self, table: Table, first_release: bool) -> "RegressionFit":
        check_choice("method", self.method, ("full", "empirical"))
        data = observe(self.formula, table)
        regressors = _Regressors.of(self, data)
        y = data.response - data.offset
        z = regressors.design(data.sample)
        names = regressors.names
        p = len(data.encoding.names)
        errors = self._errors(data)
        joint = errors.fit(y, z, names)
        theta = joint.coefficients()[0]
        residual = None
        if self.method == "empirical" and len(names) > p:  # equations 3.2 to 3.4
            settled = joint.settled()
            beta = settled.fit(y, z[:, :p], names[:p]).coefficients()[0]
            gamma = settled.fit(y - z[:, :p] @ beta, z[:, p:], names[p:]).coefficients()[0]
            theta = np.append(beta, gamma)
            residual = settled.fit(y - z @ theta, z[:, :0], [])
        fit = RegressionFit(self, data, regressors, errors, joint, theta, residual, first_release)
        if np.isinf(fit.standard_errors).any():
            warn(
                f"The scale is estimated with {joint.freedom} degrees of freedom, so the posterior "
                "standard deviations are infinite. The intervals hold. For finite errors, "
                "observe more units, simplify the formula or give scale=."
            )
        return fit

    def _errors(self, data: Observations) -> ErrorStructure:
        sample, variance = data.sample, self.variance
        scale = None if self.scale is None else check_number("scale", self.scale, 0, LARGEST)
        if self.probabilities is not None:
            if variance is not None:
                raise InputError("probabilities= sets the variance. Give one or the other.")
            return DiagonalErrors(sample, self.probabilities, True, scale)
        if variance is None or isinstance(variance, str):
            return DiagonalErrors(sample, variance, False, scale)
        if isinstance(variance, Covariance):
            check_covariance(variance)
            if scale is not None:
                raise InputError("A covariance function has its own scale. Leave out scale=.")
            return SpatialErrors(sample, Coordinates.of(sample, self.coords, self.crs), variance)
        matrix = supplied_matrix(variance, Table.of(sample.native))
        whitener(matrix)
        return SuppliedErrors(
            sample, matrix, whitener(matrix[np.ix_(sample.rows, sample.rows)]), scale
        )


@dataclass(frozen=True, eq=False)
class _Regressors:
    """Z = [X U]. Often the other columns already span π, which then needs none of its own."""

    main: Encoding
    extra: Encoding | None
    chance: str | None
    chance_from_others: Floats | None

    @classmethod
    def of(cls, model: Regression, data: Observations) -> "_Regressors":
        extra = None if model.extra is None else encode(model.extra, data.sample)[1]
        others = cls(data.encoding, extra, None, None)
        if model.probabilities is None:
            return others
        chances = data.sample.probabilities(model.probabilities)
        design, chances = others.design(data.sample)[chances < 1], chances[chances < 1]
        combination = np.linalg.lstsq(design, chances)[0]
        spanned = np.allclose(design @ combination, chances, rtol=1e-9, atol=0)
        return cls(data.encoding, extra, model.probabilities, combination if spanned else None)

    @property
    def names(self) -> list[str]:
        extra = [name for name in (self.extra.names if self.extra else []) if name != "Intercept"]
        own = [self.chance] if self.chance is not None and self.chance_from_others is None else []
        return [*self.main.names, *extra, *own]

    def design(self, table: Table) -> Floats:
        design = self.main.design(table)
        if self.extra is not None:
            wanted = np.not_equal(self.extra.names, "Intercept")
            design = np.column_stack([design, self.extra.design(table)[:, wanted]])
        if self.chance is None:
            return design
        chances = table.probabilities(self.chance)
        if self.chance_from_others is None:
            return np.column_stack([design, chances])
        table.refuse(
            (chances < 1)
            & ~np.isclose(design @ self.chance_from_others, chances, rtol=1e-6, atol=0),
            f"Column {self.chance!r} is collinear with the regressors in the sample, but not",
            "Its effect cannot be estimated: simplify the formula.",
        )
        return design


@dataclass(frozen=True, eq=False, repr=False)
class RegressionFit:
    """The result of `Regression.fit`."""

    model: Regression
    _data: Observations
    _regressors: _Regressors
    _errors: ErrorStructure
    _joint: Fitted
    _theta: Floats
    _residual: Fitted | None  # of the empirical method
    _first_release: bool  # saved it, and took an estimated scale as known

    @property
    def coefficients(self) -> "pd.Series[float]":
        """β and then γ."""
        return pd.Series(self._theta, self._regressors.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The posterior root mean square error of each coefficient."""
        mean, covariance = self._joint.coefficients()
        variances = np.diag(covariance)
        if self._freedom is not None:
            variances = t_variances(variances, self._freedom)
        return pd.Series(np.sqrt(variances + (self._theta - mean) ** 2), self._regressors.names)

    def population(
        self,
        frame: object = None,
        *,
        id: str | None = None,
        nonsample: object = None,
        counts: str | None = None,
    ) -> Population:
        """As `KrigingFit.population`. Its standard errors are posterior standard deviations."""
        units = list_units(self._data.sample, self._data.nonsample, frame, id, nonsample, counts)
        predictor = self._predictor(units)
        check_population(self.model, units, self._data.response, predictor)
        name = f"{self.model.method} Bayes regression{self._notice}"
        return RegressionPopulation(units, self._data.response, predictor, lambda domains: name)

    def save(self, path: FileName) -> None:
        """As `KrigingFit.save`. A matrix of variances keeps the whole table that it covers."""
        sample = self._data.sample
        state = None if self._first_release else {"revision": _REVISION}
        if isinstance(self._errors, SuppliedErrors):
            model = replace(self.model, variance=self._errors.matrix)
            save(path, model, Table.of(sample.native), 0, state)
        else:
            save(path, self.model, sample, len(self._data.nonsample) + sample.omitted, state)

    @property
    def _freedom(self) -> int | None:
        """Return the degrees of freedom of the posterior, or None if it is normal."""
        return None if self._first_release else self._joint.freedom

    @property
    def _notice(self) -> str:
        is_outdated = self._first_release and self._joint.freedom is not None
        return " (saved by the first release: fit it again)" if is_outdated else ""

    def _predictor(self, units: Units) -> RegressionPredictor:
        design = self._regressors.design(units.nonsample)
        offset = self._data.encoding.offset(units.nonsample)
        full = self._joint.predictor(units, design)
        posterior = OffsetPredictor(full, offset, self._data.offset, units.counts)
        estimator = posterior
        if self._residual is not None:
            residual = self._residual.predictor(units, design[:, :0])
            trend = offset + design @ self._theta
            estimator = OffsetPredictor(residual, trend, self._data.offset, units.counts)
        return RegressionPredictor(posterior, estimator, self._freedom)

    def _checks(self) -> tuple[Floats, Floats]:
        sample = self._data.sample
        nothing = sample.take(sample.rows[:0])
        units = Units(sample, nothing, np.ones(0), np.arange(len(sample)), sample)
        return self._predictor(units).sample_distributions().checks(self._data.response)

    def __repr__(self) -> str:
        return "{}\n{}".format(*self._shown)

    def _repr_html_(self) -> str:
        return html_table(*self._shown)

    @property
    def _shown(self) -> tuple[str, pd.DataFrame]:
        table = pd.DataFrame({"estimate": self.coefficients, "se": self.standard_errors})
        title = f"{self.model.method.capitalize()} Bayes regression of {self.model.formula}"
        return title + self._notice, table
