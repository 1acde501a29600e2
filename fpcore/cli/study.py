"""Compare simple random and GRTS samples, by the design and by kriging, on a known population."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli import files, records
from fpcore.cli.options import add_files, add_location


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
        help="The column whose population mean is estimated.",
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
        default="normal",
        help="The kind of interval. An adjusted one allows for a small sample and for skew. The "
        "default is normal.",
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
    add("--json", action="store_true", help="Print the result as a list of JSON records.")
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
    passed = "n", "trials", "interval", "level", "crs", "workers", "checkpoint"
    settings = {name: getattr(options, name) for name in passed}
    study = compare(
        table, options.variable, options.coords, rng=options.seed, full=True, **settings
    )
    if options.output is not None:
        write_table(study.trials, options.output)
    files.picture(options, lambda plot: plot.study(study, level=options.level))
    if options.json:
        return records.as_json(study.summary, study.summary["approach"], options)
    return str(study)
