"""Test whether the sample bears a model out, by predicting each observation from the others."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli import files, models, records
from fpcore.cli.options import add_files, add_location, flag, given, names
from fpcore.errors import InputError


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="A table that holds the sample, or without --formula a fit that fpcore fit saved.",
    )
    add("--formula", help='The response and its covariates, such as "height ~ cover".')
    add(
        "--by",
        type=names,
        metavar="COLUMNS",
        help="Test also whether the model misses in the domains that these columns define.",
    )
    add("--draws", type=int, help="The number of draws that each chain of a Bayesian model keeps.")
    add("--json", action="store_true", help="Print the tests as a list of JSON records.")
    add(
        "--trusted",
        action="store_true",
        help="Open a fit whose formula holds Python code, and run that code. Use it only if you "
        "trust whoever made the file.",
    )
    add_location(parser)
    models.configure(
        parser,
        weights_help="The column of survey weights. The errors are tested for a dependence on "
        "them, and a small-area model is fitted with them.",
    )
    add_files(parser, output_help="Write the tests to this file.", plotted="the residuals")


def run(options: Namespace) -> str:
    """Fit or load the model, and return its table of tests."""
    from fpcore._loading import load
    from fpcore.files.reading import write_table

    if options.formula is not None:
        models.require_use_of_draws(options)
        table = files.read(options.file, options)
        fit = models.fit(table, options, elsewhere=["weights"])
    else:
        settings = given(options, sorted({"model", "draws", *models.MODEL_OPTIONS} - {"weights"}))
        if settings:
            raise InputError(f"{flag(min(settings))} is for fitting a model. Give its --formula.")
        fit = load(options.file, trusted=options.trusted)
    tests = fit.check(by=options.by, weights=options.weights)
    if options.output is not None:
        write_table(tests.reset_index(), options.output)
    files.picture(options, lambda plot: plot.residuals(fit))
    if options.json:
        return records.as_json(tests.reset_index(), fit._name, options)
    return f"{fit.summary()}\n\n{tests.to_string(float_format='{:.3g}'.format)}"
