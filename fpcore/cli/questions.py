"""What `estimate` and `predict` ask of a population, and how they answer."""

import re
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from fpcore.cli import files, records
from fpcore.cli.options import flag, given, names, numbers
from fpcore.errors import InputError
from fpcore.estimate import Estimate

OF_DISTRIBUTIONS = "method", "probabilities", "draws"
_QUANTITIES = "total", "mean", "cdf", "exceedance", "quantile", "standard-deviation", "poverty-gap"
_QUARTILES = [0.25, 0.5, 0.75]


def configure(parser: ArgumentParser, default: str | None) -> None:
    add = parser.add_argument
    # Otherwise argparse takes -1,5 and -1e3 for options.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add(
        "--quantity", choices=_QUANTITIES, default=default, help=f"default: {default or 'each row'}"
    )
    add(
        "--at", type=numbers, nargs="+", help="values, or for quantiles shares (default: quartiles)"
    )
    add("--by", type=names, metavar="COLUMN", help="a result for each domain of these columns")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--interval", choices=["standard", "normal", "adjusted"], help="of a total or mean")
    add("--json", action="store_true", help="print a list of records")
    add(
        "--probabilities",
        metavar="COLUMN",
        help="of inclusion, for a design or --method difference",
    )
    add = parser.add_argument_group("distributions under a model").add_argument
    add("--method", help="chambers-dunstan (default), weaver, naive or difference")
    add("--draws", type=int, help="simulated populations (0 skips them), or draws of each chain")


def settings(options: Namespace) -> dict[str, Any]:
    """For a model's population."""
    found = given(options, OF_DISTRIBUTIONS)
    if options.interval is not None and options.quantity not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    if options.quantity not in ("total", "mean"):
        return found | {"rng": options.seed}
    if found:
        raise InputError(f"A {options.quantity} does not take {flag(min(found))}.")
    return {}


def asked(source: object, options: Namespace) -> Any:
    """The source's method for the quantity, with the domains and the kind of interval."""
    if not hasattr(source, name := options.quantity.replace("-", "_")):
        raise InputError(f"--quantity {options.quantity} needs a small-area model.")
    if options.interval is not None and name not in ("total", "mean"):
        raise InputError("--interval is for a total or a mean.")
    return partial(getattr(source, name), by=options.by, **given(options, ("level", "interval")))


def at(options: Namespace) -> list[Any]:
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


def answer(result: Estimate, options: Namespace, preamble: str = "", population: Any = None) -> str:
    """Writes the files that were asked for, and returns the text."""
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
