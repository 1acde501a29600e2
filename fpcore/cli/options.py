"""Options that several commands take."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def names(text: str) -> list[str]:
    """Split an option's value at its commas."""
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    """Split an option's value at its commas, into numbers."""
    return [float(number) for number in names(text)]


def flag(name: str) -> str:
    """Return an option's name as the user types it, such as --variance-power."""
    return f"--{name.replace('_', '-')}"


def given(options: Namespace, wanted: Iterable[str]) -> dict[str, Any]:
    """Return those of the wanted options that have a value, by name."""
    values = {name: getattr(options, name, None) for name in wanted}
    return {name: value for name, value in values.items() if value is not None}


def add_location(parser: ArgumentParser, strata: bool = True) -> None:
    """Add the options for coordinates, strata and the seed."""
    add = parser.add_argument
    add(
        "--coords",
        type=names,
        metavar="X,Y",
        help="One to three coordinate columns, separated by commas. A map file needs none.",
    )
    add(
        "--crs",
        help="The coordinates' reference system. Give EPSG:4326 for longitude and latitude, or "
        "planar to take the coordinates as they are.",
    )
    if strata:
        add(
            "--strata",
            type=names,
            metavar="COLUMNS",
            help="The columns whose labels define the strata, separated by commas.",
        )
    add("--seed", type=int, help="A whole number that makes every random step repeatable.")


def add_files(
    parser: ArgumentParser, output_help: str, plotted: str, required: bool = False
) -> None:
    """Add the options for reading and writing files. `plotted` says what --plot draws."""
    add = parser.add_argument_group("files").add_argument
    add("-o", "--output", type=Path, metavar="FILE", required=required, help=output_help)
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help=f"Draw {plotted}. The file's name must end in .png, .svg or .pdf.",
    )
    add(
        "--sheet",
        help="The sheet of an Excel workbook, the layer of a GeoPackage or the file in a zip "
        "archive to read, if there are several.",
    )
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="The input's decimal mark, a point or a comma. Give it if numbers such as 1,234 "
        "could be read either way.",
    )
    add("--encoding", help="The encoding of a text file that is neither Unicode nor Windows-1252.")
