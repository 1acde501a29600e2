"""Draw a sample from a CSV file of all units, and write the chosen rows with their weights."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from fpcore.cli.options import add_location
from fpcore.errors import InputError, warn

_SAMPLERS = {
    "grts": "grts",
    "pivotal": "local_pivotal",
    "simple": "simple_random",
    "stratified": "stratified",
    "two-stage": "two_stage",
    "systematic": "pps",
    "midzuno": "pps",
    "poisson": "pps",
}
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
    add("--method", choices=_SAMPLERS, help="default: the first that fits the other options")
    add("-o", "--output", type=Path, metavar="FILE", help="default: print the rows")
    add_location(parser)
    add("--size", metavar="COLUMN", help="probabilities are proportional to it")
    add("--spread", metavar="COLUMN", help="allocates to strata by Neyman's rule")
    add("--clusters", metavar="COLUMN")
    add("--replacements", type=int, help="further GRTS sites in each stratum")
    add("--legacy", metavar="COLUMN", help="marks GRTS sites that must be included")
    add("--min-distance", type=float, help="between GRTS sites")


def run(options: Namespace) -> str:
    from fpcore.tables.files import read_cells, to_csv, typed, write_text

    cells = read_cells(options.file)
    frame, n = typed(cells), options.n
    if (
        isinstance(n, dict)
        and options.strata
        and len(options.strata) == 1
        and options.strata[0] in frame
    ):
        frame[options.strata[0]] = (
            cells.table[options.strata[0]].str.strip().where(frame[options.strata[0]].notna())
        )
    sample = _draw(frame, options)

    rows = cells.table.iloc[np.append(sample.rows, sample.replacements)].copy()
    added = {"probability": sample.probabilities, "weight": sample.weights}
    spare = len(sample.replacements)
    added = {name: np.append(values, np.full(spare, np.nan)) for name, values in added.items()}
    if spare:
        added["replacement"] = np.append(np.zeros(len(sample), dtype=int), np.arange(1, spare + 1))
    for name, values in added.items():
        free = name
        while free in rows:
            free = f"sample_{free}"
        if free != name:
            warn(f"The file has its own {name!r}, so ours is {free!r}.")
        rows[free] = values
    text = to_csv(rows, cells.separator)
    if options.output is None:
        return text.removesuffix("\n")
    if options.output.exists() and options.output.samefile(options.file):
        raise InputError("The output would replace the frame. Choose another file.")
    write_text(options.output, text)
    return f"Wrote {len(rows):,} of {len(frame):,} rows to {options.output}."


def _draw(frame: Any, options: Namespace) -> Any:
    from fpcore import sampling

    given = {name: value for name in _PASSED_ON if (value := getattr(options, name)) is not None}
    implied = {
        "coords": "grts",
        "clusters": "two-stage",
        "size": "systematic",
        "strata": "stratified",
    }
    method = options.method or next((m for name, m in implied.items() if name in given), "simple")
    sampler = getattr(
        sampling, _SAMPLERS["stratified" if method == "simple" and "strata" in given else method]
    )
    takes = signature(sampler).parameters
    for name in _PASSED_ON:
        flag = f"--{name.replace('_', '-')}"
        if name in given and name not in takes:
            raise InputError(f"--method {method} takes no {flag}.")
        if (
            name not in given
            and name in takes
            and (name == "coords" or takes[name].default is takes[name].empty)
        ):
            raise InputError(f"--method {method} needs {flag}.")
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
