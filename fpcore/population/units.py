"""The ways to list a population's units."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.tables.labels import match
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Units:
    """A population's observed units, in the fit's order, and its unobserved rows."""

    sample: Table
    nonsample: Table
    counts: Floats  # how many units each row of the nonsample stands for
    positions: Integers  # where each observed row, and then each other, stands in the population
    fitted: Table  # the observed units as the fit had them; `sample` has a frame's rows for them
    # Which argument listed the units. A "subset" is made by the library, and is not checked again.
    source: Literal["table", "frame", "nonsample", "means", "subset"] = "subset"
    left_out: Table | None = None  # the fitted table's unobserved rows, which a nonsample replaces
    rows_of_means: Integers | None = None  # the row of `means=` that each observed unit is in


def list_units(
    sample: Table,
    rest: Table,
    frame: object,
    id: str | None,
    nonsample: object,
    counts: str | None,
) -> Units:
    """Return the units that the arguments of `Fit.population` list.

    `sample` and `rest` are the rows of the fitted table with and without a response.
    """
    if frame is not None and nonsample is not None:
        raise InputError("Give either a frame of all units or the nonsample, not both.")
    if (frame is None) != (id is None):
        raise InputError(
            "A frame and id= go together: id names the column that matches the sample to the "
            "frame. For a table of unobserved units only, use nonsample=."
        )
    if counts is not None and nonsample is None:
        raise InputError(
            "counts= says how many units each row of nonsample= stands for. Give both."
        )

    if frame is None and nonsample is None and rest.omitted:
        raise InputError("A saved fit holds no nonsample. Give a frame with id=, or nonsample=.")

    if nonsample is not None:
        others = Table.of(nonsample, "the nonsample")
        return Units(
            sample=sample,
            nonsample=others,
            counts=read_counts(others, counts),
            positions=np.arange(len(sample) + len(others)),
            fitted=sample,
            source="nonsample",
            left_out=rest,
        )
    fitted = sample
    if id is not None:
        whole = Table.of(frame, "the frame")
        observed = match(sample, whole, id)
        sample = whole.take(observed)
        rest = whole.take(np.delete(whole.rows, observed))
    positions = np.concatenate([sample.rows, rest.rows])
    if positions.max() >= len(positions):
        # The fit of one stratum has only some of its table's rows.
        positions = np.argsort(np.argsort(positions))
    return Units(
        sample=sample,
        nonsample=rest,
        counts=np.ones(len(rest)),
        positions=positions,
        fitted=fitted,
        source="table" if id is None else "frame",
    )


def read_counts(table: Table, name: str | None) -> Floats:
    """Return how many units each row stands for. An estimated count need not be whole."""
    if name is None:
        return np.ones(len(table))
    counts = table.numbers(name)
    table.refuse(counts < 0, f"Column {name!r} is negative", "Counts must be 0 or more.")
    return counts
