"""The three kinds of V in y = Zθ + e, each fitted by generalised least squares."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from fpcore._types import Floats
from fpcore.covariance import Covariance
from fpcore.design.structure import positive
from fpcore.errors import InputError
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.summary import describe_covariance
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.solvers.kriging.process import Process, fit_process
from fpcore.solvers.linear.gls import LinearFit, LinearPredictor, least_squares
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.table import Table

_NO_NEW_ROWS = (
    "A supplied V covers the fitted table only, so it cannot predict other rows. Call population() "
    "bare, with the rows to predict in that table and in V. Or give variance= as a column's name "
    "or a covariance function."
)


class GlsFit(Protocol):
    """A generalised least squares fit, which is also the posterior under a flat prior on θ."""

    @property
    def degrees_of_freedom(self) -> int | None:
        """The degrees of freedom of the scale, or None if it is known."""

    @property
    def converged(self) -> bool:
        """Whether any search for V's parameters converged."""

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return θ and its posterior covariance, given the scale."""

    def predictor(self, table: Table, design: Floats, counts: Floats) -> Predictor:
        """Return the predictor, given the scale, of a table's rows with these regressors."""

    def estimated_errors(self) -> "ErrorStructure":
        """Return the same kind of V, with its estimates taken as known."""

    def describe(self) -> list[str]:
        """Return a summary's lines about V and the scale."""


class ErrorStructure(Protocol):
    """The covariance of a regression's errors, which may have parameters to estimate."""

    def fit(self, response: Floats, design: Floats, names: list[str]) -> GlsFit:
        """Fit the sample's response (n,) to the design (n, p), whose columns have these names."""

    def check_new_rows(self, table: Table | None) -> None:
        """Refuse new units to which V does not extend. None stands for rows not yet read."""


@dataclass(frozen=True, eq=False)
class DiagonalErrors:
    """Independent errors, whose V is a column, or π² / (1 − π), or else the identity.

    A unit with π = 1 has an infinite variance, and so no weight in the fit.
    """

    sample: Table
    column: str | None
    from_probabilities: bool
    scale: float | None

    def __str__(self) -> str:
        if self.column is None:
            return "the identity"
        if self.from_probabilities:
            return f"diag(π² / (1 − π)), where π is {self.column}"
        return f"diag({self.column})"

    def precisions(self, table: Table) -> Floats:
        """Return the diagonal of V⁻¹ for a table's rows."""
        if self.column is None:
            return np.ones(len(table))
        if not self.from_probabilities:
            return 1 / positive(table, self.column, "variances")
        pi = table.probabilities(self.column)
        return (1 - pi) / pi**2

    def fit(self, response: Floats, design: Floats, names: list[str]) -> GlsFit:
        roots = np.sqrt(self.precisions(self.sample))
        is_fitted = roots > 0
        whitened_design = (roots[:, np.newaxis] * design)[is_fitted]
        whitened_response = (roots * response)[is_fitted]
        fit = least_squares(whitened_design, whitened_response, names, self.scale)
        return _LinearGlsFit(self, fit, design)

    def check_new_rows(self, table: Table | None) -> None:
        if table is not None and self.from_probabilities:
            table.refuse(
                self.precisions(table) == 0,
                "The variance π² / (1 − π) of a unit of probability 1 is infinite",
                "Leave those rows out, or give variance= in place of probabilities=.",
            )

    def predictor(
        self, fit: LinearFit, fitted: Floats, table: Table, design: Floats, counts: Floats
    ) -> LinearPredictor:
        """Return the predictor of a table's rows. `fitted` holds the sample's fitted values."""
        precisions = self.precisions(table)
        table.refuse(precisions == 0, "A unit of probability 1 is not observed", "Observe it.")
        # An observed unit of probability 1 enters only as its own value, with no spread.
        sample_precisions = self.precisions(self.sample)
        sample_sd = np.sqrt(fit.scale / np.where(sample_precisions > 0, sample_precisions, np.inf))
        mean = design @ fit.coefficients
        sample = UnitDistributions(fitted, sample_sd)
        return LinearPredictor(fit, mean, design, 1 / precisions, counts, sample)


