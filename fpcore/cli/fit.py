"""Fit a model to a file, and save the fit."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli import files, models
from fpcore.cli.options import add_files, add_location
from fpcore.errors import InputError


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="the sample, and any rows without a response")
    add("--formula", required=True, help='such as "total ~ strat"')
    add("--draws", type=int, help="of each chain")
    add_location(parser)
    models.configure(parser)
    add_files(parser, "for the fit", "the residuals", required=True)


def run(options: Namespace) -> str:
    if options.draws is not None and not models.chosen(options).is_drawn:
        raise InputError("This model has no chains, so no --draws.")
    fit = models.fit(files.read(options.file, options), options)
    fit.save(options.output)
    files.picture(options, lambda plot: plot.residuals(fit))
    return f"{fit.summary()}\n\nSaved the fit to {options.output}."
