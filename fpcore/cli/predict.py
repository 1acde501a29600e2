"""Apply a saved fit to a frame: predict each row, or estimate a --quantity of them all."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fpcore.cli import designs, files, questions, records
from fpcore.cli.options import add_files, add_location, flag, given
from fpcore.cli.units import beyond_sample, require_no_sample
from fpcore.errors import InputError

_QUANTITY_OPTIONS = (
    "at",
    "by",
    "interval",
    "id",
    "counts",
    "rows",
    "weights",
    *questions.DISTRIBUTION_OPTIONS,
    *questions.OUTPUT_OPTIONS,
    *designs.OWN_OPTIONS,
)


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="A fit that fpcore fit saved.")
    add(
        "file",
        type=Path,
        metavar="FRAME",
        help="A table of the units to predict, with the model's covariates and coordinates.",
    )
    questions.configure(parser, None)
    add(
        "--id",
        metavar="COLUMN",
        help="The column that finds the sampled units in a FRAME of every unit.",
    )
    add(
        "--rows",
        choices=["nonsample", "means"],
        help="Without --id, say whether FRAME holds the unobserved units only (nonsample) or the "
        "covariate means of areas or cells (means).",
    )
    add(
        "--counts",
        metavar="COLUMN",
        help="The column that says how many units a row stands for. It goes with --rows.",
    )
    add_location(parser, strata=False)
    add(
        "--trusted",
        action="store_true",
        help="Open a fit whose formula holds Python code, and run that code. Use it only if you "
        "trust whoever made the file.",
    )
    designs.configure(parser).add_argument(
        "--weights",
        metavar="COLUMN",
        help="The column of survey weights. A design's columns are those of the sample that was "
        "fitted, which the FIT holds.",
    )
    add_files(
        parser,
        output_help="Write the predictions, or the result of a --quantity, to this file.",
        plotted="a map of the predictions, or the result",
    )


def run(options: Namespace) -> str:
    """Load the fit, apply it to the frame, and return the text to print."""
    from pandas.api.types import infer_dtype

    from fpcore._loading import load
    from fpcore.tables.table import plain

    fit: Any = load(options.fit, trusted=options.trusted)
    # The frame's columns are read as those of the fitted file were.
    options.formula = fit.model.formula
    for name in ("strata", "region", "area", "groups", "demographics"):
        setattr(options, name, getattr(fit.model, name, None))
    if options.variance != "local":
        designs.warn_of_unused_location(options)
        options.coords = None
    if options.coords is None:
        options.coords = getattr(fit.model, "coords", None)
        options.crs = options.crs or getattr(fit.model, "crs", None)
    sample = fit._data.sample
    codes = [name for name in sample.names if infer_dtype(plain(sample.column(name))) == "string"]
    if options.quantity is None:
        return _predict_rows(fit, options, codes)
    return _estimate_quantity(fit, options, codes)


def _estimate_quantity(fit: Any, options: Namespace, codes: list[str]) -> str:
    """Estimate a quantity of the frame's population. The columns `codes` are read as text."""
    questions.check(options)
    has_design = designs.is_asked_for(options)
    settings = questions.settings(options, has_design)
    if options.file.is_dir() and options.rows == "nonsample":
        units = {"nonsample": options.file} | given(options, ("id", "counts"))
    else:
        units = _units(files.read(options.file, options, codes), fit, options)
    preamble = ""
    if has_design:
        sample = fit._data.sample
        table = sample.to_pandas().set_axis(sample.index())
        units["design"], preamble = designs.beside_model(table, fit, options, is_sample=True)
    population = fit.population(**units)
    result = questions.asked(population, options)(*questions.at(options), **settings)
    return questions.answer(result, options, preamble, population)


def _predict_rows(fit: Any, options: Namespace, codes: list[str]) -> str:
    """Predict each row of the frame. The columns `codes` are read as text."""
    from fpcore.files.reading import write_table
    from fpcore.files.writing import to_csv

    misplaced = list(given(options, _QUANTITY_OPTIONS))
    if misplaced:
        raise InputError(f"{flag(misplaced[0])} goes with a --quantity.")
    if not hasattr(fit, "predict"):
        raise InputError("This fit gives quantities only. Name a --quantity.")
    frame = files.read(options.file, options, codes)
    files.check_output_holds(options, frame, len(frame))
    predicted = fit.predict(frame, level=options.level)
    table = files.beside(frame, dict(predicted.to_pandas()), "predicted_")
    estimates = table.columns[frame.shape[1]]
    if hasattr(fit.model, "coords"):
        files.picture(options, lambda plot: plot.map(table, estimates, options.coords))
    else:
        files.picture(options, lambda plot: plot.intervals(predicted))
    if options.output is not None:
        write_table(table, options.output)
    if options.json:
        return records.as_json(table, predicted.method, options)
    if options.output is None:
        return to_csv(table).removesuffix("\n")
    return f"Wrote predictions for {len(table):,} rows to {options.output}."


def _units(frame: Any, fit: Any, options: Namespace) -> dict[str, Any]:
    """Return the arguments of `fit.population` that say how the frame lists the units.

    Without --id or --rows, the frame must have the sample's responses.
    """
    if options.id is not None and options.rows is None:
        return {"frame": frame} | given(options, ("id", "counts"))
    if not len(frame) and options.rows is None:
        raise InputError(f"{options.file} has no rows below its header.")
    if options.rows == "nonsample":
        require_no_sample(frame, fit, "Leave out --rows.")
    if options.rows is not None:
        return {options.rows: frame} | given(options, ("id", "counts"))
    nonsample = beyond_sample(frame, fit)
    if nonsample is None:
        raise InputError(
            "Say how the frame lists the units: --id COLUMN if it has them all, or else --rows "
            "nonsample or --rows means."
        )
    return {"nonsample": nonsample} | given(options, ["counts"])
