"""The three kinds of V in y = Zθ + e, each fitted by generalised least squares."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from fpcore._types import Booleans, Floats
from fpcore.covariance import Covariance
from fpcore.design.structure import positive
from fpcore.errors import InputError
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.units import Units
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.solvers.kriging.process import Process, fit_process
from fpcore.solvers.linear.gls import LinearFit, LinearPredictor, least_squares
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.table import Table


class Fitted(Protocol):
    @property
    def freedom(self) -> int | None:
        """Return the degrees of freedom of the scale, or None if it is known."""

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return θ and its posterior covariance, given the scale."""

    def predictor(self, units: Units, design: Floats) -> Predictor: ...

    def settled(self) -> "ErrorStructure":
        """The same V, with nothing left to estimate."""


class ErrorStructure(Protocol):
    def fit(self, response: Floats, design: Floats, names: list[str]) -> Fitted: ...


@dataclass(frozen=True, eq=False)
class DiagonalErrors:
    """V is a column, or π² / (1 − π), or else the identity. Certain units have no say in θ."""

    sample: Table
    column: str | None
    from_probabilities: bool
    scale: float | None

    def precisions(self, table: Table) -> Floats:
        if self.column is None:
            return np.ones(len(table))
        if not self.from_probabilities:
            return 1 / positive(table, self.column, "variances")
        chances = table.probabilities(self.column)
        return (1 - chances) / chances**2

    def fit(self, response: Floats, design: Floats, names: list[str]) -> Fitted:
        roots = np.sqrt(self.precisions(self.sample))
        used = roots > 0
        white = (roots[:, None] * design)[used], (roots * response)[used]
        return _Linear(self, least_squares(*white, names, self.scale), design)

    def conditional(
        self, fit: LinearFit, fitted: Floats, units: Units, design: Floats
    ) -> LinearPredictor:
        precisions = self.precisions(units.nonsample)
        certain: Booleans = precisions == 0
        units.nonsample.refuse(certain, "A unit of probability 1 is not observed", "Observe it.")
        observed = self.precisions(self.sample)
        sample = UnitDistributions(
            fitted, np.sqrt(fit.scale / np.where(observed > 0, observed, np.inf))
        )
        mean = design @ fit.coefficients
        return LinearPredictor(fit, mean, design, 1 / precisions, units.counts, sample)


@dataclass(frozen=True, eq=False)
class SuppliedErrors:
    """V has a row and a column for each row of the table that was fitted."""

    sample: Table
    matrix: Floats
    lower: Floats  # the Cholesky factor of the sample's part
    scale: float | None

    def fit(self, response: Floats, design: Floats, names: list[str]) -> Fitted:
        white = solve_triangular(self.lower, np.column_stack([design, response]), lower=True)
        return _Linear(self, least_squares(white[:, :-1], white[:, -1], names, self.scale), design)

    def conditional(
        self, fit: LinearFit, fitted: Floats, units: Units, design: Floats
    ) -> LinearPredictor:
        if units.nonsample.native is not self.sample.native:
            raise InputError("A supplied V covers the fitted table only. Call population() bare.")
        rest = units.nonsample.rows
        cross = solve_triangular(
            self.lower, self.matrix[np.ix_(self.sample.rows, rest)], lower=True
        ).T
        mean = design @ fit.coefficients + cross @ fit.residuals
        spread = self.matrix[np.ix_(rest, rest)] - cross @ cross.T
        sample = UnitDistributions(
            fitted, np.sqrt(fit.scale * np.diagonal(self.matrix)[self.sample.rows])
        )
        return LinearPredictor(fit, mean, design - cross @ fit.design, spread, units.counts, sample)


@dataclass(frozen=True, eq=False)
class _Linear:
    errors: DiagonalErrors | SuppliedErrors
    fit: LinearFit
    design: Floats

    @property
    def freedom(self) -> int | None:
        return self.fit.freedom

    def coefficients(self) -> tuple[Floats, Floats]:
        return self.fit.coefficients, self.fit.scale * self.fit.root @ self.fit.root.T

    def predictor(self, units: Units, design: Floats) -> Predictor:
        return self.errors.conditional(self.fit, self.design @ self.fit.coefficients, units, design)

    def settled(self) -> ErrorStructure:
        return replace(self.errors, scale=self.fit.scale)


@dataclass(frozen=True, eq=False)
class SpatialErrors:
    """V is a covariance function, whose free parameters are estimated by REML."""

    sample: Table
    coordinates: Coordinates
    covariance: Covariance

    def fit(self, response: Floats, design: Floats, names: list[str]) -> Fitted:
        points, globe = self.coordinates.points(self.sample), self.coordinates.globe
        process = fit_process(
            response,
            design,
            points,
            self.covariance,
            globe=globe,
            names=names,
            rows=self.sample.rows,
        )
        is_estimated = None in (self.covariance.partial_sill, self.covariance.nugget)
        freedom = len(response) - len(names) if is_estimated else None
        return _Kriged(self, process, response, freedom)


@dataclass(frozen=True, eq=False)
class _Kriged:
    errors: SpatialErrors
    process: Process
    response: Floats
    freedom: int | None

    def coefficients(self) -> tuple[Floats, Floats]:
        return self.process.coefficients()

    def predictor(self, units: Units, design: Floats) -> Predictor:
        points = self.errors.coordinates.points(units.nonsample)
        known = self.process, self.errors.covariance, self.response
        return KrigingPredictor(*known, points, design, units.counts)

    def settled(self) -> ErrorStructure:
        return replace(self.errors, covariance=self.process.unit_covariance)
