"""A population's rows as one question sees them: each with a weight and a domain."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, listing
from fpcore.kernels.groups import weighted_totals
from fpcore.population.units import Units
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.sentinels import warn_of_codes, warn_of_sentinels


class WeightedRows(NamedTuple):
    """Each row's weight and domain, where the domains are numbered from 0 to `size` − 1.

    The fields are in the order of the arguments of `Predictor.totals`.
    """

    weights: Floats
    domains: Integers
    size: int

    def totals(self, values: Floats | float) -> Floats:
        """Return Σ weight × value over the rows of each domain."""
        return weighted_totals(self.domains, self.size, self.weights, values)

    def rows_by_domain(self) -> Integers:
        """Return the number of rows in each domain."""
        if self.size == 1:
            return np.array([len(self.domains)])
        return np.bincount(self.domains, minlength=self.size)


@dataclass(frozen=True, eq=False)
class WeightedUnits:
    """The observed and the unobserved rows, weighted and divided into domains."""

    sample: WeightedRows
    nonsample: WeightedRows
    index: "pd.Index[Any] | None"  # the domains' labels, or None for the whole population
    listed: Units  # the tables from which the rows were read
    weights_column: str | None  # None if every weight is 1

    @classmethod
    def of(cls, units: Units, by: By, weights: str | None = None) -> "WeightedUnits":
        """Read the domains and the weights from the population's tables."""
        _require_one_value_per_row(units, [*labels.names_in(by), *labels.names_in(weights)])
        n = len(units.sample)
        if by is None:
            codes: Integers = np.zeros(len(units.positions), dtype=np.intp)
            index = None
        else:
            labels.warn_of_spellings(units.sample, units.nonsample, by)
            codes, index = labels.domains([units.sample, units.nonsample], by)
        size = 1 if index is None else len(index)
        sample_weights, nonsample_weights = (
            np.ones(len(table)) if weights is None else table.numbers(weights)
            for table in (units.sample, units.nonsample)
        )
        if weights is not None and units.source != "subset":
            warn_of_sentinels(units.sample, [weights])
            warn_of_codes(units.nonsample, weights, nonsample_weights, sample_weights)
        return cls(
            sample=WeightedRows(sample_weights, codes[:n], size),
            nonsample=WeightedRows(nonsample_weights, codes[n:], size),
            index=index,
            listed=units,
            weights_column=weights,
        )

    @property
    def size(self) -> int:
        """The number of domains."""
        return self.sample.size

    @property
    def counts(self) -> Floats:
        """How many units each unobserved row stands for."""
        return self.listed.counts

    @cached_property
    def unobserved_mass(self) -> Floats:
        """The sum of the absolute weights over each domain's unobserved units."""
        rows = self.nonsample
        return rows._replace(weights=np.abs(rows.weights)).totals(self.counts)

    @cached_property
    def weight_sums(self) -> Floats:
        """The sum of the weights over each domain's units, by which means and shares divide."""
        problem = f"Column {self.weights_column!r} is negative"
        remedy = "A mean or a share needs weights of 0 or more."
        self.listed.sample.refuse(self.sample.weights < 0, problem, remedy)
        self.listed.nonsample.refuse(self.nonsample.weights < 0, problem, remedy)
        sums = self.sample.totals(1.0) + self.nonsample.totals(self.counts)
        require_positive_sums(sums, self.index)
        return sums


def _require_one_value_per_row(units: Units, names: list[str]) -> None:
    """Refuse weights or domains that differ among the units which one row of `means=` describes."""
    if units.rows_of_means is None:
        return
    for name in filter(units.fitted.has, names):
        if (units.fitted.column(name).groupby(units.rows_of_means).nunique() > 1).any():
            raise InputError(
                f"Column {name!r} differs among the observed units of one row of the means, so it "
                "cannot weigh or divide those units. Give the units, or cells in which it is "
                "constant."
            )


def require_positive_sums(sums: Floats, index: "pd.Index[Any] | None") -> None:
    """Refuse a mean over domains whose weights sum to zero."""
    if not sums.all():
        where = "" if index is None else f" in domain {listing(index[sums == 0])}"
        raise InputError(f"The weights or counts sum to zero{where}, so there is no mean.")


def strata_sizes(units: Units, strata: By) -> tuple[Integers, Floats]:
    """Return each observed unit's stratum, and the number of units in each stratum."""
    n = len(units.sample)
    if strata is None:
        return np.zeros(n, dtype=np.intp), np.array([n + units.counts.sum()])
    divided = WeightedUnits.of(units, strata)
    return divided.sample.domains, divided.weight_sums
