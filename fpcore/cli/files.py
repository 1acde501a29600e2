"""The files that commands read and write."""

import io
import json
import re
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from fpcore.errors import InputError, require, warn

_LABELS = "by", "strata", "clusters", "region", "area", "groups", "demographics", "id"
_INPUTS = "file", "fit", "frame", "nonsample", "means", "adjacency"
_PICTURES = "png", "svg", "pdf"


def check_outputs(options: Namespace) -> None:
    """Before any long work."""
    inputs = [path for name in _INPUTS if (path := getattr(options, name, None)) and path.exists()]
    for output in filter(None, (getattr(options, name, None) for name in ("output", "plot"))):
        if output.is_file() and any(map(output.samefile, inputs)):
            raise InputError(f"The output would replace the input {output}. Choose another file.")
        if not output.resolve().parent.is_dir():
            raise InputError(f"Cannot write {output}: there is no such folder.")
    if plot := getattr(options, "plot", None):
        require("matplotlib", "plot")
        if plot.suffix[1:].lower() not in _PICTURES:
            raise InputError(f"--plot needs a name that ends in .png, .svg or .pdf, not {plot}.")


def read(path: Path, options: Namespace, codes: Collection[str] = ()) -> Any:
    """`codes` stay text. What the formula makes of a column does not depend on other options."""
    from fpcore.tables.files import read_labelled
    from fpcore.tables.labels import names_in

    factors, others = _covariates(getattr(options, "formula", ""))
    labels = [name for option in _LABELS for name in names_in(getattr(options, option, None))]
    labels = [name for name in labels if name.casefold() not in others] + factors
    sheet = options.sheet if path == options.file else None
    table: Any = read_labelled(path, sheet, options.decimal, options.encoding, [*codes], labels)
    for name in [n for n in table if table[n].dtype == "string"]:
        cells = table[name].dropna()
        if (
            str(name).casefold() in others
            and cells.str.fullmatch(r"\d+").all()
            and cells.str.match(r"0\d").any()
        ):
            if cells.str.len().nunique() > 1:
                table[name] = table[name].astype("Float64").astype(float)
            else:
                warn(f"Column {name!r} has leading zeros, so it is a factor. C({name}) says so.")
    return table


def _covariates(formula: str) -> tuple[list[str], set[str]]:
    """The names right of the ~ that are within C(), and the others in lower case."""
    terms = formula.partition("~")[2]
    factors = [name.strip() for name in re.findall(r"\bC\(\s*`?([^`,)]+)", terms)]
    words = {(a or b).casefold() for a, b in re.findall(r"`([^`]+)`|(\w+)\b(?!\s*\()", terms)}
    return factors, words - {name.casefold() for name in factors}


def beside(table: Any, columns: dict[str, Any], prefix: str) -> Any:
    """The table with more columns, none of which takes the name of its own."""
    table = table.copy()
    for name, values in columns.items():
        free = name
        while free in table:
            free = prefix + free
        if free != name:
            warn(f"The file has its own {name!r}, so ours is {free!r}.")
        table[free] = values
    return table


def as_json(table: Any) -> str:
    """A list of records. JSON has no infinity."""
    rows = table.astype(object).where(
        table.notna() & ~table.isin([float("inf"), -float("inf")]), None
    )
    return json.dumps(rows.to_dict("records"), indent=2, default=str)


def picture(options: Namespace, draw: Callable[[Any], Any]) -> None:
    """`draw` gets the module `fp.plot`."""
    if options.plot is None:
        return
    require("matplotlib", "plot").use("agg")
    import numpy as np
    from matplotlib import pyplot

    from fpcore import plot
    from fpcore.tables.files import write_bytes

    figure = np.ravel(draw(plot))[0].figure
    figure.savefig(
        out := io.BytesIO(), format=options.plot.suffix[1:], dpi=150, bbox_inches="tight"
    )
    pyplot.close(figure)
    write_bytes(options.plot, out.getvalue())
