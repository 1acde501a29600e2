"""The ways to list a population's units."""

from dataclasses import dataclass

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.tables.labels import match
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class Units:
    """The observed units, in the fit's order, and the rest."""

    sample: Table
    nonsample: Table
    counts: Floats  # how many units each row of the nonsample stands for
    positions: Integers  # of the sample's rows and then the nonsample's, in the population's order
    fitted: Table  # the observed units as the fit had them, which a frame replaces in `sample`


def list_units(
    sample: Table,
    rest: Table,
    frame: object,
    id: str | None,
    nonsample: object,
    counts: str | None,
) -> Units:
    """`sample` and `rest` are the two parts of the table that was fitted."""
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
        rest = Table.of(nonsample, "the nonsample")
        positions = np.arange(len(sample) + len(rest))
        return Units(sample, rest, whole_counts(rest, counts), positions, sample)
    fitted = sample
    if id is not None:
        whole = Table.of(frame, "the frame")
        observed = match(sample, whole, id)
        sample, rest = whole.take(observed), whole.take(np.delete(whole.rows, observed))
    rows = np.concatenate([sample.rows, rest.rows])
    ranks = rows if rows.max() < len(rows) else np.argsort(np.argsort(rows))  # of one stratum
    return Units(sample, rest, np.ones(len(rest)), ranks, fitted)


def whole_counts(table: Table, name: str | None) -> Floats:
    if name is None:
        return np.ones(len(table))
    counts = table.numbers(name)
    table.refuse(
        (counts < 0) | (counts != np.rint(counts)),
        f"Column {name!r} is not a whole number of units",
        "Counts must be 0 or more; for areas or other amounts, use weights=.",
    )
    return counts
