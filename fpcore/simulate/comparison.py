"""The four-way comparison of Dumelle et al. (2022), on arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers, Seed
from fpcore.covariance import Exponential
from fpcore.design.neighborhoods import Neighborhoods
from fpcore.design.skew import LEAST_VARIANCE
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.estimate import Results, check_level
from fpcore.intervals import Skew, adjusted_interval, normal_interval, skew_of_prediction
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.sampling.tessellation import draw_grts
from fpcore.simulate.docstrings import study_parameters
from fpcore.simulate.records import NO_RESULTS, Attempt, Record, attempt, joined
from fpcore.simulate.results import Study, summarised
from fpcore.simulate.runner import Folder, RandomStreams, run_trials
from fpcore.simulate.study_trial import generate, true_values
from fpcore.solvers.kriging.fitting import fit_process
from fpcore.solvers.kriging.small_sample import Frame, SmallSampleKriging
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_SMALL_UP_TO = 400  # A sample of up to this size is kriged by the quicker path for small ones.


@overload
def compare(
    population: object,
    variable: str,
    coords: By = None,
    *,
    n: int,
    trials: int = 2000,
    level: float = 0.95,
    interval: Literal["normal", "adjusted"] = "normal",
    crs: Any = None,
    rng: Seed = None,
    executor: object = None,
    workers: int | None = None,
    checkpoint: Folder = None,
    full: Literal[False] = False,
) -> pd.DataFrame: ...
@overload
def compare(
    population: object,
    variable: str,
    coords: By = None,
    *,
    n: int,
    trials: int = 2000,
    level: float = 0.95,
    interval: Literal["normal", "adjusted"] = "normal",
    crs: Any = None,
    rng: Seed = None,
    executor: object = None,
    workers: int | None = None,
    checkpoint: Folder = None,
    full: Literal[True],
) -> Study: ...
@overload
def compare(
    population: object,
    variable: str,
    coords: By = None,
    *,
    n: int,
    trials: int = 2000,
    level: float = 0.95,
    interval: Literal["normal", "adjusted"] = "normal",
    crs: Any = None,
    rng: Seed = None,
    executor: object = None,
    workers: int | None = None,
    checkpoint: Folder = None,
    full: bool,
) -> pd.DataFrame | Study: ...
@study_parameters
def compare(
    population: object,
    variable: str,
    coords: By = None,
    *,
    n: int,
    trials: int = 2000,
    level: float = 0.95,
    interval: Literal["normal", "adjusted"] = "normal",
    crs: Any = None,
    rng: Seed = None,
    executor: object = None,
    workers: int | None = None,
    checkpoint: Folder = None,
    full: bool = False,
) -> pd.DataFrame | Study:
    """Compare four ways to estimate a population's mean, as Dumelle et al. (2022) did.

    Each trial draws a simple random sample (SRS) and a spatially balanced one (GRTS). The mean is
    estimated from each by the design (DB) and by kriging with an exponential covariance (MB).

    Parameters
    ----------
    {population}
    {coords}
    n : int
        The size of each sample.
    trials : int, default 2000
        The number of trials.
    {level}
    interval : {"normal", "adjusted"}, default "normal"
        The estimate ± z standard errors, or an interval that allows for a small sample and skew.
    {crs}
    {rng}
    {executor}
    {workers}
    {checkpoint}
    full : bool, default False
        Whether to return the whole `Study`, with the results of every trial.

    Returns
    -------
    pandas.DataFrame or Study
        The summary of the study, with a row for each approach. With `full`, the `Study`.

    Examples
    --------
    >>> import fpcore as fp
    >>> units = fp.simulate.dumelle_population(size=100, rng=1)
    >>> summary = fp.simulate.compare(units, "value", ("x", "y"), n=20, trials=5, rng=1)
    >>> list(summary.approach)
    ['SRS-DB', 'SRS-MB', 'GRTS-DB', 'GRTS-MB']
    """
    check_choice("interval", interval, ("normal", "adjusted"))
    source = population if callable(population) else Table.of(population, "the population")
    n = check_integer("n", n, 4, 2**31)
    level = check_level(level)
    adjusted = interval == "adjusted"
    trial = _ComparisonTrial(
        population=source,
        variable=variable,
        coords=coords,
        crs=crs,
        n=n,
        level=level,
        adjusted=adjusted,
    )
    if not callable(population):
        trial.fixed_population  # noqa: B018  (Bad input fails here, and not in every trial.)
    records = run_trials(
        trial,
        trials=trials,
        rng=rng,
        executor=executor,
        workers=workers,
        folder=checkpoint,
        settings=(source, variable, coords, crs, n, level, adjusted),
        records_per_trial=4,
        refined=("SRS-MB", "GRTS-MB"),  # The first release stopped its search sooner.
    )
    result = summarised(records, ["approach"])
    return result if full else result.summary


class _PopulationArrays(NamedTuple):
    """A population's places, its values and their mean."""

    frame: Frame
    values: Floats
    mean: float


