"""Weights, strata and stages, read from a table and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design.aligned import in_row_order
from fpcore.design.base import CERTAIN, Cells, Grouping, Members
from fpcore.errors import InputError, warn
from fpcore.kernels.inputs import as_vector
from fpcore.kernels.surveys import cross_classify
from fpcore.tables import labels
from fpcore.tables.table import Table

# A column's name, or a value for each row.
Values: TypeAlias = "str | np.typing.NDArray[Any] | pd.Series[Any]"
Size: TypeAlias = "Values | float"

# Weights that sum to less than this share of what the sampling fractions imply have been scaled.
_SCALED_BELOW = 0.9
_CENSUS_WEIGHT_UP_TO = 1.5  # Adjusting for nonresponse can raise a census's weights somewhat.
_ROUNDING = 1e-9  # A probability may exceed 1 by this much.


class StageCells(NamedTuple):
    """How domains divide a stage. A cell is a unit's part in a domain, and a pair is a group's.

    Only those that occur are listed, so the work does not grow with the number of domains.
    """

    cells: Cells  # whose groups are the stage's units
    pairs: Integers  # the pair of each cell
    groups: Integers  # the group of each pair
    domains: Integers  # the domain of each pair


@dataclass(frozen=True, eq=False)
class Stage:
    """Units drawn within groups: clusters within strata, or rows within clusters."""

    units: Integers  # the unit of each row
    groups: Integers  # the group of each unit
    # Each unit's inclusion probability given its group, or None for draws with replacement.
    fractions: Floats | None

    @cached_property
    def by_unit(self) -> Grouping:
        """The division of the rows among the units."""
        return Grouping(self.units, len(self.groups), len(self.groups) == len(self.units))

    @cached_property
    def unit_counts(self) -> Integers:
        """The number of units in each group."""
        return np.bincount(self.groups)

    def divided(self, members: Members) -> StageCells:
        """Return the parts of the units and of the groups in the members' domains."""
        return members.remembered(self, partial(self._divided, members))

    def _divided(self, members: Members) -> StageCells:
        cells = members.cells(self.by_unit)
        pairs = cross_classify(
            self.groups[cells.groups], len(self.unit_counts), cells.domains, members.domain_count
        )
        return StageCells(cells, *pairs)


@dataclass(frozen=True, eq=False)
class Structure:
    """How a sample was drawn: its weights before any calibration, its strata and its stages."""

    table: Table
    weights: Floats
    is_weighted: bool  # If not, the weights are ones and totals mean nothing.
    strata: Integers  # the stratum of each row
    stratum_names: "pd.Index[Any]"
    stages: list[Stage]
    columns: list[str]  # those of the strata and the clusters
    is_finite: bool  # whether probabilities or sizes say how large the population is

    @classmethod
    def of(
        cls,
        table: Table,
        *,
        weights: "Values | None",
        probabilities: "Values | None",
        strata: str | Sequence[str] | None,
        clusters: str | Sequence[str] | None,
        sizes: "Size | Sequence[Size] | None",
    ) -> "Structure":
        """Read and check the arguments of `Design` that have these names."""
        if not len(table):
            raise InputError("The sample has no rows.")
        if weights is not None and probabilities is not None:
            raise InputError("Give either weights or probabilities, not both.")
        stratum_codes, stratum_names = labels.strata(table, strata)
        cluster_columns = labels.names_in(clusters)
        stage_sizes = labels.names_in(sizes)
        if len(stage_sizes) > len(cluster_columns) + 1:
            raise InputError("sizes has one entry for each of the clusters, and one for the rows.")
        stages = _stages(table, stratum_codes, cluster_columns, stage_sizes)

        row_weights = None
        if weights is not None:
            row_weights = _weights(table, weights)
        elif probabilities is not None:
            row_weights = 1 / _probabilities(table, probabilities)
            if not cluster_columns and not stage_sizes:
                stages = [replace(stages[0], fractions=1 / row_weights)]
        elif stage_sizes:
            if len(stage_sizes) < len(cluster_columns):
                raise InputError("Give weights, or sizes for every stage.")
            row_fractions = [
                stage.fractions[stage.units] for stage in stages if stage.fractions is not None
            ]
            row_weights = 1 / np.prod(row_fractions, axis=0)
        if row_weights is not None and stage_sizes:
            _warn_of_a_false_census(stages, row_weights)
        return cls(
            table=table,
            weights=np.ones(len(table)) if row_weights is None else row_weights,
            is_weighted=row_weights is not None,
            strata=stratum_codes,
            stratum_names=stratum_names,
            stages=stages,
            columns=[*labels.names_in(strata), *cluster_columns],
            is_finite=probabilities is not None or bool(stage_sizes),
        )

    @property
    def is_clustered(self) -> bool:
        """Whether there are several stages, or a first-stage unit with several rows."""
        return len(self.stages) > 1 or len(self.stages[0].groups) < len(self.table)

    def random_units(self) -> Integers:
        """Number each row's largest unit that was drawn at random, or give it `CERTAIN`."""
        units = np.full(len(self.table), CERTAIN)
        first_number = 0  # Each stage's units are numbered after those of the stage before.
        for stage in self.stages:
            is_random = units == CERTAIN
            if stage.fractions is not None:
                is_random &= stage.fractions[stage.units] < 1
            units[is_random] = first_number + stage.units[is_random]
            first_number += len(stage.groups)
        return units

    def population_size(self) -> float:
        """Return the sum of the weights, unless the sampling fractions show that they were scaled.

        The fractions then give the size instead.
        """
        implied = np.ones(len(self.table))
        for stage in self.stages:
            if stage.fractions is not None:
                fractions = stage.fractions[stage.units]
                implied /= np.where(fractions > 0, fractions, 1)
        total = self.weights.sum()
        implied_size = implied[self.weights > 0].sum()
        return float(total if total > _SCALED_BELOW * implied_size else implied_size)


