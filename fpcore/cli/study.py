"""Compare simple random and GRTS samples, by the design and by kriging, on a known population."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli import files, records
from fpcore.cli.options import add_files, add_location


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="every unit, with its true value")
    add("--variable", required=True, metavar="COLUMN")
    add_location(parser, strata=False)
    add("-n", "--n", type=int, required=True, help="the size of each sample")
    add("--missing", choices=["exclude"], help="leave out the rows that have no value")
    add("--trials", type=int, default=2000, help="default: 2000")
    add("--interval", choices=["normal", "adjusted"], default="normal")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--workers", type=int, help="default: one for each core")
    add("--checkpoint", type=Path, metavar="FOLDER", help="from which a stopped study goes on")
    add("--json", action="store_true", help="print a list of records")
    add_files(parser, "for every trial's results", "the summary")


def run(options: Namespace) -> str:
    from fpcore.files.reading import write_table
    from fpcore.simulate import compare
    from fpcore.tables.table import Table

    table = Table.of(files.read(options.file, options), "the population")
    if options.missing:
        table = table.take(table.column(options.variable).notna().to_numpy())
    passed = "n", "trials", "interval", "level", "crs", "workers", "checkpoint"
    settings = {name: getattr(options, name) for name in passed}
    found = compare(
        table, options.variable, options.coords, rng=options.seed, full=True, **settings
    )
    if options.output is not None:
        write_table(found.trials, options.output)
    files.picture(options, lambda plot: plot.study(found, level=options.level))
    if options.json:
        return records.as_json(found.summary, found.summary["approach"], options)
    return str(found)
