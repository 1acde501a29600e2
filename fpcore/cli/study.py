"""Compare simple random and GRTS samples, by the design and by a model, on a known population."""

from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any

from fpcore.cli import files, models, questions, records
from fpcore.cli.options import add_files, add_location, given
from fpcore.errors import InputError

_MODELS = "kriging", "regression", "residual-kriging", "cross-fitted"
# With any of these, the study is of the user's own model and quantity.
_OWN_STUDY = {"formula", "model", "quantity", "at", "by", "method", "draws", *models.MODEL_OPTIONS}
_RUNNING = "trials", "level", "workers", "checkpoint"


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="A table of every unit of the population, with its true value.",
    )
    add(
        "--variable",
        required=True,
        metavar="COLUMN",
        help="The column of true values, whose mean or other --quantity is estimated.",
    )
    add_location(parser, strata=False)
    add("-n", "--n", type=int, required=True, help="The size of each sample.")
    add(
        "--missing",
        choices=["exclude"],
        help="Leave the rows that have no value out of the population.",
    )
    add(
        "--trials",
        type=int,
        default=2000,
        help="The number of samples to draw by each design. The default is 2000.",
    )
    add(
        "--interval",
        choices=["normal", "adjusted"],
        help="The kind of interval. An adjusted one allows for a small sample and for skew. The "
        "default is normal, or for a --formula each estimator's own.",
    )
    add(
        "--level",
        type=float,
        default=0.95,
        help="The coverage of the intervals. The default is 0.95.",
    )
    add(
        "--workers",
        type=int,
        help="The number of processes that share the trials. The default is one for each core.",
    )
    add(
        "--checkpoint",
        type=Path,
        metavar="FOLDER",
        help="Keep finished trials in this folder, so that a stopped study can resume.",
    )
    add(
        "--formula",
        help='The model of the --variable, such as "height ~ cover". The model is scored alone '
        "(MB) and with the design (MA). The default has no covariates.",
    )
    quantities = [name for name in questions.QUANTITIES if name != "poverty-gap"]
    questions.add_quantity(parser, quantities, None, "The default is mean.")
    add(
        "--method",
        help="The estimator of the model without the design is auto (the default), model or "
        "difference. A distribution also takes chambers-dunstan, weaver or naive.",
    )
    add(
        "--draws",
        type=int,
        help="The number of populations that a model simulates for the errors of a distribution.",
    )
    add("--json", action="store_true", help="Print the result as a list of JSON records.")
    models.configure_common(
        parser, _MODELS, "The model is one of %(choices)s. The default is kriging."
    )
    add_files(
        parser,
        output_help="Write the results of every trial to this file.",
        plotted="each approach's bias, RMSE and coverage",
    )


def run(options: Namespace) -> str:
    """Run the simulation study, and return its summary."""
    from fpcore.files.reading import write_table
    from fpcore.simulate import compare
    from fpcore.tables.table import Table

    table = Table.of(files.read(options.file, options), "the population")
    if options.missing:
        table = table.take(table.column(options.variable).notna().to_numpy())
    if given(options, _OWN_STUDY - {"coords", "crs"}):
        study = _own_study(table, options)
    else:
        settings = given(options, ("n", "interval", "crs", *_RUNNING))
        study = compare(
            table, options.variable, options.coords, rng=options.seed, full=True, **settings
        )
    if options.output is not None:
        write_table(study.trials, options.output)
    files.picture(options, lambda plot: plot.study(study, level=options.level))
    if options.json:
        summary = study.summary
        named = (
            summary.approach if "approach" in summary else summary.sampler + "-" + summary.estimator
        )
        return records.as_json(summary, named, options)
    return str(study)


def _own_study(table: Any, options: Namespace) -> Any:
    """Score the design alone, the model alone and the two together, on each kind of sample."""
    from fpcore import sampling, simulate
    from fpcore.tables.responses import response_of
    from fpcore.tables.table import matches

    options.quantity = options.quantity or "mean"
    options.formula = options.formula or f"`{options.variable}` ~ 1"
    response = response_of(options.formula, table)
    if not response.is_column or not matches(options.variable, response.columns):
        raise InputError(
            f"The --formula must have the --variable, {options.variable}, left of its '~'. To "
            "model its logarithm, give --transform log."
        )
    frame = table.to_pandas()
    model = models.described(frame, options, elsewhere=("coords", "crs"))
    settings = given(options, ["draws"])
    estimators: dict[str, Any] = {"DB": "design"}
    if options.learner is None or options.method is not None:  # A learner cannot stand alone.
        estimators["MB"] = simulate.Estimator(model, **settings, **given(options, ["method"]))
    estimators["MA"] = simulate.Estimator(model, design=True, **settings)

    samplers: dict[str, Any] = {"SRS": partial(sampling.simple_random, n=options.n)}
    if options.coords is not None or hasattr(type(frame), "crs"):
        location = given(options, ("coords", "crs"))
        samplers["GRTS"] = partial(sampling.grts, n=options.n, **location)
    for sampler in samplers.values():
        sampler(frame, rng=0)  # A wrong size or place fails here, and not in every trial.
    return simulate.study(
        frame,
        options.variable,
        samplers,
        estimators,
        quantity=options.quantity.replace("-", "_"),
        at=next(iter(questions.at(options)), None),
        rng=options.seed,
        **given(options, ("by", "interval", *_RUNNING)),
    )
