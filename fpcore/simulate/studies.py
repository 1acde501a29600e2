"""Repeated-sampling studies of any samplers and estimators."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import InputError, check_choice, gathering_warnings
from fpcore.estimate import Estimate, check_level
from fpcore.intervals import INTERVALS, Interval
from fpcore.sampling import Sample
from fpcore.simulate.checkpoint import Record
from fpcore.simulate.results import Study, summarised
from fpcore.simulate.runner import Folder, Streams, attempt, joined, run
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table, matches


def study(
    population: Any,
    variable: str,
    samplers: Mapping[str, Callable[..., Any]],
    estimators: Mapping[str, Any],
    *,
    quantity: Literal["mean", "total"] = "mean",
    by: By = None,
    truth: Callable[[pd.DataFrame], Any] | None = None,
    trials: int = 1000,
    level: float = 0.95,
    interval: Interval = "standard",
    rng: Seed = None,
    executor: Any = None,
    workers: int | None = None,
    checkpoint: Folder = None,
) -> Study:
    """Tries each estimator on each sampler's samples, and compares it with the truth.

    The `population` is a table, or a function of `rng` that makes one for each trial. A sampler is
    called as sampler(frame, rng=...), and gives a `Sample` or positions in the frame.

    An estimator is "design", a model, or a function of (sample, frame), whose frame has `variable`
    for the sample only. That function may take `rng` too. It gives an `Estimate`, a number, a
    Series by domain, or (estimate, se, lower, upper). The target is the `quantity` in each domain
    of `by`, or else the number or Series that `truth` gives for the whole population.

    Results do not depend on `executor` or `workers`. With a `checkpoint` folder, the same call goes
    on from where it was stopped.
    """
    check_choice("quantity", quantity, ("mean", "total"))
    check_choice("interval", interval, INTERVALS)
    for role, named in (("samplers", samplers), ("estimators", estimators)):
        if (
            not isinstance(named, Mapping)
            or not named
            or not all(isinstance(k, str) for k in named)
        ):
            raise InputError(f"{role} must be a dict of one or more, by name.")
        for name, item in named.items():
            ours = hasattr(item, "fit") or (isinstance(item, str) and item == "design")
            if not callable(item) and not (role == "estimators" and ours):
                raise InputError(f"{name!r} among the {role} cannot be called: it is {item!r}.")
    if not callable(population):
        population = complete_frame(population, variable)
    options = {"by": by, "level": check_level(level), "interval": interval}
    settings = (population, variable, dict(samplers), dict(estimators), quantity, options, truth)
    trial = _Trial(*settings)
    # Finding a table's truth here makes a bad column fail once, and not in every trial.
    domains = 1 if callable(population) else len(trial.fixed_truth)
    size = len(samplers) * len(estimators) * domains
    records = run(trial, trials, rng, executor, workers, checkpoint, settings, size)
    found = summarised(records, ["sampler", "estimator", "domain"])
    if found.trials.domain.isna().all():
        return Study(found.summary.drop(columns="domain"), found.trials.drop(columns="domain"))
    return found


def true_values(table: Table, variable: str) -> Floats:
    table.refuse(
        table.column(variable).isna().to_numpy(),
        f"Column {variable!r} is missing",
        "A study needs every unit's true value: drop those rows first.",
    )
    return table.numbers(variable)


def complete_frame(population: object, variable: str) -> pd.DataFrame:
    table = Table.of(population, "the population")
    values, frame = true_values(table, variable), table.to_pandas()
    frame[matches(variable, table.names)[0]] = values
    return frame


@dataclass(frozen=True, eq=False)
class _Trial:
    population: Any
    variable: str
    samplers: dict[str, Callable[..., Any]]
    estimators: dict[str, Any]
    quantity: str
    options: dict[str, Any]
    truth: Callable[[pd.DataFrame], Any] | None

    def __call__(self, streams: Streams) -> list[Record]:
        made, failure, of_population = attempt(self._population, streams)
        frame, truths = made or (None, {None: np.nan})
        records = []
        for sampler, draw in self.samplers.items():
            drawn, problem, notes = (
                (None, failure, None)
                if failure
                else attempt(self._sample, draw, frame, streams(sampler))
            )
            for name, estimator in self.estimators.items():
                found: dict[Any, list[float]] = {}
                error, more = problem, None
                if drawn is not None:
                    found, error, more = attempt(
                        self._estimate, estimator, *drawn, streams(f"{sampler}\0{name}")
                    )
                warning = joined(of_population, notes, more)
                # By the design, the total of a domain without sampled units is zero.
                is_summed = isinstance(estimator, str) and self.quantity == "total" and not error
                is_summed = is_summed and not truths.keys().isdisjoint(found)
                for domain, truth in truths.items():
                    values = (found or {}).get(domain, [0.0 if is_summed else np.nan] * 4)
                    records.append([sampler, name, domain, truth, *values, error, warning])
        return records

    @cached_property
    def fixed_truth(self) -> dict[Any, float]:
        return self._truths(self.population)

    def _population(self, streams: Streams) -> tuple[pd.DataFrame, dict[Any, float]]:
        if not callable(self.population):
            return self.population, self.fixed_truth
        frame = complete_frame(generate(self.population, streams), self.variable)
        return frame, self._truths(frame)

    def _truths(self, frame: pd.DataFrame) -> dict[Any, float]:
        by, values = self.options["by"], frame[self._column(frame)]
        if self.truth is not None:
            found = self.truth(frame.copy())
        elif by is None:
            found = values.mean() if self.quantity == "mean" else values.sum()
        else:
            codes, index = labels.domains([Table.of(frame, "the population")], by)
            found = pd.Series(
                np.bincount(codes, values) / (np.bincount(codes) if self.quantity == "mean" else 1),
                index,
            )
        if isinstance(found, pd.Series):
            return dict(zip(map(_plain, found.index), map(float, found), strict=True))
        return {None: float(found)}

    def _sample(
        self, draw: Callable[..., Any], frame: pd.DataFrame, rng: np.random.Generator
    ) -> tuple[Any, pd.DataFrame]:
        sample = draw(frame.copy(), rng=rng)
        name, seen = self._column(frame), np.full(len(frame), np.nan)
        rows = _positions(sample, frame, name) if isinstance(sample, Sample) else np.asarray(sample)
        seen[rows] = frame[name].to_numpy()[rows]
        return sample, frame.assign(**{name: seen})

    def _column(self, frame: pd.DataFrame) -> str:
        return str(matches(self.variable, frame.columns)[0])

    def _estimate(
        self, estimator: Any, sample: Any, frame: pd.DataFrame, rng: np.random.Generator
    ) -> dict[Any, list[float]]:
        if isinstance(estimator, str):
            if not isinstance(sample, Sample):
                raise InputError("'design' needs a sampler that gives a Sample.")
            result = getattr(sample.design(), self.quantity)(self.variable, **self.options)
        elif hasattr(estimator, "fit"):
            population = _call(estimator.fit, rng, frame).population()
            # The frame has every unit, so a sample of them all is a census and needs no warning.
            is_census = frame[self._column(frame)].notna().all()
            with gathering_warnings() if is_census else nullcontext():
                result = getattr(population, self.quantity)(**self.options)
        else:
            result = _call(estimator, rng, sample, frame.copy())
        if isinstance(result, Estimate):
            rows = np.column_stack(
                [result.estimate, result.se, result.lower, result.upper]
            ).tolist()
            return dict(
                zip(
                    [None] if result.index is None else map(_plain, result.index), rows, strict=True
                )
            )
        if isinstance(result, pd.Series):
            return {
                _plain(label): [float(v), np.nan, np.nan, np.nan] for label, v in result.items()
            }
        estimate, se, lower, upper = (
            (result, np.nan, np.nan, np.nan) if isinstance(result, Real) else result
        )
        return {None: [float(estimate), float(se), float(lower), float(upper)]}


def _positions(sample: Sample, frame: pd.DataFrame, name: str) -> Integers:
    """In the whole frame, which the sampler may have filtered or sorted."""
    chosen = sample._frame.take(sample.rows)
    by_label = [frame.index.get_indexer(chosen.index())] if frame.index.is_unique else []
    for rows in (*by_label, sample.rows):
        if np.all((rows >= 0) & (rows < len(frame))) and (
            not chosen.has(name) or np.array_equal(chosen.numbers(name), frame[name].iloc[rows])
        ):
            return np.asarray(rows)
    raise InputError(
        "The sample's rows are not the frame's. A sampler must keep its index and values."
    )


def generate(population: Callable[..., Any], streams: Streams) -> Any:
    rng = streams("\0population")
    return population(rng=rng) if _takes_rng(population) else population(rng)


def _call(function: Callable[..., Any], rng: np.random.Generator, *arguments: Any) -> Any:
    return function(*arguments, rng=rng) if _takes_rng(function) else function(*arguments)


def _takes_rng(function: Callable[..., Any]) -> bool:
    return "rng" in signature(function).parameters


def _plain(label: Any) -> Any:
    """As a checkpoint will give it back."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and np.isnan(label):  # NaN would not equal itself as a key
        return str(pd.NA)
    if isinstance(label, tuple):
        return ", ".join(map(str, label))
    return label if isinstance(label, str | int | float) else str(label)
