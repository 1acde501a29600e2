"""Estimate a total, mean or distribution from a file, by a model, the design or both."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fpcore.cli import designs, drawn, files, models, questions
from fpcore.cli.options import add_files, add_location, flag, given
from fpcore.cli.units import require_no_sample
from fpcore.errors import InputError, warn

_DESIGN_OPTIONS = "weights", "strata", "clusters", "sizes", "variance", "lonely", "missing"
_POPULATION_OPTIONS = "frame", "nonsample", "means", "id", "counts"
_SHARED_OPTIONS = "weights", "strata", "coords", "crs", "probabilities"
_MODEL_ONLY_OPTIONS = sorted(
    {*models.MODEL_OPTIONS, *questions.DISTRIBUTION_OPTIONS, *_POPULATION_OPTIONS}
    - {*_SHARED_OPTIONS}
)


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="For a design, a table of the sample. For a model, a table of every unit, in which "
        "the unobserved ones have no response.",
    )
    add(
        "--formula",
        required=True,
        help='The response and its covariates, such as "height ~ cover". A design has no '
        'covariates, so give "height ~ 1".',
    )
    questions.configure(parser, "total")
    add_location(parser)
    models.configure(
        parser, weights_help="The column of survey weights, for a design or a small-area model."
    )
    add = parser.add_argument_group("a model's population, if FILE is only the sample").add_argument
    add(
        "--frame",
        type=Path,
        metavar="FILE",
        help="A file of every unit, in which --id finds the sampled ones.",
    )
    add(
        "--nonsample",
        type=Path,
        metavar="FILE",
        help="A file of the unobserved units only. A folder of Parquet files is read in parts, "
        "and so may be larger than memory.",
    )
    add(
        "--means",
        type=Path,
        metavar="FILE",
        help="A file with one row for each area or cell, holding its covariate means. Its "
        "--counts include the sampled units.",
    )
    add(
        "--id",
        metavar="COLUMN",
        help="The column that identifies a unit in both FILE and the --frame.",
    )
    add(
        "--counts",
        metavar="COLUMN",
        help="The column that says how many units a row of --nonsample or --means stands for.",
    )
    add = designs.configure(parser).add_argument
    add(
        "--missing",
        help="Give exclude to treat rows without a response as lying outside every domain. By "
        "default they are an error. This is for a design without a model.",
    )
    add_files(
        parser,
        output_help="Write the result to this file as a table.",
        plotted="the result, or a map of the predictions",
    )


def run(options: Namespace) -> str:
    """Estimate the quantity from the design or by a model, and return the text to print."""
    if "~" not in options.formula:
        options.formula += " ~"
    if options.formula.rstrip().endswith("~"):
        options.formula += " 1"
    questions.check(options)
    table = files.read(options.file, options)
    if _is_by_design(table, options):
        return _from_design(table, options)
    return _by_model(table, options)


def _is_by_design(table: Any, options: Namespace) -> bool:
    """Choose between the design and a model, and say so where the options would suit either."""
    if options.model or options.learner or options.design:
        return False
    described = given(options, _DESIGN_OPTIONS)
    needs_model = bool(given(options, _MODEL_ONLY_OPTIONS)) or _has_terms(table, options)
    is_sample = options.probabilities is not None or drawn.has_record(table)
    if is_sample and not needs_model:
        return True
    is_located = options.coords is not None or hasattr(type(table), "crs")
    if not is_located or described.keys() - {"missing", "lonely"} != {"strata"}:
        return bool(described)

    # Coordinates and strata alone describe both kriging by strata and a design without weights.
    if len(described) == 1 and (needs_model or _has_unobserved(table, options)):
        warn(
            "Kriging within each stratum was chosen, which predicts the unobserved units; "
            "--model kriging says so. For a design-based estimate, give --weights or --sizes, and "
            "--missing exclude if rows have no response."
        )
        return False
    if not needs_model:
        warn(
            "A design-based estimate with equal weights was chosen, which uses only the rows that "
            "have a response. For kriging within each stratum, give --model kriging and no "
            "--missing. For the design's own weights, give --weights or --sizes."
        )
    return True


def _has_terms(table: Any, options: Namespace) -> bool:
    """Return whether the formula has any covariate or factor."""
    from fpcore.cli.columns import FormulaColumns

    columns = FormulaColumns.of(options.formula, list(table))
    return bool(columns.factors or columns.covariates)


def _has_unobserved(table: Any, options: Namespace) -> bool:
    """Return whether any row lacks a response."""
    from fpcore.tables.formula import read_responses
    from fpcore.tables.table import Table

    return len(read_responses(options.formula, Table.of(table)).nonsample) > 0


def _by_model(table: Any, options: Namespace) -> str:
    """Fit the model, join it to the population, and answer the question."""
    model = models.chosen(options)
    if options.missing is not None:
        raise InputError(f"The model {models.name_of(options)} does not take --missing.")
    own_options = {*model.needs, *model.takes}
    has_design = designs.is_asked_for(options, weights_are_the_models="weights" in own_options)
    question = Namespace(**vars(options))
    if model.has_chains and options.draws:
        question.draws = None  # Here --draws is the length of the chains.
    settings = questions.settings(question, has_design)
    units = given(options, _POPULATION_OPTIONS)
    for name, path in units.items():
        if isinstance(path, Path) and not (name == "nonsample" and path.is_dir()):
            units[name] = files.read(path, options)
    fit = models.fit(table, options, designs.used_options(options) if has_design else ())
    if options.nonsample is not None and not options.nonsample.is_dir():
        remedy = f"Give {options.nonsample} as FILE without --nonsample, or as --frame with --id."
        require_no_sample(units["nonsample"], fit, remedy)
    preamble = ""
    if has_design:
        is_sample = bool(units.keys() & {"frame", "nonsample", "means"})
        units["design"], preamble = designs.beside_model(table, fit, options, is_sample)
    elif options.probabilities is None and "weights" not in own_options:
        drawn.warn_of_unused_record(table)
    population = fit.population(**units)
    result = questions.asked(population, options)(*questions.at(options), **settings)
    return questions.answer(result, options, f"{fit.summary()}\n\n{preamble}", population)


def _from_design(table: Any, options: Namespace) -> str:
    """Build the design from the options and the file's own record, and answer the question."""
    from fpcore.design import Design

    if _has_terms(table, options):
        raise InputError(
            'A design-based estimate has no model. Use a --formula that ends in "~ 1", '
            "or name one, as in --model kriging."
        )
    misplaced = list(given(options, (*_MODEL_ONLY_OPTIONS, "design_strata")))
    if misplaced:
        raise InputError(f"A design-based estimate has no model, so no {flag(misplaced[0])}.")
    stated = given(options, (*_DESIGN_OPTIONS, *_SHARED_OPTIONS))
    missing = stated.pop("missing", "error")
    settings = drawn.recorded_options(table, stated)
    table = _with_labels(table, settings, options)
    table = drawn.restored(table, settings)
    table, response = _with_response(table, options.formula)
    rows = drawn.without_spares(table, response, settings)
    drawn.warn_of_changed_size(table, len(rows), settings)
    preamble = drawn.described(settings, stated)
    settings.pop("geometry", None)
    design = Design(rows, rng=options.seed, **settings)
    result = questions.asked(design, options)(response, *questions.at(options), missing=missing)
    default_variance = "local" if "coords" in settings else "linearization"
    if settings.get("variance", default_variance) != "local":
        designs.warn_of_unused_location(options)
    return questions.answer(result, options, preamble)


def _with_labels(table: Any, settings: dict[str, Any], options: Namespace) -> Any:
    """Read the file again if the recorded labels, such as 1.1 and 1.10, may have merged."""
    labels = [] if options.strata else list(settings.get("strata", ()))
    if not options.clusters:
        labels += settings.get("clusters", ())
    if not options.file.is_file() or not {*labels} & {*table.select_dtypes("float")}:
        return table
    return files.read(options.file, Namespace(**vars(options), recorded_labels=labels))


def _with_response(table: Any, formula: str) -> tuple[Any, str]:
    """Return the table and the column of the response, which is added if it must be computed."""
    import numpy as np

    from fpcore.tables.responses import read_responses, response_of
    from fpcore.tables.table import Table

    rows = Table.of(table, "the sample")
    response = response_of(formula, rows)
    if response.is_column:
        return table, response.columns[0]
    data = read_responses(formula, rows)
    values = np.full(len(table), np.nan)
    values[data.sample.rows] = data.response
    return table.assign(**{response.text: values}), response.text
