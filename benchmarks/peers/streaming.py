"""Measure the time and memory of populations that are read in parts from Parquet files."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp

from ..whole_questions import mean_of, write_units
from ..workloads import model, population
from .timing import HEADER, Rows, best_times, cost_row, memory_row, print_row

ZONES = 20


def _print_time(files: list[Path], workers: int, kriged: bool) -> None:
    """Print a row with the time of one question about the files, and its largest standard error.

    The question is a kriged mean, or else ten shares in each zone under a regression.
    """
    sample = population(units=1000, observed=1000)
    sample["zone"] = (ZONES * sample.x).astype(np.int8)
    chosen_model = model() if kriged else fp.Regression("z ~ cover")
    fit = chosen_model.fit(sample)
    with fp.threads(workers):
        start = time.perf_counter()
        streamed = fit.population(nonsample=files)
        if kriged:
            question = "Kriged mean"
            result = streamed.mean()
        else:
            question = f"CDF by {ZONES} domains"
            result = streamed.cdf(
                np.linspace(8, 14, 10), by="zone", method="chambers-dunstan", rng=1
            )
        seconds = time.perf_counter() - start
    work = f"{question}, {len(files)} million rows, {workers} workers"
    print_row([work, f"{seconds:.3g} s", f"se {np.max(result.se):.6f}", "", ""])


def measure() -> Rows:
    """Measure shares and kriged means as the rows and the workers grow."""
    yield HEADER
    with tempfile.TemporaryDirectory() as folder:
        files = write_units(Path(folder), 100)
        for count, workers in ((25, 1), (25, 2), (100, 2)):
            shares = partial(_print_time, files[:count], workers=workers, kriged=False)
            yield memory_row("Peak memory", shares)
        for count in (4, 16):
            kriged_mean = partial(_print_time, files[:count], workers=2, kriged=True)
            yield memory_row("Peak memory", kriged_mean)

        in_memory = mean_of(pd.concat([pd.read_parquet(path) for path in files[:16]]))
        few, many, whole = best_times(mean_of(files[:2]), mean_of(files[:16]), in_memory, rounds=2)
        yield cost_row("Kriged mean, 16 million rows", many, "the same in memory", whole)
        yield cost_row("Kriged mean, 16 million rows", many, "2 million rows", few)
