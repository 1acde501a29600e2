"""Weights, strata and stages, read from a table and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design.aligned import in_row_order
from fpcore.design.base import CERTAIN, cross
from fpcore.errors import InputError
from fpcore.kernels.inputs import as_vector
from fpcore.tables import labels
from fpcore.tables.table import Table

# A column's name, or a value for each row.
Values: TypeAlias = "str | np.typing.NDArray[Any] | pd.Series[Any]"
Size: TypeAlias = "Values | float"


@dataclass(frozen=True, eq=False)
class Stage:
    """Units drawn within groups: clusters within strata, or rows within clusters."""

    units: Integers  # of each row
    groups: Integers  # of each unit
    fractions: Floats | None  # each unit's chance, given its group; None is with replacement


@dataclass(frozen=True, eq=False)
class Structure:
    table: Table
    weights: Floats
    is_weighted: bool  # if not, the weights are ones and totals mean nothing
    strata: Integers
    stratum_names: "pd.Index[Any]"
    stages: list[Stage]
    columns: list[str]  # those of the strata and the clusters
    is_finite: bool  # whether probabilities or sizes say how large the population is

    @classmethod
    def of(
        cls,
        table: Table,
        weights: "Values | None",
        probabilities: "Values | None",
        strata: str | Sequence[str] | None,
        clusters: str | Sequence[str] | None,
        sizes: "Size | Sequence[Size] | None",
    ) -> "Structure":
        if not len(table):
            raise InputError("The sample has no rows.")
        if weights is not None and probabilities is not None:
            raise InputError("Give either weights or probabilities, not both.")
        codes, names = labels.strata(table, strata)
        levels, counts = labels.names_in(clusters), labels.names_in(sizes)
        if len(counts) > len(levels) + 1:
            raise InputError("sizes has one entry for each of the clusters, and one for the rows.")
        stages = _stages(table, codes, levels, counts)

        values = None
        if weights is not None:
            values = _weights(table, weights)
        elif probabilities is not None:
            chances = positive(table, probabilities, "probabilities")
            table.refuse(chances > 1 + 1e-9, "A probability exceeds 1", "Pass weights as weights=.")
            values = 1 / np.minimum(chances, 1)
            if not levels and not counts:
                stages = [Stage(stages[0].units, stages[0].groups, 1 / values)]
        elif counts and len(counts) < len(levels):
            raise InputError("Give weights, or sizes for every stage.")
        elif counts:
            known = [s.fractions[s.units] for s in stages if s.fractions is not None]
            values = 1 / np.prod(known, axis=0)
        return cls(
            table,
            np.ones(len(table)) if values is None else values,
            values is not None,
            codes,
            names,
            stages,
            [*labels.names_in(strata), *levels],
            probabilities is not None or bool(counts),
        )

    @property
    def is_clustered(self) -> bool:
        """Return whether there are several stages, or a first-stage unit with several rows."""
        return len(self.stages) > 1 or len(self.stages[0].groups) < len(self.table)

    def random_units(self) -> Integers:
        """Number each row's largest unit that was drawn at random, or give it `CERTAIN`."""
        units = np.full(len(self.table), CERTAIN)
        first = 0
        for stage in self.stages:
            random = units == CERTAIN
            if stage.fractions is not None:
                random &= stage.fractions[stage.units] < 1
            units[random] = first + stage.units[random]
            first += len(stage.groups)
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
        least = implied[self.weights > 0].sum()
        return float(total if total > 0.9 * least else least)


def positive(table: Table, source: "Size", what: str) -> Floats:
    """Return a positive number for each row, from a column's name, a number or an array."""
    values = _per_row(table, source, what)
    problem = f"{_subject(source, what)} is zero or negative"
    table.refuse(values <= 0, problem, f"All {what} must be positive.")
    return values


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
    if isinstance(source, str):
        return table.numbers(source)
    if isinstance(source, Real):
        return as_vector(what, np.full(len(table), source), len(table))
    return as_vector(what, in_row_order(table, source, what), len(table)).copy()


def _subject(source: "Size", what: str) -> str:
    return f"Column {source!r}" if isinstance(source, str) else f"The value of {what}"


def _stages(table: Table, strata: Integers, levels: list[str], sizes: list["Size"]) -> list[Stage]:
    """After a stage with replacement, later ones add nothing to the variance."""
    stages, parents = [], strata
    for depth in range(max(min(len(sizes) + 1, len(levels)), len(sizes), 1)):
        if depth < len(levels):
            codes, names = labels.domains([table], levels[depth], sort=False)
            units, groups, _ = cross(parents, codes, len(names))
        else:
            units, groups = np.arange(len(table)), parents
        fractions = None
        if depth < len(sizes):
            fractions = _fractions(table, sizes[depth], parents, np.bincount(groups))[groups]
        stages.append(Stage(units, groups, fractions))
        parents = units
    return stages


def _fractions(table: Table, source: "Size", groups: Integers, drawn: Integers) -> Floats:
    values, sizes = positive(table, source, "sizes"), np.empty(len(drawn))
    sizes[groups] = values
    subject = (
        f"The population size {source!r}" if isinstance(source, str) else "The population size"
    )
    table.refuse(
        values != sizes[groups],
        f"{subject} differs from others of its stratum or cluster",
        "Give the same number in each of their rows.",
    )
    table.refuse(
        (sizes < drawn)[groups],
        f"{subject} is smaller than the number sampled",
        "Give the number of units that the sample was drawn from, not a fraction.",
    )
    return drawn / sizes
