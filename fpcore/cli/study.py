"""Compare simple random and GRTS samples, by the design and by kriging, on a known population."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fpcore.cli.options import names


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="every unit, with its true value")
    add("--variable", required=True, metavar="COLUMN")
    add("--coords", type=names, metavar="X,Y", help="1 to 3 coordinate columns")
    add("--crs", help="EPSG:4326 for longitude and latitude")
    add("-n", "--n", type=int, required=True, help="the size of each sample")
    add("--missing", choices=["exclude"], help="leave out the rows that have no value")
    add("--trials", type=int, default=2000, help="default: 2000")
    add("--interval", choices=["normal", "adjusted"], default="normal")
    add("--level", type=float, default=0.95, help="the intervals' coverage (default: 0.95)")
    add("--seed", type=int, help="makes the study repeatable")
    add("--workers", type=int, help="default: one for each core")
    add("--checkpoint", type=Path, metavar="FOLDER", help="from which a stopped study goes on")
    add("-o", "--output", type=Path, metavar="FILE", help="for every trial's results")
    add("--json", action="store_true", help="print a list of records")


def run(options: Namespace) -> str:
    from fpcore.simulate import compare
    from fpcore.tables.files import read_table, to_csv, write_text

    table = read_table(options.file)
    if options.missing and options.variable in table:
        table = table.dropna(subset=[options.variable])
    passed = "n", "trials", "interval", "level", "crs", "workers", "checkpoint"
    settings = {name: getattr(options, name) for name in passed}
    found = compare(
        table, options.variable, options.coords, rng=options.seed, keep=True, **settings
    )
    if options.output is not None:
        write_text(options.output, to_csv(found.trials, ","))
    return str(
        found.summary.to_json(orient="records", indent=2, double_precision=15)
        if options.json
        else found
    )
