"""The types and array operations that the estimators and the variance methods share."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fpcore._types import Booleans, Floats, Integers

# These stand for the sampling unit of a row that adds no variance.
CERTAIN = -1  # Every sample would hold the row.
LONELY = -2  # Its unit is alone in a stratum, and `lonely="certainty"` takes it as certain.


@dataclass(frozen=True, eq=False)
class Members:
    """The rows of the sample that lie in some domain, and the domain of each.

    An array of the members' values has one row for each entry of `rows`, in that order.
    """

    rows: Integers  # each member's position in the sample
    domains: Integers  # each member's domain, numbered from 0
    domain_count: int

    @classmethod
    def whole_sample(cls, n: int) -> "Members":
        """Return the one domain that holds all n rows of a sample."""
        return cls(np.arange(n), np.zeros(n, dtype=np.intp), 1)

    def counts(self) -> Integers:
        """Return the number of members in each domain."""
        return np.bincount(self.domains, minlength=self.domain_count)

    def sums(self, values: Floats) -> Floats:
        """Sum values of shape (members, columns) by domain, giving (domains, columns)."""
        return group_sums(self.domains, values, self.domain_count)

    def any(self, flags: Booleans) -> Booleans:
        """Return whether each domain has a member whose flag is set."""
        return np.bincount(self.domains[flags], minlength=self.domain_count) > 0

    def example(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of one member of each domain."""
        chosen = np.zeros(self.domain_count, dtype=np.intp)
        chosen[self.domains] = np.arange(len(self.domains))
        return values[chosen]

    def is_constant(self, values: NDArray[Any]) -> Booleans:
        """Return whether all the members of each domain have the same value."""
        return ~self.any(values != self.example(values)[self.domains])


class Variances(NamedTuple):
    """Estimated variances, and the name of their method for `Estimate.method`."""

    values: Floats  # (domains, columns)
    method: str


class Variance(Protocol):
    """A method of estimating the variance of a weighted total over repeated samples."""

    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the variance of each column's sum over each domain, or NaN if it is negative.

        z holds values times their weights, of shape (members, columns). `is_mean` says that the
        values are residuals from each domain's mean.
        """


class Crossing(NamedTuple):
    """The cells of a two-way classification that are not empty."""

    cells: Integers  # the cell of each item
    first: Integers  # each cell's level of the first factor
    second: Integers  # each cell's level of the second factor


def cross_classify(first: Integers, second: Integers, second_count: int) -> Crossing:
    """Number the combinations of two factors that occur, in order of first appearance."""
    cells, combinations = pd.factorize(first.astype(np.int64) * second_count + second)
    return Crossing(cells, combinations // second_count, combinations % second_count)


def group_sums(groups: Integers, values: Floats, group_count: int) -> Floats:
    """Sum values of shape (rows, columns) by group, giving (groups, columns)."""
    columns = [np.bincount(groups, column, group_count) for column in values.T]
    return np.column_stack(columns).astype(float)
