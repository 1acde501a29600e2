"""Draw a sample from a file of all units, and write the chosen rows with their weights."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

import numpy as np

from fpcore.cli import drawn, files
from fpcore.cli.options import add_files, add_location, flag, given
from fpcore.errors import InputError

_PASSED_ON = (
    "coords",
    "crs",
    "strata",
    "size",
    "spread",
    "clusters",
    "replacements",
    "legacy",
    "min_distance",
)
_IMPLIED_METHODS = {
    "coords": "grts",
    "clusters": "two-stage",
    "size": "systematic",
    "strata": "stratified",
}


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="The sampling frame, which is a table with a row for every unit.",
    )
    add(
        "-n",
        "--n",
        required=True,
        type=_sample_size,
        help="The sample size, such as 100. Give A=30,B=70 for a size in each stratum, or 20,5 "
        "for 20 clusters and 5 units in each.",
    )
    add(
        "--method",
        choices=drawn.SAMPLERS,
        help="The sampling design. The default is grts if there are coordinates, and otherwise "
        "two-stage with --clusters, systematic with --size, stratified with --strata, or "
        "simple.",
    )
    add_location(parser)
    add(
        "--size",
        metavar="COLUMN",
        help="Make the inclusion probabilities proportional to this column.",
    )
    add(
        "--spread",
        metavar="COLUMN",
        help="Allocate the sample to the strata by Neyman's rule, using this column's standard "
        "deviation in each.",
    )
    add(
        "--clusters",
        metavar="COLUMN",
        help="The column that identifies the clusters of a two-stage sample.",
    )
    add(
        "--replacements",
        type=int,
        help="The number of further GRTS sites to draw in each stratum, to replace sites that "
        "cannot be visited.",
    )
    add(
        "--legacy",
        metavar="COLUMN",
        help="The column that marks the sites which a GRTS sample must include.",
    )
    add(
        "--min-distance",
        type=float,
        help="Keep the sites of a GRTS sample at least this far apart.",
    )
    add_files(
        parser,
        output_help="Write the sampled rows to this file. By default they are printed.",
        plotted="the sample over its frame",
    )


def run(options: Namespace) -> str:
    """Draw the sample, and write or return its rows with the columns that record the design."""
    from fpcore.files.text_cells import decimal_mark
    from fpcore.files.writing import TYPED, kind_of, to_csv, write_frame
    from fpcore.tables.table import matches

    frame, cells = files.read_with_cells(options.file, options, verbatim=True)
    files.check_output_holds(options, frame, rows=0)
    source = frame
    separator = ","
    decimal = "."
    if cells is not None and cells.separator is not None:  # The rows go out as they came in.
        source = cells.table
        separator = "," if cells.separator == " " else cells.separator
        decimal = options.decimal or decimal_mark(cells, frame)
    # The labels in -n A=30,B=70 are text, so they are matched with the cells as they are written.
    labelled = frame.copy()
    if isinstance(options.n, dict) and len(options.strata or ()) == 1:
        for name in matches(options.strata[0], list(frame)):
            labelled[name] = source[name].astype("string").str.strip().where(frame[name].notna())
    method = _method(frame, options)
    sample = _draw(labelled, method, options)

    if options.output is not None and kind_of(options.output) in TYPED:
        source = frame
    chosen = source.iloc[np.append(sample.rows, sample.replacements)]
    rows = files.beside(chosen, drawn.design_columns(sample, method, frame), drawn.PREFIX)
    files.picture(options, lambda plot: plot.sample(sample, options.coords))
    if options.output is None:
        return to_csv(rows, separator, decimal).removesuffix("\n")
    write_frame(rows, options.output, separator, decimal)
    return f"Wrote {len(rows):,} of {len(frame):,} rows to {options.output}."


def _known(frame: Any, options: Namespace) -> set[str]:
    """Return the options that were given, and "coords" if the frame has a geometry."""
    known = {name for name in _PASSED_ON if getattr(options, name) is not None}
    return known | {"coords"} if hasattr(type(frame), "crs") else known


def _method(frame: Any, options: Namespace) -> str:
    """Return the method that was named, or else the first that fits the other options."""
    if options.method is not None:
        return str(options.method)
    known = _known(frame, options)
    for option, method in _IMPLIED_METHODS.items():
        if option in known:
            return method
    return "simple"


def _draw(frame: Any, method: str, options: Namespace) -> Any:
    """Draw the sample, after checking the options against the sampler's own parameters."""
    from fpcore import sampling

    arguments = given(options, _PASSED_ON)
    known = _known(frame, options)
    is_stratified = method == "simple" and "strata" in arguments
    sampler = getattr(sampling, drawn.SAMPLERS["stratified" if is_stratified else method])
    parameters = signature(sampler).parameters
    if options.plot and "coords" not in parameters:
        arguments.pop("coords", None)  # They serve only the plot.
    for name in _PASSED_ON:
        if name in parameters:
            is_needed = name == "coords" or parameters[name].default is Parameter.empty
            if is_needed and name not in known:
                raise InputError(f"--method {method} needs {flag(name)}.")
        elif name in arguments:
            raise InputError(f"--method {method} takes no {flag(name)}.")
    if "method" in parameters:
        arguments["method"] = method
    if "spread" in arguments:
        arguments["allocation"] = "neyman"
    return sampler(frame, options.n, rng=options.seed, **arguments)


def _sample_size(text: str) -> object:
    """Parse -n as one size, a size for each stratum, or a size for each stage."""
    parts = text.split(",")
    try:
        if "=" in text:
            assignments = [part.rpartition("=") for part in parts]
            return {stratum.strip(): int(size) for stratum, _, size in assignments}
        return int(text) if len(parts) == 1 else tuple(map(int, parts))
    except ValueError:
        raise ArgumentTypeError("expected whole numbers, as in 100 or A=30,B=70") from None
