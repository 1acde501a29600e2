"""A sample in small areas, and its survey weights."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice
from fpcore.tables import labels
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

Family = Literal["gaussian", "bernoulli"]
Scaling = Literal["sample", "area", "effective", "none"]


@dataclass(frozen=True, eq=False)
class AreaSample:
    data: Observations
    area: By
    codes: Integers
    areas: "pd.Index[Any]"
    weights: Floats
    binary: bool

    @classmethod
    def of(
        cls, table: object, formula: str, area: By, weights: str | None, family: Family
    ) -> "AreaSample":
        check_choice("family", family, ("gaussian", "bernoulli"))
        data = observe(formula, Table.of(table))
        if family == "bernoulli":
            other = (data.response != 0) & (data.response != 1)
            data.sample.refuse(other, "The response is neither 0 nor 1", "Use family='gaussian'.")
        values = (
            np.ones(len(data.sample)) if weights is None else read_weights(data.sample, weights)
        )
        return cls(data, area, *labels.strata(data.sample, area), values, family == "bernoulli")

    def require_expansion_weights(self) -> None:
        self.data.sample.refuse(
            self.weights < 1 - 1e-9,
            "The weight is below 1",
            "This model needs weights that are 1 / the inclusion probability, not scaled ones.",
        )


def read_weights(table: Table, name: str) -> Floats:
    if not isinstance(name, str):
        raise InputError(f"weights must name a column, not be {name!r}.")
    weights = table.numbers(name)
    table.refuse(weights <= 0, f"Column {name!r} is zero or negative", "Weights must be positive.")
    return weights


def has_weights(table: Table, name: str | None) -> bool:
    return name is not None and table.has(name) and bool(table.column(str(name)).notna().any())


def scaled(weights: Floats, groups: Integers, scaling: Scaling) -> Floats:
    """The scalings of Parker et al., section 4.2."""
    check_choice("scaling", scaling, ("sample", "area", "effective", "none"))
    if scaling == "none":
        return weights
    weights = weights / weights.mean()
    if scaling == "sample":
        return np.asarray(weights)
    totals = np.bincount(groups, weights)
    sizes = (
        np.bincount(groups) if scaling == "area" else totals**2 / np.bincount(groups, weights**2)
    )
    return np.asarray(weights * (sizes / totals)[groups])


def constant_within(table: Table, name: str, groups: Integers) -> Floats:
    """A positive column's one value in each group."""
    values, each = read_weights(table, name), np.empty(groups.max() + 1)
    each[groups] = values
    table.refuse(
        ~np.isclose(values, each[groups], rtol=1e-9, atol=0),
        f"Column {name!r} varies within an area",
        "Give all of an area's rows the same value.",
    )
    return each