def _warn_of_a_false_census(stages: list[Stage], weights: Floats) -> None:
    """Warn if the sizes say that every unit was sampled, and the weights say otherwise."""
    is_census = all(stage.fractions is not None and stage.fractions.min() == 1 for stage in stages)
    if is_census and weights.mean() > _CENSUS_WEIGHT_UP_TO:
        warn(
            "sizes equal the numbers sampled, which leaves no sampling error, but the weights of "
            f"{len(weights):,} rows sum to {weights.sum():,.0f}. Give the numbers of units that "
            "the sample was drawn from."
        )


def positive(table: Table, source: "Size", what: str) -> Floats:
    """Return a positive number for each row, from a column's name, a number or an array."""
    values = _per_row(table, source, what)
    problem = f"{_subject(source, what)} is zero or negative"
    table.refuse(values <= 0, problem, f"All {what} must be positive.")
    return values


def _probabilities(table: Table, source: "Values") -> Floats:
    """Return each row's inclusion probability, which is above 0 and at most 1."""
    values = positive(table, source, "probabilities")
    table.refuse(values > 1 + _ROUNDING, "A probability exceeds 1", "Pass weights as weights=.")
    return np.minimum(values, 1)


def _weights(table: Table, source: "Values") -> Floats:
    """Return the weights, of which some may be zero."""
    values = _per_row(table, source, "weights")
    subject = _subject(source, "weights")
    if values.min() < 0 or values.max() == 0:
        table.refuse(
            values < 0 if values.any() else values == 0,
            f"{subject} is zero or negative",
            "No weight may be negative, and some must be positive.",
        )
    return values


def _per_row(table: Table, source: "Size", what: str) -> Floats:
    """Return a number for each row, from a column's name, a number or an array."""
    if isinstance(source, str):
        return table.numbers(source)
    if isinstance(source, Real):
        return as_vector(what, np.full(len(table), source), len(table))
    return as_vector(what, in_row_order(table, source, what), len(table)).copy()


def _subject(source: "Size", what: str) -> str:
    """Return the subject of a message about an argument or the column that it names."""
    return f"Column {source!r}" if isinstance(source, str) else f"The value of {what}"


def _stages(
    table: Table, strata: Integers, cluster_columns: list[str], sizes: list["Size"]
) -> list[Stage]:
    """Return the stages of sampling that add to the variance.

    A stage without a size counts as drawn with replacement. Its variance includes that of all later
    stages, so those are left out.
    """
    has_unsized_clusters = len(cluster_columns) > len(sizes)
    stage_count = len(sizes) + 1 if has_unsized_clusters else max(len(sizes), 1)
    stages = []
    row_groups = strata
    for depth in range(stage_count):
        if depth < len(cluster_columns):
            # The same label in two groups names two different clusters.
            codes, names = labels.domains([table], cluster_columns[depth], sort=False)
            group_count = int(row_groups.max()) + 1
            units, groups, _ = cross_classify(row_groups, group_count, codes, len(names))
        else:
            units = np.arange(len(table))
            groups = row_groups
        fractions = None
        if depth < len(sizes):
            sample_sizes = np.bincount(groups)
            fractions = _sampling_fractions(table, sizes[depth], row_groups, sample_sizes)[groups]
        stages.append(Stage(units, groups, fractions))
        row_groups = units
    return stages


def _sampling_fractions(
    table: Table, source: "Size", row_groups: Integers, sample_sizes: Integers
) -> Floats:
    """Return n / N for each group, where `source` gives N in each of the group's rows."""
    row_sizes = positive(table, source, "sizes")
    population_sizes = np.empty(len(sample_sizes))
    population_sizes[row_groups] = row_sizes
    subject = "The population size"
    if isinstance(source, str):
        subject += f" {source!r}"
    table.refuse(
        row_sizes != population_sizes[row_groups],
        f"{subject} differs from others of its stratum or cluster",
        "Give the same number in each of their rows.",
    )
    table.refuse(
        (population_sizes < sample_sizes)[row_groups],
        f"{subject} is smaller than the number sampled",
        "Give the number of units that the sample was drawn from, not a fraction.",
    )
    return sample_sizes / population_sizes
