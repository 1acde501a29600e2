"""Estimate a total or mean from a CSV file: by kriging, or from the design with --weights."""

import json
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from fpcore.cli.options import add_location, names
from fpcore.covariance import FAMILIES
from fpcore.errors import FpcoreWarning, InputError
from fpcore.estimate import Estimate

_OF_DESIGNS = ("weights", "strata", "clusters", "sizes", "variance", "lonely", "missing")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="every unit for kriging; the sample for a design")
    add("--formula", required=True, help='such as "total ~ strat"; for a design, "total ~ 1"')
    add("--quantity", choices=("total", "mean"), default="total", help="default: total")
    add("--by", type=names, metavar="COLUMN", help="a result for each domain of these columns")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--json", action="store_true", help="print a list of records")
    add_location(parser)
    add("--covariance", choices=FAMILIES, help="for kriging (default: exponential)")
    add("--weights", metavar="COLUMN", help="design weights")
    add("--clusters", type=names, metavar="COLUMN", help="one for each stage")
    add("--sizes", type=names, metavar="COLUMN", help="population sizes, one for each stage")
    add("--variance", help="linearization, srs, local, poisson or bootstrap")
    add("--lonely", help="for a stratum with one unit: adjust, average or certainty")
    add("--missing", help="exclude: rows without a response lie outside every domain")


def run(options: Namespace) -> str:
    from fpcore.tables.files import read_table

    labels = [*(options.by or ()), *(options.strata or ()), *(options.clusters or ())]
    table = read_table(options.file, labels)
    is_design = any(getattr(options, name) is not None for name in _OF_DESIGNS)
    preamble, result = (_from_design if is_design else _by_kriging)(table, options)
    if options.json:
        return json.dumps(_records(result), indent=2)
    rows = result.to_pandas().to_string(index=result.index is not None)
    title = f"The {options.quantity} by {result.method}, with a {100 * result.level:g}% interval"
    return f"{preamble}{title}\n{rows}"


def _by_kriging(table: Any, options: Namespace) -> tuple[str, Estimate]:
    from fpcore.models.kriging import Kriging

    if options.coords is None:
        raise InputError("Give --coords for kriging, or --weights for a design-based estimate.")
    covariance = FAMILIES[options.covariance or "exponential"]()
    fit = Kriging(options.formula, options.coords, covariance=covariance, crs=options.crs).fit(
        table
    )
    if not fit.converged:
        warnings.warn("The covariance fit did not converge.", FpcoreWarning, stacklevel=1)
    quantity = getattr(fit.population(), options.quantity)
    return f"{fit.summary()}\n\n", quantity(by=options.by, level=options.level)


def _from_design(table: Any, options: Namespace) -> tuple[str, Estimate]:
    from fpcore.design import Design

    response, _, terms = (part.strip() for part in options.formula.partition("~"))
    if terms not in ("", "1") or options.covariance:
        raise InputError(f'A design-based estimate has no model. Use --formula "{response} ~ 1".')
    given = {name: value for name in _OF_DESIGNS if (value := getattr(options, name)) is not None}
    missing = given.pop("missing", "error")
    design = Design(table, coords=options.coords, crs=options.crs, rng=options.seed, **given)
    quantity = getattr(design, options.quantity)
    return "", quantity(response.strip("`"), by=options.by, missing=missing, level=options.level)


def _records(result: Estimate) -> object:
    table = result.to_pandas()
    if clashes := set(table.index.names) & set(table.columns):
        raise InputError(f"A record has its own {clashes.pop()!r}. Rename that --by column.")
    table = table.astype(object).where(np.isfinite(table), None)  # JSON has no infinity
    return table.reset_index(drop=result.index is None).to_dict("records")
