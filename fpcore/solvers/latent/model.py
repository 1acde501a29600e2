"""A latent Gaussian model in arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.solvers.latent.effects import Effect, Sparse, banded_order


class Component(NamedTuple):
    """An effect in a model. Those of one `kind`, such as the areas', share a band of the factor."""

    effect: Effect
    levels: Any  # of each observation
    parameters: tuple[str, ...]
    kind: Hashable


@dataclass(frozen=True, eq=False)
class LatentModel:
    """The latent vector is β and then each component's coordinates.

    An observation's log-likelihood counts `weights` times. A normal one has the "unit_variance".
    """

    response: Floats
    design: Floats
    weights: Floats
    offsets: Floats  # of binary observations
    binary: bool
    prior: Floats  # pseudo-observations of [X y] with variance 1, for normal priors on β
    components: Sequence[Component]

    @cached_property
    def edges(self) -> Integers:
        """Where β and each component start in the latent vector, and its end."""
        return np.cumsum([0, self.design.shape[1], *(c.effect.size for c in self.components)])

    @cached_property
    def _cells(self) -> tuple[Integers, Integers]:
        return distinct([*(c.levels for c in self.components), self.offsets, *self.design.T])

    @property
    def cell(self) -> Integers:
        """Of each observation. Those in one cell have the same linear predictor."""
        return self._cells[1]

    def by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cell, values).astype(float)

    def of_cells(self, values: Any) -> Any:
        return values[self._cells[0]]

    @cached_property
    def matrix(self) -> Sparse:
        """From the latent vector to the cells' linear predictors."""
        parts = [c.effect.basis(self.of_cells(c.levels)) for c in self.components]
        return sparse.hstack([sparse.csr_array(self.of_cells(self.design)), *parts], format="csr")

    @cached_property
    def pattern(self) -> tuple[Integers, Integers]:
        """Of the lower triangle of the prior precision."""
        parts = [np.array(np.tril_indices(self.edges[1]))]
        parts += [
            np.add(c.effect.pattern, start)
            for c, start in zip(self.components, self.edges[1:], strict=False)
        ]
        rows, columns = np.concatenate(parts, axis=1)
        return rows, columns

    def precision(self, values: dict[str, Floats], count: int) -> tuple[Floats, Floats]:
        """Its entries and log determinant, at `count` values of the parameters."""
        entries, logdet = np.empty((count, len(self.pattern[0]))), np.zeros(count)
        end = len(self._fixed)
        entries[:, :end] = self._fixed
        for component in self.components:
            parameters = np.array([values[name] for name in component.parameters])
            if (parameters == parameters[:, :1]).all():
                parameters = parameters[:, :1]
            own, more = component.effect.precision(*parameters)
            entries[:, end : end + own.shape[1]] = own
            end, logdet = end + own.shape[1], logdet + more
        return entries, logdet

    @cached_property
    def banded(self) -> list[bool]:
        """Of each component: whether it is of the largest one's kind."""
        largest = max(self.components, key=lambda c: c.effect.size, default=None)
        return [largest is not None and c.kind == largest.kind for c in self.components]

    def elimination_order(self) -> Integers:
        """The banded components, in a narrow band, and then all else."""
        banded = np.repeat([False, *self.banded], np.diff(self.edges))
        if len(band := np.flatnonzero(banded)):
            links = sparse.csr_array(
                (np.ones(len(self.pattern[0])), self.pattern), (len(banded),) * 2
            )
            links, part = links[band][:, band], abs(self.matrix[:, band])
            band = band[banded_order(part.T @ part + links + links.T)]
        return np.append(band, np.flatnonzero(~banded)[::-1])

    @cached_property
    def _fixed(self) -> Floats:
        return np.asarray((self.prior.T @ self.prior)[np.tril_indices(self.edges[1])])


def distinct(columns: Sequence[Any]) -> tuple[Integers, Integers]:
    """A position of each distinct row, in sorted order, and each row's rank among those."""
    codes, size = np.zeros(len(columns[0]), dtype=np.intp), 1
    for column in columns:
        more, levels = pd.factorize(column, sort=True)
        codes, size = codes * len(levels) + more, size * len(levels)
        if size > 2**31:
            codes, kept = pd.factorize(codes, sort=True)
            if (size := len(kept)) == len(codes):
                break
    codes, kept = pd.factorize(codes, sort=True)
    first = np.empty(len(kept), dtype=np.intp)
    first[codes] = np.arange(len(codes))
    return first, codes
