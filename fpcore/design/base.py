"""The types and array operations that the estimators and the variance methods share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels.surveys import cross_classify, group_sums

T = TypeVar("T")

# These stand for the sampling unit of a row that adds no variance.
CERTAIN = -1  # Every sample would hold the row.
LONELY = -2  # Its unit is alone in a stratum, and `lonely="certainty"` takes it as certain.


@dataclass(frozen=True, eq=False)
class Grouping:
    """A division of the sample's rows into groups, such as clusters."""

    codes: Integers  # each row's group, numbered from 0
    count: int
    is_by_row: bool = False  # whether each row is a group of its own


class Cells(NamedTuple):
    """The parts into which domains divide some groups. Only those with a member are listed."""

    of_members: Integers | None  # each member's cell, or None if each is a cell of its own
    groups: Integers  # the group of each cell
    domains: Integers  # the domain of each cell

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum values of shape (members, columns) times any weights, giving (cells, columns)."""
        if self.of_members is None:
            return values if weights is None else weights[:, None] * values
        return group_sums(self.of_members, values, len(self.groups), weights)


@dataclass(frozen=True, eq=False)
class Members:
    """The rows of the sample that lie in some domain, and the domain of each.

    An array of the members' values has one row for each entry of `rows`, in that order. What does
    not depend on the values is remembered, so further estimates for the same members are quicker.
    """

    rows: Integers  # each member's position in the sample
    domains: Integers  # each member's domain, numbered from 0
    domain_count: int
    _memory: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def whole_sample(cls, n: int) -> "Members":
        """Return the one domain that holds all n rows of a sample."""
        return cls(np.arange(n), np.zeros(n, dtype=np.intp), 1)

    @cached_property
    def are_in_order(self) -> bool:
        """Whether member i is row i, as when every row is a member."""
        return bool((self.rows == np.arange(len(self.rows))).all())

    @cached_property
    def ones(self) -> Floats:
        """The denominators of a mean, of shape (members, 1)."""
        return np.ones((len(self.rows), 1))

    def remembered(self, key: Hashable, find: Callable[[], T]) -> T:
        """Return what `find` says of these members, which is asked only once for each key."""
        if key not in self._memory:
            self._memory[key] = find()
        return cast(T, self._memory[key])

    def take(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the members' entries of an array over the sample's rows. It may be a view."""
        return values[: len(self.rows)] if self.are_in_order else values[self.rows]

    def within(self, chosen: Booleans) -> "tuple[Members, Booleans]":
        """Return the members of the chosen domains, which are renumbered, and which they are."""
        is_inside = chosen[self.domains]
        domains = (np.cumsum(chosen) - 1)[self.domains[is_inside]]
        return Members(self.rows[is_inside], domains, int(chosen.sum())), is_inside

    def cells(self, grouping: Grouping) -> Cells:
        """Return the parts into which the domains divide the groups."""
        return self.remembered(grouping, partial(self._cells, grouping))

    def counts(self) -> Integers:
        """Return the number of members in each domain."""
        return self._counts.copy()

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Sum values of shape (members, columns) times any weights, giving (domains, columns)."""
        return group_sums(self.domains, values, self.domain_count, weights)

    def any(self, flags: Booleans) -> Booleans:
        """Return whether each domain has a member whose flag is set."""
        flag_count = np.count_nonzero(flags)
        if flag_count == 0 or self.domain_count == 1:
            return np.full(self.domain_count, flag_count > 0)
        if flag_count == len(flags):
            return self._counts > 0
        return np.bincount(self.domains[flags], minlength=self.domain_count) > 0

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return each domain's values for its members, or a single row that broadcasts to them."""
        return values if self.domain_count == 1 else values.take(self.domains, axis=0)

    def example(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the values of one member of each domain."""
        return values[self._examples]

    def less_example(self, values: Floats) -> Floats:
        """Return the values less those of their domain's `example`. A constant gives zeros."""
        if self.domain_count == 1:
            return np.asarray(values - self.example(values))
        origins = self.spread(self.example(values))
        return np.asarray(np.subtract(values, origins, out=origins))

    def is_constant(self, values: NDArray[Any]) -> Booleans:
        """Return whether all the members of each domain have the same value."""
        return ~self.any(values != self.spread(self.example(values)))

    @cached_property
    def _counts(self) -> Integers:
        if self.domain_count == 1:
            return np.array([len(self.domains)])
        return np.bincount(self.domains, minlength=self.domain_count)

    @cached_property
    def _examples(self) -> Integers:
        """The last member of each domain."""
        if self.domain_count == 1:
            return np.array([-1])
        chosen = np.zeros(self.domain_count, dtype=np.intp)
        chosen[self.domains] = np.arange(len(self.domains))
        return chosen

    def _cells(self, grouping: Grouping) -> Cells:
        groups = self.take(grouping.codes)
        if grouping.is_by_row:
            return Cells(None, groups, self.domains)
        return Cells(*cross_classify(groups, grouping.count, self.domains, self.domain_count))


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
