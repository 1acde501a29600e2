"""Apply a saved fit to a frame: predict each row, or estimate a --quantity of them all."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fpcore.cli import files, questions
from fpcore.cli.options import add_files, flag, given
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
    from fpcore.tables.files import to_csv, write_table
    from fpcore.tables.table import plain

    fit = load(options.fit, trusted=options.trusted)
    sample, options.coords = fit._data.sample, getattr(fit.model, "coords", None)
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
    predicted = fit.predict(frame, level=options.level)
    table = files.beside(frame, dict(predicted.to_pandas()), "predicted_")
    if hasattr(fit.model, "coords"):
        files.picture(options, lambda plot: plot.map(table, table.columns[-4], options.coords))
    else:
        files.picture(options, lambda plot: plot.intervals(predicted))
    if options.output is None:
        return files.as_json(table) if options.json else to_csv(table).removesuffix("\n")
    write_table(table, options.output)
    return f"Wrote predictions for {len(table):,} rows to {options.output}."


def _units(frame: Any, fit: Any, options: Namespace) -> dict[str, Any]:
    """Without --id or --rows, the frame must have the sample's responses."""
    if options.id is not None and options.rows is None:
        return {"frame": frame} | given(options, ("id", "counts"))
    if not len(frame) and options.rows is None:
        raise InputError(f"{options.file} has no rows below its header.")
    rest = None if options.rows == "means" else _beyond_sample(frame, fit)
    if options.rows == "nonsample" and rest is not None:
        raise InputError("The frame has the sample too, which would count twice. Leave out --rows.")
    if options.rows is not None:
        return {options.rows: frame} | given(options, ("id", "counts"))
    if rest is None:
        raise InputError(
            "Say how the frame lists the units: --id COLUMN if it has them all, or else --rows "
            "nonsample or --rows means."
        )
    return {"nonsample": rest} | given(options, ["counts"])


def _beyond_sample(frame: Any, fit: Any) -> Any:
    """The rows without a response, if the others have just the sample's."""
    import numpy as np

    from fpcore.tables.formula import has_responses, read_responses
    from fpcore.tables.table import Table

    if not has_responses(fit.model.formula, table := Table.of(frame)):
        return None
    data = read_responses(fit.model.formula, table)
    found, known = np.sort(data.response), np.sort(fit._data.response)
    return (
        data.nonsample if len(found) == len(known) and np.allclose(found, known, 1e-9, 0) else None
    )