@dataclass(frozen=True, eq=False)
class _ComparisonTrial:
    """The settings of `compare`. Calling it runs one trial.

    Each estimator takes the frame, the sample's positions in it and the sample's values y.
    """

    population: Any
    variable: str
    coords: By
    crs: Any
    n: int
    level: float
    adjusted: bool

    def __call__(self, streams: RandomStreams) -> list[Record]:
        """Return a record for each of the four approaches."""
        made = attempt(self._population, streams)
        population = made.result
        truth = np.nan if population is None else population.mean
        records = []
        for sampler, draw, design_based in (
            ("SRS", self._draw_simple, self._with_simple_variance),
            ("GRTS", self._draw_grts, self._with_local_variance),
        ):
            estimates: dict[str, Attempt[Results]] = {}
            if population is not None:
                frame = population.frame
                rows = draw(frame, streams(sampler))
                estimates["DB"] = attempt(design_based, frame, rows, population.values[rows])
                estimates["MB"] = attempt(self._kriged, frame, rows, population.values[rows])
            for kind in ("DB", "MB"):
                results, error, warning = estimates.get(kind, Attempt(None, made.error))
                values = NO_RESULTS if results is None else [part.item() for part in results]
                warning = joined(made.warning, warning)
                records.append([f"{sampler}-{kind}", truth, *values, error, warning])
        return records

    @cached_property
    def fixed_population(self) -> _PopulationArrays:
        """The arrays of a population that all trials share."""
        return self._arrays(self.population, is_reused=True)

    def _population(self, streams: RandomStreams) -> _PopulationArrays:
        """Return the shared population, or make this trial's own."""
        if isinstance(self.population, Table):
            return self.fixed_population
        table = Table.of(generate(self.population, streams), "the population")
        return self._arrays(table, is_reused=False)

    def _arrays(self, table: Table, is_reused: bool) -> _PopulationArrays:
        """Read and check a population's values and coordinates."""
        values = true_values(table, self.variable)
        coordinates = Coordinates.of(table, self.coords, self.crs)
        if self.n > len(table):
            raise InputError(f"n is {self.n:,}, and the population has {len(table):,} units.")
        frame = Frame(coordinates.points(table), coordinates.globe, is_reused)
        return _PopulationArrays(frame, values, float(values.mean()))

    def _draw_simple(self, frame: Frame, rng: np.random.Generator) -> Integers:
        """Return the positions of a simple random sample."""
        return rng.choice(len(frame.points), self.n, replace=False)

    def _draw_grts(self, frame: Frame, rng: np.random.Generator) -> Integers:
        """Return the positions of a GRTS sample with equal probabilities."""
        sizes = np.ones(len(frame.points))
        probabilities = sizes * (self.n / len(sizes))
        return draw_grts(frame.points, probabilities, sizes=sizes, n=self.n, rng=rng)

    def _with_simple_variance(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        """Return the sample mean, with the variance c s² / n, where c = 1 − n / N."""
        c = 1 - self.n / len(frame.points)
        deviations = y - y.mean()
        squares = deviations @ deviations
        variance = np.array([c * squares / (self.n * (self.n - 1))])
        if not self.adjusted:
            return normal_interval(np.array([y.mean()]), variance, self.level)
        return self._adjusted(y, variance, _skew(squares, np.sum(deviations**3), c))

    def _with_local_variance(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        """Return the sample mean, with the local neighbourhood variance."""
        c = 1 - self.n / len(frame.points)
        neighborhoods = Neighborhoods.of(
            frame.points[rows], weights=np.ones(self.n), groups=np.zeros(self.n, dtype=np.intp)
        )
        if not self.adjusted:
            # The plain local variance has no finite population correction, but a census is exact.
            variance = neighborhoods.moments(y).sum() / self.n**2 if c > 0 else 0.0
            return normal_interval(np.array([y.mean()]), np.array([variance]), self.level)
        squares = neighborhoods.unbiased_moments(y, power=2).sum()
        cubes = neighborhoods.unbiased_moments(y, power=3).sum()
        return self._adjusted(y, np.array([c * squares / self.n**2]), _skew(squares, cubes, c))

    def _adjusted(self, y: Floats, variance: Floats, skew: Skew) -> Results:
        """Return the sample mean with its adjusted interval."""
        degrees_of_freedom = np.array([self.n - 1.0])
        mean = np.array([y.mean()])
        return adjusted_interval(mean, variance, degrees_of_freedom, skew, self.level)

    def _kriged(self, frame: Frame, rows: Integers, y: Floats) -> Results:
        """Return the population's mean by block kriging, with a covariance fitted by REML."""
        if self.n <= _SMALL_UP_TO:
            return SmallSampleKriging(frame, rows, y).mean(self.adjusted, self.level)
        size = len(frame.points)
        unobserved = np.delete(frame.points, rows, axis=0)
        process = fit_process(
            y, np.ones((self.n, 1)), frame.points[rows], Exponential(), globe=frame.globe
        )
        ones = np.ones(len(unobserved))
        predictor = KrigingPredictor(
            process, Exponential(), y, unobserved, ones[:, np.newaxis], ones
        )

        # The mean is the sample's part plus a weighted total over one domain of unobserved units.
        observed_part = y.sum() / size
        weights = ones / size
        domains = np.zeros(len(unobserved), dtype=np.intp)
        if not self.adjusted:
            predicted, variance = predictor.totals(weights, domains, 1)
            return normal_interval(predicted + observed_part, variance, self.level)
        predicted, variance, degrees = predictor.adjusted_totals(weights, domains, 1)
        skew = skew_of_prediction(
            predictor.standardized_residuals(), np.array([self.n]), np.array([self.n / size])
        )
        return adjusted_interval(predicted + observed_part, variance, degrees, skew, self.level)


def _skew(squares: float, cubes: float, c: float) -> Skew:
    """Return the skew of a mean from its sums of squared and cubed deviations.

    c is the finite population correction. `fpcore.design.skew` gives the formulas.
    """
    skewness = np.array([cubes / max(c * squares, LEAST_VARIANCE) ** 1.5])
    return Skew(np.clip(c * (2 * c - 1) * skewness, -1, 1), np.clip(c**2 * skewness, -1, 1))
