"""Options that several commands take."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    return [float(number) for number in names(text)]


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given(options: Namespace, wanted: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in wanted if (value := getattr(options, name, None)) is not None}


def add_location(parser: ArgumentParser, strata: bool = True) -> None:
    parser.add_argument("--coords", type=names, metavar="X,Y", help="1 to 3 coordinate columns")
    parser.add_argument("--crs", help="EPSG:4326 for longitude and latitude")
    if strata:
        parser.add_argument("--strata", type=names, metavar="COLUMN")
    parser.add_argument("--seed", type=int, help="makes random steps repeatable")


def add_files(parser: ArgumentParser, output: str, plot: str, required: bool = False) -> None:
    add = parser.add_argument_group("files").add_argument
    add("-o", "--output", type=Path, metavar="FILE", required=required, help=output)
    add("--plot", type=Path, metavar="FILE", help=f"draws {plot}, as .png, .svg or .pdf")
    add("--sheet", help="of an Excel file, or a GeoPackage's layer")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where the file leaves a doubt")
    add("--encoding", help="of text that is not Unicode or Windows-1252")
