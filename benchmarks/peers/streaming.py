"""Measure the time and memory of populations that are read in parts from Parquet files."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp

from ..workloads import model, population
from .timing import HEADER, Rows, memory_row, print_row

ROWS_PER_FILE = 10**6
ZONES = 20


def _write_files(folder: Path, count: int) -> list[Path]:
    """Write files of unobserved units on the unit square, and return their paths."""
    paths = []
    for number in range(count):
        rng = np.random.default_rng(number + 1)
        x, y, cover = rng.random((3, ROWS_PER_FILE), dtype=np.float32)
        units = pd.DataFrame({"x": x, "y": y, "cover": cover, "zone": (ZONES * x).astype(np.int8)})
        path = folder / f"{number:03}.parquet"
        units.to_parquet(path, use_dictionary=["zone"])
        paths.append(path)
    return paths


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
    print_row([work, f"{seconds:.0f} s", f"se {np.max(result.se):.6f}", "", ""])


def measure() -> Rows:
    """Measure shares and kriged means as the rows and the workers grow."""
    yield HEADER
    with tempfile.TemporaryDirectory() as folder:
        files = _write_files(Path(folder), 100)
        for count, workers in ((25, 1), (25, 2), (100, 2)):
            shares = partial(_print_time, files[:count], workers=workers, kriged=False)
            yield memory_row("Peak memory", shares)
        for count in (4, 16):
            kriged_mean = partial(_print_time, files[:count], workers=2, kriged=True)
            yield memory_row("Peak memory", kriged_mean)

        # The same units in one table give a check on the streamed standard error.
        fit = model().fit(population(units=1000, observed=1000))
        nonsample = pd.concat([pd.read_parquet(path) for path in files[:4]])
        mean = fit.population(nonsample=nonsample).mean()
        yield "The 4 million in memory", "", f"se {mean.se:.6f}", "", ""
