"""The four-way comparison of Dumelle et al. (2022), on arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from fpcore._types import Floats, Integers, Seed
from fpcore.covariance import Exponential
from fpcore.design.neighborhoods import Neighborhoods
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.estimate import Results, check_level
from fpcore.intervals import Skew, adjusted_interval, normal_interval, skew_of_prediction
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.sampling import tessellation as _tessellation
from fpcore.simulate.checkpoint import Record
from fpcore.simulate.results import summarised
from fpcore.simulate.runner import Folder, Streams, attempt, joined, run
from fpcore.simulate.studies import generate, true_values
from fpcore.solvers.kriging.process import fit_process
from fpcore.solvers.kriging.small_sample import Frame, SmallKriging
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_SMALL_UP_TO = 400  # observations


def compare(
    population: Any,
    variable: str,
    coords: By = None,
    *,
    n: int,
    trials: int = 2000,
    level: float = 0.95,
    interval: Literal["normal", "adjusted"] = "normal",
    crs: Any = None,
    rng: Seed = None,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: Folder = None,
    full: bool = False,
) -> Any:
    """The mean from simple random and GRTS samples, by the design (DB) and by kriging (MB).

    The result is the summary of a `study`, by approach. With `full`, it is the whole `Study`.
    """
    check_choice("interval", interval, ("normal", "adjusted"))
    source = population if callable(population) else Table.of(population, "the population")
    n = check_integer("n", n, 4, 2**31)
    settings = (source, variable, coords, crs, n, check_level(level), interval == "adjusted")
    trial = _Trial(*settings)
    if not callable(population):
        trial.fixed  # noqa: B018  (bad input fails here, and not in every trial)
    records = run(trial, trials, rng, executor, workers, checkpoint, settings, records_per_trial=4)
    found = summarised(records, ["approach"])
    return found if full else found.summary


@dataclass(frozen=True, eq=False)
class _Trial:
    population: Any
    variable: str
    coords: By
    crs: Any
    n: int
    level: float
    adjusted: bool

    def __call__(self, streams: Streams) -> list[Record]:
        made, failure, of_population = attempt(self._made, streams)
        records = []
        for sampler, draw, by_design in (
            ("SRS", self._simple, self._classical),
            ("GRTS", self._grts, self._local),
        ):
            rows = None if failure else draw(made[0], streams(sampler))
            for kind, estimate in (("DB", by_design), ("MB", self._kriged)):
                parts, error, notes = (
                    (None, failure, None)
                    if rows is None
                    else attempt(estimate, made[0], rows, made[1][rows])
                )
                values = [np.nan] * 4 if parts is None else [part.item() for part in parts]
                truth = made[2] if made else np.nan
                warning = joined(of_population, notes)
                records.append([f"{sampler}-{kind}", truth, *values, error, warning])
        return records

    @cached_property
    def fixed(self) -> tuple[Frame, Floats, float]:
        return self._arrays(self.population, True)

    def _made(self, streams: Streams) -> tuple[Frame, Floats, float]:
        if isinstance(self.population, Table):
            return self.fixed
        return self._arrays(Table.of(generate(self.population, streams), "the population"), False)

    def _arrays(self, table: Table, reused: bool) -> tuple[Frame, Floats, float]:
        y, coordinates = (
            true_values(table, self.variable),
            Coordinates.of(table, self.coords, self.crs),
        )
        if self.n > len(table):
            raise InputError(f"n is {self.n:,}, and the population has {len(table):,} units.")
        return Frame(coordinates.points(table), coordinates.globe, reused), y, float(y.mean())

    def _simple(self, frame: Frame, rng: np.random.Generator) -> Integers:
        return rng.choice(len(frame.points), self.n, replace=False)

    def _grts(self, frame: Frame, rng: np.random.Generator) -> Integers:
        ones = np.ones(len(frame.points))
        return _tessellation.draw(
            frame.points, ones * (self.n / len(ones)), ones, self.n, 0, 0, rng
        )

    def _classical(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        gaps, spare = y - y.mean(), 1 - self.n / len(frame.points)
        squares = gaps @ gaps
        return self._interval(
            y, spare * squares / (self.n * (self.n - 1)), squares, np.sum(gaps**3), spare
        )

    def _local(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        near = Neighborhoods.of(
            frame.points[rows], np.ones(self.n), np.zeros(self.n, dtype=np.intp)
        )
        spare = 1 - self.n / len(frame.points)
        if not self.adjusted:
            return self._interval(y, near.spreads(y).sum() / self.n**2 * (spare > 0), 0, 0, spare)
        squares, cubes = (near.moments(y, power).sum() for power in (2, 3))
        return self._interval(y, spare * squares / self.n**2, squares, cubes, spare)

    def _interval(
        self, y: Floats, variance: float, squares: float, cubes: float, spare: float
    ) -> Results:
        parts = np.array([y.mean()]), np.array([variance])
        if not self.adjusted:
            return normal_interval(*parts, self.level)
        skewness = cubes / max(spare * squares, 1e-200) ** 1.5
        skew = Skew(*np.clip([[spare * (2 * spare - 1) * skewness], [spare**2 * skewness]], -1, 1))
        return adjusted_interval(*parts, np.array([self.n - 1.0]), skew, self.level)

    def _kriged(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        if self.n <= _SMALL_UP_TO:
            return SmallKriging(frame, rows, y).mean(self.adjusted, self.level)
        size, rest = len(frame.points), np.delete(frame.points, rows, axis=0)
        process = fit_process(
            y, np.ones((self.n, 1)), frame.points[rows], Exponential(), globe=frame.globe
        )
        ones = np.ones(len(rest))
        predictor = KrigingPredictor(process, Exponential(), y, rest, ones[:, np.newaxis], ones)
        question = ones / size, np.zeros(len(rest), dtype=np.intp), 1
        if not self.adjusted:
            unseen, variance = predictor.totals(*question)
            return normal_interval(unseen + y.sum() / size, variance, self.level)
        unseen, variance, freedom = predictor.adjusted_totals(*question)
        skew = skew_of_prediction(
            predictor.standardized_residuals(), np.array([self.n]), np.array([self.n / size])
        )
        return adjusted_interval(unseen + y.sum() / size, variance, freedom, skew, self.level)
