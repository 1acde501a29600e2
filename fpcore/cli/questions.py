"""What `estimate` and `predict` ask of a population, and how they answer."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from inspect import signature
from typing import Any

from fpcore.cli import contrasts, files, records
from fpcore.cli.options import given, names, numbers
from fpcore.errors import InputError
from fpcore.estimate import Estimate

DISTRIBUTION_OPTIONS = "method", "probabilities", "draws"
OUTPUT_OPTIONS = "joint", "contrast", "details"
QUANTITIES = "total", "mean", "cdf", "exceedance", "quantile", "standard-deviation", "poverty-gap"
_QUARTILES = [0.25, 0.5, 0.75]


def add_quantity(
    parser: ArgumentParser, choices: Sequence[str], default: str | None, by_default: str
) -> None:
    """Add the options --quantity, --at and --by. `by_default` ends the help of the first."""
    # Otherwise argparse takes -1,5 and -1e3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add(
        "--quantity",
        choices=choices,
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


def configure(parser: ArgumentParser, default: str | None) -> None:
    """Add the options that say what to estimate. `default` is the default quantity."""
    by_default = f"The default is {default}." if default else "Without it, each row is predicted."
    add_quantity(parser, QUANTITIES, default, by_default)
    add = parser.add_argument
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
    add(
        "--joint",
        action="store_true",
        default=None,
        help="Give the covariance of the estimates too. In a file or in JSON, it is the columns "
        "covariance_LABEL.",
    )
    add(
        "--contrast",
        type=contrasts.contrast,
        action="append",
        metavar="LABEL=C,...",
        help="Estimate this combination of the domains in their place, as in east=1,west=-1. "
        "Colons join the labels of several --by columns. Repeat the option for more contrasts.",
    )
    add(
        "--details",
        action="store_true",
        default=None,
        help="Add the columns n and df: each domain's sample size, and the degrees of freedom of "
        "its interval.",
    )
    add("--json", action="store_true", help="Print the result as a list of JSON records.")
    add(
        "--probabilities",
        metavar="COLUMN",
        help="The column of inclusion probabilities, for a design with or without a model.",
    )
    add = parser.add_argument_group("estimators under a model").add_argument
    add(
        "--method",
        help="The estimator is auto (the default), model, or difference, which corrects the "
        "model by the sample's errors. A distribution also takes chambers-dunstan, weaver or "
        "naive.",
    )
    add(
        "--draws",
        type=int,
        help="The number of populations to simulate for the errors, where 0 skips them. When a "
        "Bayesian model is fitted, it is the number of draws that each chain keeps.",
    )


def check(options: Namespace) -> None:
    """Refuse options that do not suit the quantity, before any long work."""
    has_thresholds = any(isinstance(values, list) for values in at(options))
    if options.contrast and options.by is None and not has_thresholds:
        raise InputError("--contrast combines the results of domains. Give --by.")


def settings(options: Namespace, has_design: bool) -> dict[str, Any]:
    """Return the keyword arguments that a model's population takes for the quantity."""
    found = given(options, DISTRIBUTION_OPTIONS)
    if has_design:
        found.pop("probabilities", None)
    if options.interval is not None and options.quantity not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    if options.quantity not in ("total", "mean"):
        return found | {"rng": options.seed}
    if "draws" in found:
        raise InputError(f"A {options.quantity} does not take --draws.")
    return found


def asked(source: object, options: Namespace) -> Any:
    """Return the population's or design's method for the quantity, with `by` and `level` bound."""
    name = options.quantity.replace("-", "_")
    if not hasattr(source, name):
        raise InputError(f"--quantity {options.quantity} needs a small-area model.")
    if options.interval is not None and name not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    arguments = given(options, ("level", "interval"))
    if options.joint or options.contrast:
        if "joint" not in signature(getattr(source, name)).parameters:
            raise InputError(
                f"This {options.quantity} has no joint errors, so no --joint or --contrast."
            )
        arguments["joint"] = True
    return partial(getattr(source, name), by=options.by, **arguments)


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

    if options.contrast:
        result = contrasts.contrasted(result, options.contrast, options.by)

    def draw(plot: Any) -> Any:
        if options.contrast:
            return plot.intervals(result)
        if options.quantity in ("cdf", "exceedance") and len(at(options)[0]) > 1:
            return plot.cdf(result)
        if result.index is None and hasattr(population, "units") and len(options.coords or ()) > 1:
            return plot.map(population, "mean", options.coords)
        return plot.intervals(result)

    details = _details(result) if options.details else {}
    covariances = _covariances(result) if options.joint else {}
    more = details | {f"covariance_{label}": column for label, column in covariances.items()}
    table = files.beside(flattened(result), more, "estimate_")
    if options.output is not None:
        write_table(table if more else result, options.output)
    files.picture(options, draw)
    if options.json:
        return records.as_json(table, result.method, options)

    rows = _in_full(result.to_pandas().assign(**details), result)
    title = f"The {options.quantity.replace('-', ' ')} by {result.method}"
    text = f"{preamble}{title}, with a {100 * result.level:g}% interval\n{rows}"
    if options.joint:
        text += f"\n\nThe covariance of the errors\n{_in_full(result.covariance, result)}"
    return text


def _details(result: Estimate) -> dict[str, Any]:
    """Return the sample sizes and the degrees of freedom, as far as the result has them."""
    details = {"n": result.n, "df": result.df}
    return {name: values for name, values in details.items() if values is not None}


def _covariances(result: Estimate) -> dict[str, Any]:
    """Return each column of the result's covariance, by the text of its label."""
    assert result.covariance is not None
    columns = result.covariance.items()
    return {contrasts.label_text(label): column.to_numpy() for label, column in columns}


def _in_full(table: Any, result: Estimate) -> str:
    """Return a table of the result's rows as text, with large numbers written out in full.

    pandas would round a total such as 41653792 to 4.165379e+07.
    """
    import numpy as np

    formatters = {}
    for position, (_, column) in enumerate(table.items()):
        sizes = np.abs(column.to_numpy(dtype=float))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        if column.dtype.kind == "f" and len(sizes) and 1e6 <= sizes.max() < 1e18:
            # The column's smallest number keeps seven significant digits.
            decimals = np.clip(6 - int(np.floor(np.log10(sizes.min()))), 0, 6)
            formatters[position] = f" {{:.{decimals}f}}".format
    by_column = [formatters.get(position) for position in range(table.shape[1])]
    return str(table.to_string(index=result.index is not None, formatters=by_column))
