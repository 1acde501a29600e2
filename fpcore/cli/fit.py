"""Fit a model to a file, and save the fit."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli import files, models
from fpcore.cli.options import add_files, add_location
from fpcore.errors import InputError


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="A table that holds the sample. Rows without a response are not fitted.",
    )
    add(
        "--formula",
        required=True,
        help='The response and its covariates, such as "height ~ cover".',
    )
    add("--draws", type=int, help="The number of draws that each chain of a Bayesian model keeps.")
    add_location(parser)
    models.configure(parser, weights_help="The column of survey weights, for a small-area model.")
    add_files(
        parser,
        output_help="Save the fit to this file, for fpcore predict.",
        plotted="the residuals",
        required=True,
    )


def run(options: Namespace) -> str:
    """Fit and save the model, and return its summary."""
    if models.name_of(options) == "cross-fitted":
        raise InputError(
            "A learner cannot be saved, because a saved fit holds no code. Give the same options "
            "to fpcore estimate, with a --seed that makes it repeatable."
        )
    models.require_use_of_draws(options)
    fit = models.fit(files.read(options.file, options), options)
    fit.save(options.output)
    files.picture(options, lambda plot: plot.residuals(fit))
    return f"{fit.summary()}\n\nSaved the fit to {options.output}."
