"""The three kinds of V in y = Zθ + e, each fitted by generalised least squares."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.design.structure import positive
from fpcore.errors import InputError
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.models.summary import describe_covariance
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.solvers.kriging.fitting import fit_process
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.left_out import Clusters, LeftOutErrors, LeftOutMemo, left_out_errors
from fpcore.solvers.linear.gls import LinearFit, LinearPredictor, least_squares
from fpcore.solvers.precisions import DensePrecision, DiagonalPrecision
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
        return _LinearGlsFit(self, fit, design, response)

    def check_new_rows(self, table: Table | None) -> None:
        if table is not None and self.from_probabilities:
            table.refuse(
                self.precisions(table) == 0,
                "The variance π² / (1 − π) of a unit of probability 1 is infinite",
                "Leave those rows out, or give variance= in place of probabilities=.",
            )

    def predictor(
        self, gls: "_LinearGlsFit", table: Table, design: Floats, counts: Floats
    ) -> LinearPredictor:
        """Return the predictor of a table's rows."""
        fit = gls.fit
        precisions = self.precisions(table)
        table.refuse(precisions == 0, "A unit of probability 1 is not observed", "Observe it.")
        # An observed unit of probability 1 enters only as its own value, with no spread.
        sample_precisions = self.precisions(self.sample)
        sample_sd = np.sqrt(fit.scale / np.where(sample_precisions > 0, sample_precisions, np.inf))
        mean = design @ fit.coefficients
        sample = UnitDistributions(gls.fitted, sample_sd)
        return LinearPredictor(fit, mean, design, 1 / precisions, counts, sample, gls.left_out)

    def left_out(self, clusters: Clusters, design: Floats, residuals: Floats) -> LeftOutErrors:
        """Return the left-out errors at a scale of 1. A unit of probability 1 has none."""
        precisions = self.precisions(self.sample)
        is_fitted = precisions > 0
        left_out = LeftOutErrors(np.full(len(design), np.nan), np.full(len(design), np.nan))
        left_out.errors[is_fitted], left_out.variances[is_fitted] = left_out_errors(
            clusters=Clusters(clusters.codes[is_fitted]),
            precision=DiagonalPrecision(precisions[is_fitted]),
            design=design[is_fitted],
            p_y=(precisions * residuals)[is_fitted],
        )
        return left_out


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
        return _LinearGlsFit(self, fit, design, response)

    def check_new_rows(self, table: Table | None) -> None:
        raise InputError(_NO_NEW_ROWS)

    def predictor(
        self, gls: "_LinearGlsFit", table: Table, design: Floats, counts: Floats
    ) -> LinearPredictor:
        """Return the predictor of some of the fitted table's rows, conditional on the sample."""
        if table.native is not self.sample.native:
            raise InputError(_NO_NEW_ROWS)
        fit = gls.fit
        observed = self.sample.rows
        cross_covariances = self.matrix[np.ix_(observed, table.rows)]
        whitened = solve_triangular(self.lower, cross_covariances, lower=True).T
        mean = design @ fit.coefficients + whitened @ fit.residuals
        slopes = design - whitened @ fit.design
        covariance = self.matrix[np.ix_(table.rows, table.rows)] - whitened @ whitened.T
        sample = UnitDistributions(
            gls.fitted, np.sqrt(fit.scale * np.diagonal(self.matrix)[observed])
        )
        return LinearPredictor(fit, mean, slopes, covariance, counts, sample, gls.left_out)

    def left_out(self, clusters: Clusters, design: Floats, residuals: Floats) -> LeftOutErrors:
        """Return the left-out errors at a scale of 1."""
        precision = DensePrecision(lapack.dtrtri(self.lower, lower=1)[0].T)
        p_y = precision.solve(residuals[:, np.newaxis])[:, 0]
        return left_out_errors(clusters, precision, design, p_y)


@dataclass(frozen=True, eq=False)
class _LinearGlsFit:
    """The fit under a V that is known up to its scale."""

    errors: DiagonalErrors | SuppliedErrors
    fit: LinearFit
    design: Floats
    response: Floats
    _memo: LeftOutMemo = field(default_factory=LeftOutMemo)

    @property
    def fitted(self) -> Floats:
        """The sample's fitted values."""
        return self.design @ self.fit.coefficients

    @property
    def degrees_of_freedom(self) -> int | None:
        return self.fit.freedom

    @property
    def converged(self) -> bool:
        return True

    def coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.coefficients, self.fit.scale * self.fit.root @ self.fit.root.T

    def predictor(self, table: Table, design: Floats, counts: Floats) -> Predictor:
        return self.errors.predictor(self, table, design, counts)

    def left_out(self, clusters: Integers | None) -> UnitDistributions:
        """Return each observation's distribution, given the others and the scale."""
        errors, variances = self._memo.errors(clusters, self._left_out_errors)
        return UnitDistributions(self.response - errors, np.sqrt(self.fit.scale * variances))

    def _left_out_errors(self, clusters: Clusters | None) -> LeftOutErrors:
        clusters = clusters or Clusters.singly(len(self.response))
        whitened = self.design @ self.fit.root  # This basis keeps the digits of any covariates.
        return self.errors.left_out(clusters, whitened, self.response - self.fitted)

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
