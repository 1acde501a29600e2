"""Draw a sample from a file of all units, and write the chosen rows with their weights."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from fpcore.cli import drawn, files
from fpcore.cli.options import add_files, add_location, flag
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


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE")
    add(
        "-n",
        "--n",
        required=True,
        type=_sample_size,
        help="100; by stratum, A=30,B=70; in two stages, 20,5",
    )
    add("--method", choices=drawn.SAMPLERS, help="default: the first that fits the other options")
    add_location(parser)
    add("--size", metavar="COLUMN", help="probabilities are proportional to it")
    add("--spread", metavar="COLUMN", help="allocates to strata by Neyman's rule")
    add("--clusters", metavar="COLUMN")
    add("--replacements", type=int, help="further GRTS sites in each stratum")
    add("--legacy", metavar="COLUMN", help="marks GRTS sites that must be included")
    add("--min-distance", type=float, help="between GRTS sites")
    add_files(parser, "default: print the rows", "the sample over its frame")


def run(options: Namespace) -> str:
    from fpcore.files.text_cells import decimal_mark
    from fpcore.files.writing import TYPED, kind_of, to_csv, write_frame
    from fpcore.tables.table import matches

    frame, cells = files.read_with_cells(options.file, options, verbatim=True)
    files.check_output_holds(options, frame, rows=0)
    source = frame
    marks = ",", "."
    if cells is not None and cells.separator is not None:  # The rows go out as they came in.
        source = cells.table
        separator = "," if cells.separator == " " else cells.separator
        marks = separator, options.decimal or decimal_mark(cells, frame)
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
        return to_csv(rows, *marks).removesuffix("\n")
    write_frame(rows, options.output, *marks)
    return f"Wrote {len(rows):,} of {len(frame):,} rows to {options.output}."


def _known(frame: Any, options: Namespace) -> set[str]:
    """Return the options that were given, and "coords" if the frame has a geometry."""
    known = {name for name in _PASSED_ON if getattr(options, name) is not None}
    return known | {"coords"} if hasattr(type(frame), "crs") else known


def _method(frame: Any, options: Namespace) -> str:
    """Return the method that was named, or else the first that fits the other options."""
    implied = {
        "coords": "grts",
        "clusters": "two-stage",
        "size": "systematic",
        "strata": "stratified",
    }
    known = _known(frame, options)
    return options.method or next((m for name, m in implied.items() if name in known), "simple")


def _draw(frame: Any, method: str, options: Namespace) -> Any:
    from fpcore import sampling

    given = {name: value for name in _PASSED_ON if (value := getattr(options, name)) is not None}
    known = _known(frame, options)
    sampler = getattr(
        sampling,
        drawn.SAMPLERS["stratified" if method == "simple" and "strata" in given else method],
    )
    takes = signature(sampler).parameters
    if options.plot and "coords" not in takes:
        given.pop("coords", None)  # they are the picture's
    for name in _PASSED_ON:
        if name in given and name not in takes:
            raise InputError(f"--method {method} takes no {flag(name)}.")
        if (
            name not in known
            and name in takes
            and (name == "coords" or takes[name].default is takes[name].empty)
        ):
            raise InputError(f"--method {method} needs {flag(name)}.")
    if "method" in takes:
        given["method"] = method
    if "spread" in given:
        given["allocation"] = "neyman"
    return sampler(frame, options.n, rng=options.seed, **given)


def _sample_size(text: str) -> object:
    parts = text.split(",")
    try:
        if "=" in text:
            return {name.strip(): int(n) for name, _, n in (part.rpartition("=") for part in parts)}
        return int(text) if len(parts) == 1 else tuple(map(int, parts))
    except ValueError:
        raise ArgumentTypeError("expected whole numbers, as in 100 or A=30,B=70") from None
