"""Draws of a mixed model's parameters and effects, and the linear predictors that they give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.models.posterior import Draws
from fpcore.predictive.response import Response
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.terms import Hyperparameters, Term
from fpcore.solvers.linear.trend import Trend
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedModelDraws:
    """Draws from a posterior, or from a normal distribution about a likelihood's maximum.

    The latent vector holds β, as a departure from the `trend` in its basis, and then each term's
    coordinates. In the methods, `chosen` are positions among all chains' draws, laid end to end.
    """

    trend: Trend
    names: list[str]  # of the coefficients
    terms: Sequence[Term]
    response_model: Response
    latent: Floats  # of shape (chains, draws, size)
    hyperparameters: Hyperparameters  # each of shape (chains, draws)
    seed: int  # for whatever a prediction must draw, such as the effects of unsampled areas
    centred: bool = True  # whether those new draws are centred, so that estimates get no noise
    offset: Callable[[Table], Floats] | None = None  # gives the formula's offset for any rows

    @property
    def count(self) -> int:
        """The number of draws in all chains."""
        return int(self.latent.shape[0] * self.latent.shape[1])

    @property
    def coefficients(self) -> Floats:
        """The draws of β in the data's units, of shape (chains, draws, coefficients)."""
        rotated = self.latent[..., : len(self.names)]
        return np.asarray(self.trend.coefficients + rotated @ self.trend.basis.T)

    def reported(self) -> Draws:
        """Return the draws as a fit shows and saves them, with the effects at their levels."""
        chains, draws, _ = self.latent.shape
        effects = {}
        labels = {"coefficients": pd.Index(self.names)}
        for term, coordinates in zip(self.terms, self._split(slice(None)), strict=True):
            key = f"{term.name}_effects"
            effects[key] = (term.reported_basis() @ coordinates).T.reshape(chains, draws, -1)
            labels[key] = term.index
        return Draws({"coefficients": self.coefficients} | self.hyperparameters, labels, effects)

    def hyperparameters_at(self, chosen: Integers) -> Hyperparameters:
        """Return the chosen draws of each hyperparameter."""
        return {name: values.ravel()[chosen] for name, values in self.hyperparameters.items()}

    def coordinates_of(self, term: Term, chosen: Integers) -> Floats:
        """Return the chosen draws of one term's coordinates, of shape (size, draws)."""
        return self._split(chosen)[list(self.terms).index(term)]

    def linear_predictor(
        self, table: Table, design: Floats, chosen: Integers, without: Term | None = None
    ) -> LinearDraws:
        """Return the chosen draws of η for a table's rows, with the formula's offset.

        The term `without` is left out.
        """
        hyperparameters = self.hyperparameters_at(chosen)
        rng = np.random.default_rng(self.seed)

        def draw_levels(count: int, variances: Floats) -> Floats:
            normals = rng.standard_normal((count, len(variances)))
            return self.centre(np.sqrt(variances) * normals)

        parts = []
        for term, coordinates in zip(self.terms, self._split(chosen), strict=True):
            if term is not without:
                parts.append(term.for_rows(table, coordinates, hyperparameters, draw_levels))
        offsets = np.zeros(0) if self.offset is None else self.offset(table)
        if offsets.any():
            parts.append(LinearDraws(offsets[:, np.newaxis], np.ones((1, len(chosen)))))
        coefficients = self.coefficients.reshape(self.count, -1)[chosen].T
        return LinearDraws(design, coefficients).plus(*parts)

    def centre(self, errors: Floats) -> Floats:
        """Return new errors of shape (rows, draws), less each row's mean if draws are `centred`."""
        return errors - errors.mean(axis=1, keepdims=True) if self.centred else errors

    def _split(self, chosen: Integers | slice) -> list[Floats]:
        """Return the chosen draws of each term's coordinates, each of shape (size, draws)."""
        sizes = [term.component.effect.size for term in self.terms]
        ends = np.cumsum([len(self.names), *sizes])
        latent = self.latent.reshape(self.count, -1)[chosen].T
        return np.split(latent, ends)[1:-1]


def antithetic_normals(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Return standard normal draws whose rows come in opposite pairs, so that their mean is 0."""
    rows, columns = shape
    half = rng.standard_normal((rows // 2, columns))
    odd_row = np.zeros((rows % 2, columns))
    return rng.permutation(np.concatenate([half, -half, odd_row]))


def symmetric_root(covariance: Floats) -> Floats:
    """Return the symmetric square root of a covariance matrix, which may be singular."""
    eigenvalues, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(eigenvalues, 0)) @ axes.T)
