"""The files that commands read and write."""

import io
from argparse import Namespace
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from fpcore.cli.options import given
from fpcore.errors import InputError, require, warn

# The options that name columns of labels, columns of numbers, and input files.
_LABELS = (
    "by",
    "strata",
    "design_strata",
    "clusters",
    "region",
    "area",
    "groups",
    "demographics",
    "id",
    "recorded_labels",
)
_NUMBERS = (
    "variable",
    "coords",
    "weights",
    "probabilities",
    "sizes",
    "size",
    "spread",
    "counts",
    "time",
)
_INPUTS = "file", "fit", "frame", "nonsample", "means", "adjacency"
_PICTURES = "png", "svg", "pdf"


def check_outputs(options: Namespace) -> None:
    """Refuse an output that cannot be written, before any long work."""
    output = getattr(options, "output", None)
    plot = getattr(options, "plot", None)
    if output is None and plot is None:
        return
    from fpcore.files.writing import require_format, require_own_suffix, require_writable

    inputs = [path for path in given(options, _INPUTS).values() if path.exists()]
    for path in filter(None, (output, plot)):
        require_writable(path)
        if path.is_file() and any(map(path.samefile, inputs)):
            raise InputError(f"The output would replace the input {path}. Choose another file.")
    if plot is not None:
        require("matplotlib", "plot")
        if plot.suffix[1:].lower() not in _PICTURES:
            raise InputError(f"--plot needs a name that ends in .png, .svg or .pdf, not {plot}.")
    if output is not None and options.command == "fit":
        require_own_suffix(output)
    elif output is not None:
        is_prediction = options.command == "predict" and options.quantity is None
        require_format(output, has_geometry=is_prediction or options.command == "sample")


def check_output_holds(options: Namespace, table: Any, rows: int) -> None:
    """Refuse an output format that cannot hold so many rows of this table."""
    from fpcore.files.writing import has_geometry, require_format

    if options.output is not None:
        require_format(options.output, rows, has_geometry(table))


def read(path: Path, options: Namespace, codes: Collection[str] = ()) -> Any:
    """Return a file's table, in which the columns `codes` stay text."""
    return read_with_cells(path, options, codes).table


def read_with_cells(
    path: Path, options: Namespace, codes: Collection[str] = (), verbatim: bool = False
) -> Any:
    """Return a file's `Contents`. What the formula makes of a column depends on no other option."""
    from fpcore.cli.columns import FormulaColumns
    from fpcore.files.reading import read_contents
    from fpcore.files.text_cells import Roles
    from fpcore.tables.table import matches

    formula = getattr(options, "formula", None)

    def roles_of(names: list[str]) -> Roles:
        terms = FormulaColumns.of(formula, names)
        labels = [name for name in _named(options, _LABELS) if not matches(name, terms.covariates)]
        labels += terms.factors
        numbers = [*terms.response, *terms.covariates, *_named(options, _NUMBERS)]
        return Roles(codes, labels, used=[*labels, *numbers])

    sheet = options.sheet if path == options.file else None
    contents = read_contents(path, sheet, options.decimal, options.encoding, roles_of, verbatim)
    table = contents.table
    terms = FormulaColumns.of(formula, list(table.columns))
    for name in table:
        is_text_covariate = matches(name, terms.covariates) and table[name].dtype == "string"
        if is_text_covariate and not matches(name, codes):
            table[name] = _padded_covariate(table[name])
    return contents


def _named(options: Namespace, wanted: Collection[str]) -> list[str]:
    """Return the columns that these options name."""
    from fpcore.tables.labels import names_in

    return [name for option in wanted for name in names_in(getattr(options, option, None))]


def _padded_covariate(column: Any) -> Any:
    """Return digits with leading zeros as numbers if they differ in width, and else as codes."""
    cells = column.dropna()
    if not (cells.str.fullmatch(r"\d+").all() and cells.str.match(r"0\d").any()):
        return column
    if cells.str.len().nunique() > 1:
        return column.astype("Float64").astype(float)
    warn(f"Column {column.name!r} has leading zeros, so it is a factor. C({column.name}) says so.")
    return column


def read_pairs(path: Path, options: Namespace) -> Any:
    """Return a file of neighbouring areas, with its first line as a pair if that is no header."""
    import pandas as pd

    pairs = read(path, options)
    if pairs.shape[1] != 2 or not pairs.astype(str).isin(list(pairs)).any(axis=None):
        return pairs
    warn(f"{path} starts with areas and not with a header, so that line was read as a pair.")
    first = pd.DataFrame([list(pairs)], columns=pairs.columns)
    try:
        first = first.astype(pairs.dtypes)
    except ValueError:
        raise InputError(f"Give {path} a header, such as area,neighbor.") from None
    return pd.concat([first, pairs], ignore_index=True)


def beside(table: Any, columns: dict[str, Any], prefix: str) -> Any:
    """Return the table with more columns, none of which takes the name of one of its own."""
    table = table.copy()
    for name, values in columns.items():
        free = name
        while free in table:
            free = prefix + free
        if free != name:
            warn(f"The file has its own {name!r}, so ours is {free!r}.")
        table[free] = values
    return table


def picture(options: Namespace, draw: Callable[[Any], Any]) -> None:
    """Write the picture that `--plot` asks for. `draw` gets the module `fp.plot`."""
    if options.plot is None:
        return
    require("matplotlib", "plot").use("agg")
    import numpy as np
    from matplotlib import pyplot

    from fpcore import plot
    from fpcore.files.writing import write_bytes

    figure = np.ravel(draw(plot))[0].figure
    content = io.BytesIO()
    figure.savefig(content, format=options.plot.suffix[1:], dpi=150, bbox_inches="tight")
    pyplot.close(figure)
    write_bytes(options.plot, content.getvalue())
