"""A sample in small areas, and its survey weights."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_choice
from fpcore.predictive.response import Bernoulli, Identity, Response
from fpcore.tables import labels
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

Family = Literal["gaussian", "bernoulli"]
Scaling = Literal["sample", "area", "effective", "none"]

_FAMILIES: dict[str, Response] = {"gaussian": Identity(), "bernoulli": Bernoulli()}


@dataclass(frozen=True, eq=False)
class AreaSample:
    """The observed units, with their areas, their weights and the model of their response."""

    data: Observations
    area: By  # the columns that name the areas
    codes: Integers  # each observation's position in `areas`
    areas: "pd.Index[Any]"  # the sampled areas, sorted
    weights: Floats  # the survey weights, or ones
    response_model: Response

    @classmethod
    def of(
        cls, table: object, formula: str, area: By, weights: str | None, family: Family
    ) -> "AreaSample":
        """Read the rows of a table that have a response."""
        check_choice("family", family, tuple(_FAMILIES))
        data = observe(formula, Table.of(table))
        if family == "bernoulli":
            data.sample.refuse(
                (data.response != 0) & (data.response != 1),
                "The response is neither 0 nor 1",
                "Use family='gaussian'.",
            )
        values: Floats
        if weights is None:
            values = np.ones(len(data.sample))
        else:
            values = read_weights(data.sample, weights)
        codes, areas = labels.strata(data.sample, area)
        return cls(data, area, codes, areas, values, _FAMILIES[family])

    @property
    def on_model_scale(self) -> Floats:
        """The observed response, after any transform."""
        return self.response_model.to_model(self.data.response)

    def area_codes(self, table: Table) -> tuple[Integers, "pd.Index[Any]"]:
        """Return the area code of each row of another table, and that table's unsampled areas.

        Sampled areas keep their `codes`. The unsampled ones are numbered after them.
        """
        return labels.extend(self.data.sample, table, self.area)

    def require_expansion_weights(self) -> None:
        """Refuse weights that cannot be the inverses of inclusion probabilities."""
        self.data.sample.refuse(
            self.weights < 1 - 1e-9,
            "The weight is below 1",
            "This model needs weights that are 1 / the inclusion probability, not scaled ones.",
        )


def read_weights(table: Table, name: str) -> Floats:
    """Return a column of weights, which must all be positive."""
    if not isinstance(name, str):
        raise InputError(f"weights must name a column, not be {name!r}.")
    weights = table.numbers(name)
    table.refuse(weights <= 0, f"Column {name!r} is zero or negative", "Weights must be positive.")
    return weights


def has_weights(table: Table, name: str | None) -> bool:
    """Return whether the table has that column, with a value in any row."""
    return name is not None and table.has(name) and bool(table.column(str(name)).notna().any())


def scaled_weights(weights: Floats, groups: Integers, scaling: Scaling) -> Floats:
    """Scale weights for a pseudo-likelihood (Parker, Janicki and Holan 2019, section 4.2).

    They then sum to the size of the "sample", to that of each group ("area"), or to each group's
    "effective" size, which is Kish's (Σ w)² / Σ w².
    """
    check_choice("scaling", scaling, get_args(Scaling))
    if scaling == "none":
        return weights
    weights = weights / weights.mean()
    if scaling == "sample":
        return np.asarray(weights)
    totals = np.bincount(groups, weights)
    effective_sizes = totals**2 / np.bincount(groups, weights**2)
    sizes = np.bincount(groups) if scaling == "area" else effective_sizes
    return np.asarray(weights * (sizes / totals)[groups])


def value_of_each_group(table: Table, name: str, groups: Integers) -> Floats:
    """Return the one value that a positive column has in each group, or refuse it if it varies."""
    values = read_weights(table, name)
    by_group = np.empty(groups.max() + 1)
    by_group[groups] = values
    table.refuse(
        ~np.isclose(values, by_group[groups], rtol=1e-9, atol=0),
        f"Column {name!r} varies within an area",
        "Give all of an area's rows the same value.",
    )
    return by_group
