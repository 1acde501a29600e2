"""What `estimate` and `predict` ask of a population, and how they answer."""

import re
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from fpcore.cli import files, records
from fpcore.cli.options import flag, given, names, numbers
from fpcore.errors import InputError
from fpcore.estimate import Estimate

DISTRIBUTION_OPTIONS = "method", "probabilities", "draws"
_QUANTITIES = "total", "mean", "cdf", "exceedance", "quantile", "standard-deviation", "poverty-gap"
_QUARTILES = [0.25, 0.5, 0.75]


def configure(parser: ArgumentParser, default: str | None) -> None:
    """Add the options that say what to estimate. `default` is the default quantity."""
    # Otherwise argparse takes -1,5 and -1e3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    by_default = f"The default is {default}." if default else "Without it, each row is predicted."
    add(
        "--quantity",
        choices=_QUANTITIES,
        default=default,
        help=f"The quantity of the population to estimate. {by_default}",
    )
    add(
        "--at",
        type=numbers,
        nargs="+",
        help="The thresholds of a cdf or an exceedance, the line of a poverty-gap, or the shares "
        "of a quantile. A quantile's default is the three quartiles.",
    )
    add(
        "--by",
        type=names,
        metavar="COLUMNS",
        help="Give a result for each domain that these columns define.",
    )
    add(
        "--level",
        type=float,
        default=0.95,
        help="The coverage of the intervals. The default is 0.95.",
    )
    add(
        "--interval",
        choices=["standard", "normal", "adjusted"],
        help="The kind of interval for a total or a mean. An adjusted one allows for a small "
        "sample and for skew. The default is standard.",
    )
    add("--json", action="store_true", help="Print the result as a list of JSON records.")
    add(
        "--probabilities",
        metavar="COLUMN",
        help="The column of inclusion probabilities, for a design or for --method difference.",
    )
    add = parser.add_argument_group("distributions under a model").add_argument
    add(
        "--method",
        help="The estimator of the distribution is chambers-dunstan (the default), difference, "
        "weaver or naive.",
    )
    add(
        "--draws",
        type=int,
        help="The number of populations to simulate for the errors, where 0 skips them. When a "
        "Bayesian model is fitted, it is the number of draws that each chain keeps.",
    )


def settings(options: Namespace) -> dict[str, Any]:
    """Return the keyword arguments that a model's population takes for the quantity."""
    found = given(options, DISTRIBUTION_OPTIONS)
    if options.interval is not None and options.quantity not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    if options.quantity not in ("total", "mean"):
        return found | {"rng": options.seed}
    if found:
        raise InputError(f"A {options.quantity} does not take {flag(min(found))}.")
    return {}


def asked(source: object, options: Namespace) -> Any:
    """Return the population's or design's method for the quantity, with `by` and `level` bound."""
    name = options.quantity.replace("-", "_")
    if not hasattr(source, name):
        raise InputError(f"--quantity {options.quantity} needs a small-area model.")
    if options.interval is not None and name not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    return partial(getattr(source, name), by=options.by, **given(options, ("level", "interval")))


def at(options: Namespace) -> list[Any]:
    """Return the positional arguments of the quantity's method, which come from --at."""
    values = [value for group in options.at or () for value in group]
    if options.quantity == "quantile":
        return [values or _QUARTILES]
    if options.quantity == "poverty-gap":
        if len(values) != 1 or options.method or options.probabilities:
            raise InputError("--quantity poverty-gap takes one poverty line --at, and no --method.")
        return values
    if options.quantity in ("cdf", "exceedance"):
        if not values:
            raise InputError(f"--quantity {options.quantity} needs --at.")
        return [values]
    if values:
        raise InputError(f"--quantity {options.quantity} takes no --at.")
    return []


def answer(result: Estimate, options: Namespace, preamble: str = "", population: Any = None) -> str:
    """Write the table and the plot that were asked for, and return the text to print."""
    from fpcore.files.reading import flattened, write_table

    def draw(plot: Any) -> Any:
        if options.quantity in ("cdf", "exceedance") and len(at(options)[0]) > 1:
            return plot.cdf(result)
        if result.index is None and hasattr(population, "units") and len(options.coords or ()) > 1:
            return plot.map(population, "mean", options.coords)
        return plot.intervals(result)

    if options.output is not None:
        write_table(result, options.output)
    files.picture(options, draw)
    if options.json:
        return records.as_json(flattened(result), result.method, options)
    rows = result.to_pandas().to_string(index=result.index is not None)
    title = f"The {options.quantity.replace('-', ' ')} by {result.method}"
    return f"{preamble}{title}, with a {100 * result.level:g}% interval\n{rows}"
