"""Predict a population's total or mean from a CSV file with a row for each unit."""

import json
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.covariance import FAMILIES
from fpcore.errors import FpcoreWarning, InputError
from fpcore.estimate import Estimate


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="the response is empty for unobserved units")
    add("--formula", required=True, help='such as "total ~ strat"')
    add("--coords", required=True, type=_names, metavar="X,Y", help="1 to 3 coordinate columns")
    add("--quantity", choices=("total", "mean"), default="total", help="default: total")
    add("--by", type=_names, metavar="COLUMN", help="a result for each domain of these columns")
    add("--covariance", choices=FAMILIES, default="exponential", help="default: exponential")
    add("--crs", help="EPSG:4326 for longitude and latitude")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--json", action="store_true", help="print a list of records")


def run(options: Namespace) -> str:
    from fpcore.models.kriging import Kriging
    from fpcore.tables.files import read_table

    table = read_table(options.file, labels=options.by or ())
    covariance = FAMILIES[options.covariance]()
    fit = Kriging(options.formula, options.coords, covariance=covariance, crs=options.crs).fit(
        table
    )
    if not fit.converged:
        warnings.warn("The covariance fit did not converge.", FpcoreWarning, stacklevel=1)
    population = fit.population()
    quantity = population.total if options.quantity == "total" else population.mean
    result = quantity(by=options.by, level=options.level)
    if options.json:
        return json.dumps(_records(result), indent=2)
    rows = result.to_pandas().to_string(index=result.index is not None)
    title = f"The {options.quantity} by {result.method}, with a {100 * result.level:g}% interval"
    return f"{fit.summary()}\n\n{title}\n{rows}"


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _records(result: Estimate) -> object:
    table = result.to_pandas()
    if clashes := set(table.index.names) & set(table.columns):
        raise InputError(f"A record has its own {clashes.pop()!r}. Rename that --by column.")
    return table.reset_index(drop=result.index is None).to_dict("records")
