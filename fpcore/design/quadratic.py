"""Variances of a whole sample's total that can be written out as sums of squares."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.design.base import Grouping, Members
from fpcore.design.products import Matrix
from fpcore.kernels.surveys import group_sums


class FactorCells(NamedTuple):
    """The group and the domain of each cell that occurs, and the factor of its group."""

    groups: Integers
    domains: Integers
    factors: Floats


@dataclass(frozen=True, eq=False)
class Squares:
    """The sum over some groups of rows of factor × (Σ multiplier × z)²."""

    grouping: Grouping
    factors: Floats  # one for each group, and all of one sign
    multipliers: Floats | None = None  # one for each row, or None for ones

    def of_domains(self, z: Floats, members: Members) -> tuple[Floats, FactorCells]:
        """Return Σ multiplier × z over each group's part in each domain, and those cells."""
        multipliers = None if self.multipliers is None else members.take(self.multipliers)
        sums = members.cells(self.grouping).sums(z, multipliers)
        return sums, members.remembered(self, partial(self._cells, members))

    def of_matrix(self, x: Matrix, weights: Floats | None = None) -> Matrix:
        """Return Σ multiplier × weight × x over each group, for a matrix x of (rows, columns)."""
        codes = self.grouping.codes
        scales = np.ones(len(codes)) if weights is None else weights
        if self.multipliers is not None:
            scales = scales * self.multipliers
        if isinstance(x, np.ndarray):
            return group_sums(codes, x, self.grouping.count, scales)
        shape = self.grouping.count, len(codes)
        summing = sparse.csc_array((scales, codes, np.arange(len(codes) + 1)), shape=shape)
        return sparse.csr_array(summing.tocsr() @ x)

    def _cells(self, members: Members) -> FactorCells:
        """Return the cells in which the groups meet these members' domains."""
        cells = members.cells(self.grouping)
        return FactorCells(cells.groups, cells.domains, self.factors[cells.groups])


@runtime_checkable
class Quadratic(Protocol):
    """A variance method whose variance of the whole sample's total is a sum of `Squares`."""

    name: str  # for `Estimate.method`

    def as_squares(self) -> list[Squares]:
        """Return the parts that add up to that variance."""
