"""Estimate a total, mean or distribution from a CSV file, by a model or from the design."""

import json
import re
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fpcore.cli import models
from fpcore.cli.options import add_location, names, numbers
from fpcore.errors import InputError, warn
from fpcore.estimate import Estimate

_OF_DESIGNS = ("weights", "strata", "clusters", "sizes", "variance", "lonely", "missing")
_OF_DISTRIBUTIONS = ("method", "probabilities", "draws")
_QUANTITIES = (
    "total",
    "mean",
    "cdf",
    "exceedance",
    "quantile",
    "standard-deviation",
    "poverty-gap",
)
_OF_UNITS = ("frame", "nonsample", "means", "id", "counts")
_QUARTILES = [0.25, 0.5, 0.75]


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    # Otherwise argparse takes -1,5 and -1e3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add("file", type=Path, metavar="FILE", help="every unit for a model; the sample for a design")
    add("--formula", required=True, help='such as "total ~ strat"; for a design, "total ~ 1"')
    add("--quantity", choices=_QUANTITIES, default="total", help="default: total")
    add(
        "--at", type=numbers, nargs="+", help="values, or for quantiles shares (default: quartiles)"
    )
    add("--by", type=names, metavar="COLUMN", help="a result for each domain of these columns")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--interval", choices=["standard", "normal", "adjusted"], help="of a total or mean")
    add("--json", action="store_true", help="print a list of records")
    add_location(parser)
    models.configure(parser)
    add = parser.add_argument_group("a model's population, if FILE is only the sample").add_argument
    add("--frame", type=Path, metavar="FILE", help="every unit, matched by --id")
    add("--nonsample", type=Path, metavar="FILE", help="unobserved units, or cells with --counts")
    add(
        "--means",
        type=Path,
        metavar="FILE",
        help="areas or cells, whose --counts include the sample",
    )
    add("--id", metavar="COLUMN")
    add("--counts", metavar="COLUMN")
    add = parser.add_argument_group("distributions under a model").add_argument
    add("--method", help="chambers-dunstan (default), weaver, naive or difference")
    add("--probabilities", metavar="COLUMN", help="of inclusion, for the difference estimator")
    add("--draws", type=int, help="simulated populations (0 skips them), or draws of each chain")
    add = parser.add_argument_group("designs").add_argument
    add("--weights", metavar="COLUMN", help="design weights")
    add("--clusters", type=names, metavar="COLUMN", help="one for each stage")
    add("--sizes", type=names, metavar="COLUMN", help="population sizes, one for each stage")
    add("--variance", help="linearization, srs, local, poisson or bootstrap")
    add("--lonely", help="for a stratum with one unit: adjust, average or certainty")
    add("--missing", help="exclude: rows without a response lie outside every domain")


def run(options: Namespace) -> str:
    from fpcore.tables.files import read_table

    table = read_table(options.file, models.label_columns(options))
    described = any(getattr(options, name) is not None for name in _OF_DESIGNS)
    estimator = _from_design if described and options.model is None else _by_model
    preamble, result = estimator(table, options)
    if options.json:
        return json.dumps(_records(result), indent=2)
    rows = result.to_pandas().to_string(index=result.index is not None)
    title = f"The {options.quantity.replace('-', ' ')} by {result.method}"
    title += f", with a {100 * result.level:g}% interval"
    return f"{preamble}{title}\n{rows}"


def _by_model(table: Any, options: Namespace) -> tuple[str, Estimate]:
    at, settings = _at(options), _given(options, _OF_DISTRIBUTIONS)
    if (is_drawn := models.chosen(options).is_drawn) and options.draws:
        del settings["draws"]  # they are the chains'

    if options.quantity not in ("total", "mean"):
        settings["rng"] = options.seed
    elif settings:
        raise InputError(f"A {options.quantity} does not take {models.flag(min(settings))}.")
    fit = models.fit(table, options, _OF_DESIGNS)
    if not is_drawn and not fit.converged:  # chains have a warning of their own
        warn("The fit did not converge.")
    quantity = _quantity(fit.population(**_units(options)), options)
    return f"{fit.summary()}\n\n", quantity(*at, by=options.by, level=options.level, **settings)


def _from_design(table: Any, options: Namespace) -> tuple[str, Estimate]:
    from fpcore.design import Design

    response, _, terms = (part.strip() for part in options.formula.partition("~"))
    if terms not in ("", "1"):
        raise InputError(
            f'A design-based estimate has no model. Use --formula "{response} ~ 1", '
            "or name one, as in --model kriging."
        )
    of_models = models.OF_MODELS - {*_OF_DESIGNS, "coords", "crs"}
    for name in sorted(_given(options, (*of_models, *_OF_DISTRIBUTIONS, *_OF_UNITS))):
        raise InputError(f"A design-based estimate has no model, so no {models.flag(name)}.")
    given = _given(options, _OF_DESIGNS)
    settings = {"by": options.by, "missing": given.pop("missing", "error"), "level": options.level}
    design = Design(table, coords=options.coords, crs=options.crs, rng=options.seed, **given)
    quantity = _quantity(design, options)
    return "", quantity(response.strip("`"), *_at(options), **settings)


def _units(options: Namespace) -> dict[str, Any]:
    from fpcore.tables.files import read_table

    labels = models.label_columns(options)
    given = _given(options, _OF_UNITS).items()
    return {name: read_table(v, labels) if isinstance(v, Path) else v for name, v in given}


def _quantity(source: object, options: Namespace) -> Any:
    if not hasattr(source, name := options.quantity.replace("-", "_")):
        raise InputError(f"--quantity {options.quantity} needs a small-area model.")
    if options.interval is None:
        return getattr(source, name)
    if name not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    return partial(getattr(source, name), interval=options.interval)


def _given(options: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _at(options: Namespace) -> list[Any]:
    """The quantity's argument, if it has one."""
    values = [value for group in options.at or () for value in group]
    if options.quantity == "quantile":
        return [values or _QUARTILES]
    if options.quantity == "poverty-gap":
        if len(values) != 1 or options.method or options.probabilities:
            raise InputError("--quantity poverty-gap takes one poverty line --at, and no --method.")
        return values
    if bool(values) != (options.quantity in ("cdf", "exceedance")):
        raise InputError(f"--quantity {options.quantity} {'takes no' if values else 'needs'} --at.")
    return [values] if values else []


def _records(result: Estimate) -> object:
    table = result.to_pandas()
    if clashes := set(table.index.names) & set(table.columns):
        raise InputError(f"A record has its own {clashes.pop()!r}. Rename that --by column.")
    table = table.astype(object).where(np.isfinite(table), None)  # JSON has no infinity
    return table.reset_index(drop=result.index is None).to_dict("records")
