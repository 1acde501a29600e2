"""What estimators and variance methods share."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers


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


class Variances(NamedTuple):
    values: Floats  # (domains, columns)
    method: str


class Variance(Protocol):
    def of_totals(self, z: Floats, members: Members, is_ratio: bool) -> Variances:
        """The variance of each column's sum over each domain. z holds weighted values."""


def sums(groups: Integers, values: Floats, size: int) -> Floats:
    """(size, columns) from (rows, columns)."""
    return np.column_stack([np.bincount(groups, column, size) for column in values.T]).astype(float)


def cross(a: Integers, b: Integers, b_size: int) -> tuple[Integers, Integers, Integers]:
    """Numbers the pairs (a, b) that occur. Returns each row's number, and each pair's a and b."""
    codes, pairs = pd.factorize(a.astype(np.int64) * b_size + b)
    return codes, pairs // b_size, pairs % b_size
