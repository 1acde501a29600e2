"""The files that commands read and write."""

import io
import json
import re
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from fpcore.errors import InputError, require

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


def read(path: Path, options: Namespace, codes: Collection[str] | None = ()) -> Any:
    """Columns of labels keep their leading zeros, as do those of `codes`. None is all columns."""
    from fpcore.tables.files import read_table
    from fpcore.tables.labels import names_in

    named = [name for option in _LABELS for name in names_in(getattr(options, option, None))]
    named += re.findall(r"C\(\s*`?([^`,)]+)", getattr(options, "formula", ""))
    sheet = options.sheet if path == options.file else None
    settings = {"decimal": options.decimal, "encoding": options.encoding, "sheet": sheet}
    return read_table(path, **settings, codes=None if codes is None else [*named, *codes])


def beside(table: Any, columns: dict[str, Any], prefix: str) -> Any:
    """The table with more columns, none of which takes the name of its own."""
    from fpcore.errors import warn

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
