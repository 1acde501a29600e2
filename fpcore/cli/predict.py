"""Apply a saved fit to a frame: predict each row, or estimate a --quantity of them all."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fpcore.cli import files, questions, records
from fpcore.cli.options import add_files, flag, given
from fpcore.cli.units import beyond_sample, require_no_sample
from fpcore.errors import InputError

_OF_QUANTITIES = "at", "by", "interval", "id", "counts", "rows", *questions.OF_DISTRIBUTIONS


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="from fpcore fit")
    add("file", type=Path, metavar="FRAME")
    questions.configure(parser, None)
    add("--id", metavar="COLUMN", help="finds the sample in a frame of every unit")
    add("--rows", choices=["nonsample", "means"], help="what the frame's rows are, without --id")
    add("--counts", metavar="COLUMN", help="the units that each such row stands for")
    add("--seed", type=int, help="makes random steps repeatable")
    add("--trusted", action="store_true", help="runs a formula that is Python code")
    add_files(parser, "default: print the result", "a map of the predictions, or the result")


def run(options: Namespace) -> str:
    from pandas.api.types import infer_dtype

    from fpcore._loading import load
    from fpcore.files.reading import write_table
    from fpcore.files.writing import to_csv
    from fpcore.tables.table import plain

    fit = load(options.fit, trusted=options.trusted)
    sample = fit._data.sample
    # The frame's columns are read as those of the fitted file were.
    options.formula = fit.model.formula
    for name in ("coords", "strata", "region", "area", "groups", "demographics"):
        setattr(options, name, getattr(fit.model, name, None))
    codes = [name for name in sample.names if infer_dtype(plain(sample.column(name))) == "string"]
    if options.quantity is not None:
        at, settings = questions.at(options), questions.settings(options)
        if options.file.is_dir() and options.rows == "nonsample":
            units = {"nonsample": options.file} | given(options, ("id", "counts"))
        else:
            units = _units(files.read(options.file, options, codes), fit, options)
        population = fit.population(**units)
        return questions.answer(
            questions.asked(population, options)(*at, **settings), options, "", population
        )

    for name in given(options, _OF_QUANTITIES):
        raise InputError(f"{flag(name)} goes with a --quantity.")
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
    """Without --id or --rows, the frame must have the sample's responses."""
    if options.id is not None and options.rows is None:
        return {"frame": frame} | given(options, ("id", "counts"))
    if not len(frame) and options.rows is None:
        raise InputError(f"{options.file} has no rows below its header.")
    if options.rows == "nonsample":
        require_no_sample(frame, fit, "Leave out --rows.")
    if options.rows is not None:
        return {options.rows: frame} | given(options, ("id", "counts"))
    rest = beyond_sample(frame, fit)
    if rest is None:
        raise InputError(
            "Say how the frame lists the units: --id COLUMN if it has them all, or else --rows "
            "nonsample or --rows means."
        )
    return {"nonsample": rest} | given(options, ["counts"])