@dataclass(frozen=True, eq=False)
class SuppliedErrors:
    """Errors whose V is a matrix, with a row and a column for each row of the fitted table."""

    sample: Table
    matrix: Floats
    lower: Floats  # the Cholesky factor of the sample's part
    scale: float | None

    def __str__(self) -> str:
        return "the supplied matrix"

    def fit(self, response: Floats, design: Floats, names: list[str]) -> GlsFit:
        whitened = solve_triangular(self.lower, np.column_stack([design, response]), lower=True)
        fit = least_squares(whitened[:, :-1], whitened[:, -1], names, self.scale)
        return _LinearGlsFit(self, fit, design)

    def check_new_rows(self, table: Table | None) -> None:
        raise InputError(_NO_NEW_ROWS)

    def predictor(
        self, fit: LinearFit, fitted: Floats, table: Table, design: Floats, counts: Floats
    ) -> LinearPredictor:
        """Return the predictor of some of the fitted table's rows, conditional on the sample."""
        if table.native is not self.sample.native:
            raise InputError(_NO_NEW_ROWS)
        observed = self.sample.rows
        cross_covariances = self.matrix[np.ix_(observed, table.rows)]
        whitened = solve_triangular(self.lower, cross_covariances, lower=True).T
        mean = design @ fit.coefficients + whitened @ fit.residuals
        slopes = design - whitened @ fit.design
        covariance = self.matrix[np.ix_(table.rows, table.rows)] - whitened @ whitened.T
        sample = UnitDistributions(fitted, np.sqrt(fit.scale * np.diagonal(self.matrix)[observed]))
        return LinearPredictor(fit, mean, slopes, covariance, counts, sample)


@dataclass(frozen=True, eq=False)
class _LinearGlsFit:
    """The fit under a V that is known up to its scale."""

    errors: DiagonalErrors | SuppliedErrors
    fit: LinearFit
    design: Floats

    @property
    def degrees_of_freedom(self) -> int | None:
        return self.fit.freedom

    @property
    def converged(self) -> bool:
        return True

    def coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.coefficients, self.fit.scale * self.fit.root @ self.fit.root.T

    def predictor(self, table: Table, design: Floats, counts: Floats) -> Predictor:
        fitted = self.design @ self.fit.coefficients
        return self.errors.predictor(self.fit, fitted, table, design, counts)

    def estimated_errors(self) -> ErrorStructure:
        return replace(self.errors, scale=self.fit.scale)

    def describe(self) -> list[str]:
        how = "estimated as" if self.errors.scale is None else "fixed at"
        return [f"V is {self.errors}. The scale is {how} {self.fit.scale:.6g}."]


@dataclass(frozen=True, eq=False)
class SpatialErrors:
    """Errors whose V is a covariance function, with any free parameters estimated by REML."""

    sample: Table
    coordinates: Coordinates
    covariance: Covariance

    def fit(self, response: Floats, design: Floats, names: list[str]) -> GlsFit:
        process = fit_process(
            response,
            design,
            self.coordinates.points(self.sample),
            self.covariance,
            globe=self.coordinates.globe,
            names=names,
            rows=self.sample.rows,
        )
        is_scale_estimated = None in (self.covariance.partial_sill, self.covariance.nugget)
        degrees_of_freedom = len(response) - len(names) if is_scale_estimated else None
        return _KrigedGlsFit(self, process, response, degrees_of_freedom)

    def check_new_rows(self, table: Table | None) -> None:
        """Accept all rows, since a covariance function extends to any place."""


@dataclass(frozen=True, eq=False)
class _KrigedGlsFit:
    """The fit under a covariance function, which is universal kriging."""

    errors: SpatialErrors
    process: Process
    response: Floats
    degrees_of_freedom: int | None

    @property
    def converged(self) -> bool:
        return self.process.converged

    def coefficients(self) -> tuple[Floats, Floats]:
        return self.process.coefficients()

    def predictor(self, table: Table, design: Floats, counts: Floats) -> Predictor:
        return KrigingPredictor(
            process=self.process,
            template=self.errors.covariance,
            response=self.response,
            points=self.errors.coordinates.points(table),
            design=design,
            counts=counts,
        )

    def estimated_errors(self) -> ErrorStructure:
        return replace(self.errors, covariance=self.process.unit_covariance)

    def describe(self) -> list[str]:
        return describe_covariance(self.process, self.errors.covariance)
