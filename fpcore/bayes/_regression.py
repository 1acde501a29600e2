"""The Bayesian general regression estimator of Hamner, Seaman and Young."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import FileName, Floats, Integers
from fpcore.bayes._errors import Diagonal, Errors, Fitted, Spatial, Supplied
from fpcore.covariance import LARGEST, Covariance, check_covariance
from fpcore.errors import InputError, check_choice, check_number
from fpcore.estimate import html_table
from fpcore.kernels._inputs import as_floats
from fpcore.models.saving import save
from fpcore.population.population import Population
from fpcore.population.predictor import Predictor
from fpcore.population.units import list_units
from fpcore.solvers.field import Draw
from fpcore.solvers.laws import Laws, Scenarios
from fpcore.solvers.linear import whitener
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Encoding, Observations, encode, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Regression:
    """y = Xβ + Uγ + e, with flat priors on β and γ, and e ~ N(0, scale × V).

    X comes from `formula`, and U from `extra`, as in "~ u + v". `variance` gives V: a column for
    its diagonal, a covariance function of `coords`, or a matrix over the table's rows.
    `probabilities` names a column π, and sets V = diag(π² / (1 − π)) and adds π to U.
    The "empirical" method estimates β from X alone, and then γ from the residuals.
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
        check_choice("method", self.method, ("full", "empirical"))
        data = observe(self.formula, Table.of(table))
        regressors = _Regressors.of(self, data)
        y, z, names = data.response, regressors.design(data.sample), regressors.names
        joint = self._errors(data).fit(y, z, names)
        if self.method == "full" or len(names) == (p := len(data.encoding.names)):
            return RegressionFit(self, data, regressors, joint, joint.coefficients()[0], None)

        errors = joint.settled()  # equations 3.2 to 3.4
        beta = errors.fit(y, z[:, :p], names[:p]).coefficients()[0]
        gamma = errors.fit(y - z[:, :p] @ beta, z[:, p:], names[p:]).coefficients()[0]
        theta = np.append(beta, gamma)
        return RegressionFit(
            self, data, regressors, joint, theta, errors.fit(y - z @ theta, z[:, :0], [])
        )

    def _restore(self, table: Table, state: None) -> "RegressionFit":
        return self.fit(table)

    def _errors(self, data: Observations) -> Errors:
        sample, variance = data.sample, self.variance
        scale = None if self.scale is None else check_number("scale", self.scale, 0, LARGEST)
        if self.probabilities is not None:
            if variance is not None:
                raise InputError("probabilities= sets the variance. Give one or the other.")
            return Diagonal(sample, self.probabilities, True, scale)
        if variance is None or isinstance(variance, str):
            return Diagonal(sample, variance, False, scale)
        if isinstance(variance, Covariance):
            check_covariance(variance)
            if scale is not None:
                raise InputError("A covariance function has its own scale. Leave out scale=.")
            return Spatial(sample, Coordinates.of(sample, self.coords, self.crs), variance)
        matrix, size = as_floats("variance", variance).copy(), len(sample) + len(data.nonsample)
        if matrix.shape != (size, size) or not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
            raise InputError(f"A supplied variance must be a symmetric {size} × {size} matrix.")
        whitener(matrix)
        return Supplied(sample, matrix, whitener(matrix[np.ix_(sample.rows, sample.rows)]), scale)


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
    _joint: Fitted
    _theta: Floats
    _residual: Fitted | None  # of the empirical method

    @property
    def coefficients(self) -> "pd.Series[float]":
        """β and then γ."""
        return pd.Series(self._theta, self._regressors.names)

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The posterior root mean square error of each coefficient."""
        mean, covariance = self._joint.coefficients()
        return pd.Series(
            np.sqrt(np.diag(covariance) + (self._theta - mean) ** 2), self._regressors.names
        )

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
        design = self._regressors.design(units.nonsample)
        predictor = self._joint.predictor(units, design)
        if self._residual is not None:
            residual = self._residual.predictor(units, design[:, :0])
            predictor = _Empirical(predictor, residual, design @ self._theta, units.counts)
        method = f"{self.model.method} Bayes regression"
        return Population(units, self._data.response, predictor, lambda domains: method)

    def save(self, path: FileName) -> None:
        """As `KrigingFit.save`. A matrix of variances keeps the whole table that it covers."""
        model, (sample, rest) = self.model, (self._data.sample, self._data.nonsample)
        if model.variance is None or isinstance(model.variance, str | Covariance):
            save(path, model, sample, len(rest) + sample.omitted, None)
        else:
            save(
                path,
                replace(model, variance=np.asarray(model.variance)),
                Table.of(sample.native),
                0,
                None,
            )

    def _checks(self) -> tuple[Floats, Floats]:
        sample = self._data.sample
        predictor = self.population(nonsample=sample.take(sample.rows[:0]))._predictor
        return predictor.sample_laws().checks(self._data.response)

    def __repr__(self) -> str:
        return "{}\n{}".format(*self._shown)

    def _repr_html_(self) -> str:
        return html_table(*self._shown)

    @property
    def _shown(self) -> tuple[str, pd.DataFrame]:
        table = pd.DataFrame({"estimate": self.coefficients, "se": self.standard_errors})
        return f"{self.model.method.capitalize()} Bayes regression of {self.model.formula}", table


@dataclass(frozen=True, eq=False)
class _Empirical:
    """Taking β as known would understate the error. It is measured under the full posterior."""

    full: Predictor
    residual: Predictor
    trend: Floats
    counts: Floats

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        means, variances = self.full.totals(weights, domains, size)
        totals = self.residual.totals(weights, domains, size)[0] + np.bincount(
            domains, self.counts * weights * self.trend, size
        )
        return totals, variances + (totals - means) ** 2

    def simulator(self, neighbors: int) -> Draw:
        return self.full.simulator(neighbors)

    def laws(self) -> Laws:
        residual = self.residual.laws()
        return Laws(self.trend + residual.mean, residual.sd)

    def residual_sd(self) -> Floats:
        return self.full.residual_sd()

    def sample_laws(self) -> Laws:
        return self.full.sample_laws()

    def scenarios(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> Scenarios:
        return self.full.scenarios(rows, batches, rng)
