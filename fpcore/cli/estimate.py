"""Estimate a total, mean or distribution from a file, by a model or from the design."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fpcore.cli import files, models, questions
from fpcore.cli.options import add_files, add_location, flag, given, names
from fpcore.errors import InputError, warn

_OF_DESIGNS = "weights", "strata", "clusters", "sizes", "variance", "lonely", "missing"
_OF_UNITS = "frame", "nonsample", "means", "id", "counts"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="every unit for a model; the sample for a design")
    add("--formula", required=True, help='such as "total ~ strat"; for a design, "total ~ 1"')
    questions.configure(parser, "total")
    add_location(parser)
    models.configure(parser)
    add = parser.add_argument_group("a model's population, if FILE is only the sample").add_argument
    add("--frame", type=Path, metavar="FILE", help="every unit, matched by --id")
    add(
        "--nonsample",
        type=Path,
        metavar="FILE",
        help="unobserved units or cells; a folder of Parquet files is streamed",
    )
    add("--means", type=Path, metavar="FILE", help="areas or cells, whose --counts have the sample")
    add("--id", metavar="COLUMN")
    add("--counts", metavar="COLUMN")
    add = parser.add_argument_group("designs").add_argument
    add("--clusters", type=names, metavar="COLUMN", help="one for each stage")
    add("--sizes", type=names, metavar="COLUMN", help="population sizes, one for each stage")
    add("--variance", help="linearization, srs, local, poisson or bootstrap")
    add("--lonely", help="for a stratum with one unit: adjust, average or certainty")
    add("--missing", help="exclude: rows without a response lie outside every domain")
    add_files(parser, "for the result as a table", "the result, or a map of the predictions")


def run(options: Namespace) -> str:
    table = files.read(options.file, options)
    by_design = given(options, _OF_DESIGNS) and options.model is None
    return (_from_design if by_design else _by_model)(table, options)


def _by_model(table: Any, options: Namespace) -> str:
    at, own = questions.at(options), Namespace(**vars(options))
    if models.chosen(options).is_drawn and options.draws:
        own.draws = None  # they are the chains'
    settings, fit = questions.settings(own), models.fit(table, options, _OF_DESIGNS)
    units = given(options, _OF_UNITS)
    if not units and len(fit._data.response) == len(table):
        warn("Every row is observed, as in a census. Other units go in --frame or --nonsample.")
    for name, path in units.items():
        if isinstance(path, Path) and not (name == "nonsample" and path.is_dir()):
            units[name] = files.read(path, options)
    population = fit.population(**units)
    result = questions.asked(population, options)(*at, **settings)
    return questions.answer(result, options, f"{fit.summary()}\n\n", population)


def _from_design(table: Any, options: Namespace) -> str:
    from fpcore.design import Design

    response, _, terms = (part.strip() for part in options.formula.partition("~"))
    if terms not in ("", "1"):
        raise InputError(
            f'A design-based estimate has no model. Use --formula "{response} ~ 1", '
            "or name one, as in --model kriging."
        )
    of_models = models.OF_MODELS - {*_OF_DESIGNS, "coords", "crs"}
    for name in sorted(given(options, (*of_models, *questions.OF_DISTRIBUTIONS, *_OF_UNITS))):
        raise InputError(f"A design-based estimate has no model, so no {flag(name)}.")
    settings = given(options, _OF_DESIGNS)
    missing = settings.pop("missing", "error")
    design = Design(table, coords=options.coords, crs=options.crs, rng=options.seed, **settings)
    result = questions.asked(design, options)(
        response.strip("`"), *questions.at(options), missing=missing
    )
    return questions.answer(result, options)
