"""Rules for the distribution of an unobserved unit, given a draw of a model's parameters.

Under informative sampling that is not the fitted distribution, and this is where the models'
predictions differ. Unobserved units with the same distribution form a cell.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.response import Response
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.terms import Term
from fpcore.tables.table import Table


class CellDistributions(Protocol):
    """The distribution of a unit of each cell, under each of some draws."""

    @property
    def entries_per_draw(self) -> int:
        """The size of the arrays that one draw needs, by which batches are sized."""

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        """Return the means, of shape (cells, draws), and variances that broadcast to them."""


class NonsampleRule(ABC):
    """How a model turns draws of its parameters into distributions of unobserved units."""

    # Whether the rule keeps a mean that is linear in the covariates linear in them.
    is_linear: ClassVar[bool] = True

    @abstractmethod
    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        """Return the distributions under the chosen draws. `design` is the cells' matrix X."""

    def possible_columns(self) -> list[str]:
        """Return the columns that the rule may read, besides the formula's and the effects'."""
        return []

    def columns(self, table: Table) -> list[str]:
        """Return those of the `possible_columns` that tell this table's cells apart."""
        return self.possible_columns()

    def for_nonsample(self, counts: Floats) -> "NonsampleRule":
        """Return the rule for cells that make up a whole nonsample, and have these counts."""
        return self

    def limitation(self, nonsample: Table) -> str | None:
        """Return why the rule gives only totals and means for this nonsample, if it does."""
        return None


@dataclass(frozen=True, eq=False)
class FittedDistributions:
    """The distributions of units that follow the fitted model."""

    eta: LinearDraws
    response_model: Response
    dispersions: Floats  # each draw's unit variance, or ones for a family that has none

    @classmethod
    def of(
        cls,
        drawn: MixedModelDraws,
        table: Table,
        design: Floats,
        chosen: Integers,
        without: Term | None = None,
    ) -> "FittedDistributions":
        """Return the distributions of a table's rows, with the term `without` left out of η."""
        return cls(
            eta=drawn.linear_predictor(table, design, chosen, without),
            response_model=drawn.response_model,
            dispersions=drawn.hyperparameters_at(chosen).get("unit_variance", np.ones(len(chosen))),
        )

    @property
    def entries_per_draw(self) -> int:
        return self.eta.rows

    def moments(self, draws: slice) -> tuple[Floats, Floats]:
        return self.moments_at(self.eta.at(draws), draws)

    def moments_at(self, eta: Floats, draws: slice) -> tuple[Floats, Floats]:
        """Return the means and variances at other linear predictors, under those draws."""
        return self.response_model.moments(eta, self.dispersions[np.newaxis, draws])

    def plus(self, addition: LinearDraws) -> "FittedDistributions":
        """Return the distributions with something added to their linear predictors."""
        return replace(self, eta=self.eta.plus(addition))


class Ignorable(NonsampleRule):
    """The rule of an ignorable design: unobserved units follow the fitted model."""

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        return FittedDistributions.of(drawn, cells, design, chosen)


@dataclass(frozen=True, eq=False)
class WithoutWeights(NonsampleRule):
    """The rule of a difference estimator: a prediction depends on no unit's selection or weight."""

    # An effect of the weight, with the row of its basis that all units get.
    weight_term: tuple[Term, Floats] | None = None
    augmentation: float | None = None  # the value that all units get in an augmented model's column

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> FittedDistributions:
        if self.augmentation is not None:
            design = np.column_stack([design[:, :-1], np.full(len(design), self.augmentation)])
        if self.weight_term is None:
            return FittedDistributions.of(drawn, cells, design, chosen)
        term, basis = self.weight_term
        effects = basis @ drawn.coordinates_of(term, chosen)
        common = LinearDraws(np.ones((len(cells), 1)), effects[np.newaxis])
        return FittedDistributions.of(drawn, cells, design, chosen, without=term).plus(common)


@dataclass(frozen=True, eq=False)
class Shifted(NonsampleRule):
    """The rule of Pfeffermann and Sverchkov (2007): unobserved units lie a σ² above the fit.

    This is equation 22 of Parker, Janicki and Holan (2019), where a is called b.
    """

    shifts: Floats  # a σ², in each draw

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        shifts = LinearDraws(np.ones((len(cells), 1)), self.shifts[np.newaxis, chosen])
        return FittedDistributions.of(drawn, cells, design, chosen).plus(shifts)
