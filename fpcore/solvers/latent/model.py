"""A latent Gaussian model in arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.predictive.response import Response
from fpcore.solvers.latent.effects import Effect, Sparse
from fpcore.solvers.latent.fill import minimum_degree_order


class Component(NamedTuple):
    """A random effect as it enters a model."""

    effect: Effect
    levels: Any  # each observation's level
    parameters: tuple[str, ...]  # the names of the effect's hyperparameters, in its own order
    kind: Hashable  # Components of one kind, such as the areas', are eliminated together.


@dataclass(frozen=True, eq=False)
class LatentModel:
    """A regression with random effects. Its latent vector is β, then each component's coordinates.

    An observation's log-likelihood counts `weights` times. The response is Bernoulli, or else
    normal with the hyperparameter "unit_variance". Observations that have the same linear predictor
    form a cell.
    """

    response: Floats  # on the model's scale
    design: Floats
    weights: Floats
    offsets: Floats  # A normal response has had its offset subtracted, so these are then 0.
    response_model: Response
    prior: Floats  # pseudo-observations of [X y] with variance 1, for normal priors on β
    components: Sequence[Component]

    @cached_property
    def edges(self) -> Integers:
        """The positions in the latent vector at which β and each component start, then its end."""
        sizes = [component.effect.size for component in self.components]
        return np.cumsum([0, self.design.shape[1], *sizes])

    @cached_property
    def _cells(self) -> tuple[Integers, Integers]:
        """One observation of each cell, and the cell of each observation."""
        levels = [component.levels for component in self.components]
        return distinct([*levels, self.offsets, *self.design.T])

    @property
    def cell(self) -> Integers:
        """The cell of each observation."""
        return self._cells[1]

    def by_cell(self, values: Floats) -> Floats:
        """Return each cell's sum of the observations' values."""
        return np.bincount(self.cell, values).astype(float)

    def of_cells(self, values: Any) -> Any:
        """Return each cell's value of something that all its observations share."""
        return values[self._cells[0]]

    @cached_property
    def matrix(self) -> Sparse:
        """The matrix Z that takes the latent vector to the cells' linear predictors."""
        blocks = [sparse.csr_array(self.of_cells(self.design))]
        for component in self.components:
            blocks.append(component.effect.basis(self.of_cells(component.levels)))
        return sparse.hstack(blocks, format="csr")

    @cached_property
    def pattern(self) -> tuple[Integers, Integers]:
        """The rows and columns of the entries in the lower triangle of the prior precision."""
        blocks = [np.array(np.tril_indices(self.design.shape[1]))]
        for component, start in zip(self.components, self.edges[1:-1], strict=True):
            blocks.append(np.add(component.effect.pattern, start))
        rows, columns = np.concatenate(blocks, axis=1)
        return rows, columns

    def precision(self, values: dict[str, Floats], count: int) -> tuple[Floats, Floats]:
        """Return the prior precision's entries (count, entries) and its log determinants (count,).

        `values` holds `count` values of each hyperparameter.
        """
        entries = np.empty((count, len(self.pattern[0])))
        logdets = np.zeros(count)
        start = len(self._coefficient_entries)
        entries[:, :start] = self._coefficient_entries
        for component in self.components:
            parameters = np.array([values[name] for name in component.parameters])
            if (parameters == parameters[:, :1]).all():  # One evaluation then serves all.
                parameters = parameters[:, :1]
            own_entries, own_logdets = component.effect.precision(*parameters)
            stop = start + own_entries.shape[1]
            entries[:, start:stop] = own_entries
            logdets += own_logdets
            start = stop
        return entries, logdets

    @cached_property
    def is_in_head(self) -> list[bool]:
        """Whether each component lies in the head, which holds those of the largest one's kind.

        The head is eliminated first, as a sparse matrix. β and all other components form the tail.
        """
        if not self.components:
            return []
        largest = max(self.components, key=lambda component: component.effect.size)
        return [component.kind == largest.kind for component in self.components]

    @cached_property
    def head(self) -> Integers:
        """The positions in the latent vector of the head's coordinates, in elimination order."""
        head = np.flatnonzero(np.repeat([False, *self.is_in_head], np.diff(self.edges)))
        return head[minimum_degree_order(self.links(head))] if len(head) else head

    def elimination_order(self) -> Integers:
        """Return the latent vector's order for factoring: the head, and then the tail."""
        tail = np.setdiff1d(np.arange(self.edges[-1]), self.head)
        return np.append(self.head, tail[::-1])

    def links(self, coordinates: Integers) -> Sparse:
        """Return a matrix that is positive where the prior or a cell links two coordinates."""
        size = self.edges[-1]
        by_prior = sparse.csr_array((np.ones(len(self.pattern[0])), self.pattern), (size, size))
        by_prior = by_prior[coordinates][:, coordinates]
        by_cell = self.matrix[:, coordinates]
        by_cell.data[:] = 1  # An entry that is stored counts, even if it is 0.
        return by_cell.T @ by_cell + by_prior + by_prior.T

    @cached_property
    def _coefficient_entries(self) -> Floats:
        """The lower triangle of β's prior precision."""
        return np.asarray((self.prior.T @ self.prior)[np.tril_indices(self.design.shape[1])])


def distinct(columns: Sequence[Any]) -> tuple[Integers, Integers]:
    """Return a position of each distinct row, in sorted order, and each row's rank among those."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    possible_codes = 1
    for column in columns:
        column_codes, levels = pd.factorize(column, sort=True)
        codes = codes * len(levels) + column_codes
        possible_codes *= len(levels)
        if possible_codes > 2**31:  # Renumbering keeps the next product from overflowing.
            codes, used = pd.factorize(codes, sort=True)
            possible_codes = len(used)
            if len(used) == len(codes):
                break
    codes, used = pd.factorize(codes, sort=True)
    positions = np.empty(len(used), dtype=np.intp)
    positions[codes] = np.arange(len(codes))
    return positions, codes
