"""Weights, strata and stages, read from a table and checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design.base import cross
from fpcore.errors import InputError
from fpcore.kernels._inputs import as_vector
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
            values = positive(table, weights, "weights")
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
        )

    def certain(self) -> np.typing.NDArray[np.bool_]:
        """The rows that every sample would hold."""
        out = np.ones(len(self.table), dtype=bool)
        for stage in self.stages:
            out &= False if stage.fractions is None else stage.fractions[stage.units] == 1
        return out


def positive(table: Table, source: "Size", what: str) -> Floats:
    if isinstance(source, str):
        values, subject = table.numbers(source), f"Column {source!r}"
    else:
        given = np.full(len(table), source) if isinstance(source, Real) else source
        values, subject = as_vector(what, given, len(table)).copy(), f"The value of {what}"
    table.refuse(values <= 0, f"{subject} is zero or negative", f"All {what} must be positive.")
    return values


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
