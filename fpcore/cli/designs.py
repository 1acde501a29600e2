"""The options that describe a sampling design, alone or beside a model."""

from argparse import ArgumentParser, Namespace
from typing import Any

from fpcore.cli import drawn
from fpcore.cli.options import flag, given, names
from fpcore.errors import InputError, warn

# Beside a model, any of these asks for a design. Only a design can use them.
OWN_OPTIONS = "design", "design_strata", "clusters", "sizes", "variance", "lonely"
_ARGUMENTS = "weights", "probabilities", "clusters", "sizes", "variance", "lonely"


def configure(parser: ArgumentParser) -> Any:
    """Add the options of a design to the parser, and return their group."""
    group = parser.add_argument_group(
        "designs", "With a model, the design corrects its estimates and gives their errors."
    )
    add = group.add_argument
    add(
        "--clusters",
        type=names,
        metavar="COLUMNS",
        help="The columns that identify the clusters, one for each stage of sampling.",
    )
    add(
        "--sizes",
        type=names,
        metavar="COLUMNS",
        help="The columns of population sizes, one for each stage. They give the finite "
        "population correction.",
    )
    add(
        "--variance",
        help="The variance estimator is linearization, srs, local, poisson or bootstrap. The "
        "default is local with --coords and no model, and otherwise linearization.",
    )
    add(
        "--lonely",
        help="Say how to treat a stratum with one sampled unit or cluster: adjust, average or "
        "certainty.",
    )
    add(
        "--design",
        action="store_true",
        default=None,
        help="Use a model together with the design that fpcore sample recorded in the sample's "
        "file, or with the --weights of a small-area model.",
    )
    add(
        "--design-strata",
        type=names,
        metavar="COLUMNS",
        help="The strata in which the sample was drawn, if the model is not to be fitted in each. "
        "By default they are the recorded ones, or else the --strata.",
    )
    return group


def is_asked_for(options: Namespace, weights_are_the_models: bool = False) -> bool:
    """Return whether the options ask for a design beside a model."""
    if given(options, OWN_OPTIONS) or (options.weights and not weights_are_the_models):
        return True
    return options.probabilities is not None and not _is_for_one_question(options)


def _is_for_one_question(options: Namespace) -> bool:
    """Return whether --probabilities is an argument of a distribution's difference estimator."""
    is_distribution = getattr(options, "quantity", "total") not in ("total", "mean")
    return is_distribution and options.method == "difference"


def used_options(options: Namespace) -> list[str]:
    """Return the options of models that a design uses too, so that its model need not."""
    location = ["coords", "crs"] if options.variance == "local" else []
    strata = [] if options.design_strata else ["strata"]
    return ["weights", *location, *strata]


def beside_model(table: Any, fit: Any, options: Namespace, is_sample: bool) -> tuple[Any, str]:
    """Return the design of a fit's sample, and a line on the options that its file gave.

    `table` is the one that was fitted. Unless it `is_sample`, it has the other units too.
    """
    from fpcore.design import Design

    stated = given(options, _ARGUMENTS)
    # A recorded design overrules the strata in which a model is fitted, but not other --strata.
    is_overruled = drawn.has_record(table) and hasattr(fit._settings, "strata")
    strata = options.design_strata or (None if is_overruled else options.strata)
    if strata is not None:
        stated["strata"] = strata
    if options.variance == "local":
        stated |= given(options, ("coords", "crs"))
    settings = drawn.recorded_options(table, stated)
    if not settings.keys() & {"weights", "probabilities", "sizes"}:
        raise InputError(
            "A design beside a model needs --weights, --probabilities or --sizes, unless fpcore "
            "sample recorded it in the file. For equal probabilities, give only --method "
            "difference."
        )
    settings.setdefault("variance", "linearization")
    table = drawn.restored(table, settings)
    rows = _sampled_rows(table, fit, settings, is_sample)
    drawn.warn_of_changed_size(table, len(rows), settings)
    preamble = drawn.described(settings, stated) if drawn.has_record(table) else ""
    settings.pop("geometry", None)
    return Design(rows, rng=options.seed, **settings), preamble


def _sampled_rows(table: Any, fit: Any, settings: dict[str, Any], is_sample: bool) -> Any:
    """Return the rows that have a response, and those that were sampled but gave none.

    The population then refuses the latter, whose weights would otherwise be lost without a word.
    """
    import numpy as np

    from fpcore.tables.table import Table

    rows = Table.of(table, "the sample")
    is_observed = np.zeros(len(rows), dtype=bool)
    is_observed[rows.index().get_indexer(fit._data.sample.index())] = True
    column = settings.get("probabilities", settings.get("weights"))
    if column is None:
        return rows if is_sample else rows.take(is_observed)
    has_weight = np.nan_to_num(rows.as_numbers(rows.column(column))) != 0
    if not is_sample and has_weight[~is_observed].all():  # A frame may give every unit's weight.
        return rows.take(is_observed)
    return rows.take(is_observed | has_weight)


def warn_of_unused_location(options: Namespace) -> None:
    """Warn of those of --coords and --crs that were given, and had no use."""
    unused = [flag(name) for name in given(options, ("coords", "crs"))]
    if unused:
        warn(
            f"Only --variance local uses {' and '.join(unused)}, and it was not the variance here."
        )
