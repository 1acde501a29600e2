"""What estimators and variance methods share."""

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
    """The rows of the sample that lie in some domain, and the domain of each."""

    rows: Integers
    domains: Integers
    size: int

    @classmethod
    def everyone(cls, n: int) -> "Members":
        return cls(np.arange(n), np.zeros(n, dtype=np.intp), 1)

    def sums(self, values: Floats) -> Floats:
        return sums(self.domains, values, self.size)

    def any(self, flags: Booleans) -> Booleans:
        """Return whether each domain has a member whose flag is set."""
        return np.bincount(self.domains[flags], minlength=self.size) > 0

    def example(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of one member of each domain."""
        chosen = np.zeros(self.size, dtype=np.intp)
        chosen[self.domains] = np.arange(len(self.domains))
        return values[chosen]

    def is_constant(self, values: NDArray[Any]) -> Booleans:
        """Return whether all the members of each domain have the same value."""
        return ~self.any(values != self.example(values)[self.domains])


class Variances(NamedTuple):
    values: Floats  # (domains, columns)
    method: str


class Variance(Protocol):
    def of_totals(self, z: Floats, members: Members, is_mean: bool) -> Variances:
        """Return the variance of each column's sum over each domain, or NaN if it is negative.

        z holds weighted values, of shape (members, columns). `is_mean` says that they are
        residuals from each domain's mean.
        """


def sums(groups: Integers, values: Floats, size: int) -> Floats:
    """(size, columns) from (rows, columns)."""
    return np.column_stack([np.bincount(groups, column, size) for column in values.T]).astype(float)


def cross(a: Integers, b: Integers, b_size: int) -> tuple[Integers, Integers, Integers]:
    """Numbers the pairs (a, b) that occur. Returns each row's number, and each pair's a and b."""
    codes, pairs = pd.factorize(a.astype(np.int64) * b_size + b)
    return codes, pairs // b_size, pairs % b_size
