"""The unobserved rows that kriging predicts, and the weighted totals that are asked of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.groups import weighted_totals


class Nonsample(NamedTuple):
    """Unobserved rows. Each stands for `counts` units with the same location and covariates."""

    points: Floats  # (rows, dimensions), not yet placed
    design: Floats  # (rows, p)
    counts: Floats  # (rows,)


@dataclass(frozen=True, eq=False)
class WeightedNonsample:
    """Unobserved rows with weights and domains, which define each domain's total Σ weight × y."""

    rows: Nonsample
    weights: Floats  # (rows,): the weight of each of a row's units
    domains: Integers  # (rows,): each row's domain, as a number below `size`
    size: int

    @cached_property
    def row_weights(self) -> Floats:
        """The weight b = count × weight of each whole row."""
        return self.rows.counts * self.weights

    def totals(self, values: Floats) -> Floats:
        """Return each domain's Σ b × value, of shape (size,), from one value for each row."""
        return weighted_totals(self.domains, self.size, self.row_weights, values)

    def design_totals(self) -> Floats:
        """Return each domain's totals X'b of the covariates, of shape (size, p)."""
        by_column = [self.totals(column) for column in self.rows.design.T]
        return np.array(by_column, dtype=np.float64).reshape(-1, self.size).T

    def squared_weights(self) -> Floats:
        """Return each domain's Σ weight² over its units, which multiplies the nugget in an MSE."""
        return self.totals(self.weights)
