"""Options that several commands take."""

from argparse import ArgumentParser


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    return [float(number) for number in names(text)]


def add_location(parser: ArgumentParser) -> None:
    parser.add_argument("--coords", type=names, metavar="X,Y", help="1 to 3 coordinate columns")
    parser.add_argument("--crs", help="EPSG:4326 for longitude and latitude")
    parser.add_argument("--strata", type=names, metavar="COLUMN")
    parser.add_argument("--seed", type=int, help="makes random steps repeatable")
