"""One trial of a study: a population, a sample from each sampler, and each estimate from those."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from inspect import signature
from numbers import Real
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design import Design
from fpcore.errors import InputError, gathering_warnings
from fpcore.estimate import Estimate, Results
from fpcore.sampling import Sample
from fpcore.simulate.estimator import Estimator
from fpcore.simulate.identity import is_ours
from fpcore.simulate.records import NO_RESULTS, Attempt, Record, attempt, joined
from fpcore.simulate.runner import RandomStreams
from fpcore.simulate.targets import Target, json_label, targets_of, true_value
from fpcore.tables import labels
from fpcore.tables.table import Table, matches

# The estimate, the standard error and the limits of each target.
ByTarget = dict[Target, Sequence[float]]


class _KnownPopulation(NamedTuple):
    """A population with every value known, and the true target in each of its domains."""

    frame: Table
    truths: dict[Target, float]


class _Observed(NamedTuple):
    """What an estimator is given."""

    sample: Any  # a `Sample`, or positions in the frame
    frame: Table  # The variable is missing outside the sample.


@dataclass(frozen=True, eq=False)
class StudyTrial:
    """The settings of `study`. Calling it runs one trial."""

    population: Any
    variable: str
    samplers: dict[str, Callable[..., Any]]
    estimators: dict[str, Any]
    quantity: str
    at: float | list[float] | None  # its thresholds or shares
    options: dict[str, Any]  # the arguments by, level and interval of the quantity
    truth: Callable[[pd.DataFrame], Any] | None

    def __call__(self, streams: RandomStreams) -> list[Record]:
        """Return a record for each sampler, estimator and domain. Later steps inherit an error."""
        population = attempt(self._population, streams)
        truths = {Target(): np.nan} if population.result is None else population.result.truths
        records = []
        for sampler_name, sampler in self.samplers.items():
            observed: Attempt[_Observed] = Attempt(None, population.error)
            if population.result is not None:
                frame = population.result.frame
                observed = attempt(self._observe, sampler, frame, streams(sampler_name))

            for name, estimator in self.estimators.items():
                estimated: Attempt[ByTarget] = Attempt(None, observed.error)
                if observed.result is not None:
                    rng = streams(f"{sampler_name}\0{name}")
                    estimated = attempt(self._estimate, estimator, observed.result, rng)
                warning = joined(population.warning, observed.warning, estimated.warning)
                by_target = estimated.result or {}

                # By the design, the total of a domain without sampled units is zero.
                is_design_total = isinstance(estimator, str) and self.quantity == "total"
                if_absent: Sequence[float] = NO_RESULTS
                if is_design_total and not truths.keys().isdisjoint(by_target):
                    if_absent = (0.0, 0.0, 0.0, 0.0)
                for target, truth in truths.items():
                    values = by_target.get(target, if_absent)
                    keys = [sampler_name, name, *(target if self.has_at_column else target[:1])]
                    records.append([*keys, truth, *values, estimated.error, warning])
        return records

    @property
    def has_at_column(self) -> bool:
        """Whether results are labelled by their threshold or share, as well as by their domain."""
        return isinstance(self.at, list)

    @cached_property
    def fixed_population(self) -> _KnownPopulation:
        """The population that all trials share."""
        return self._known(self.population)

    def _population(self, streams: RandomStreams) -> _KnownPopulation:
        """Return the shared population, or make this trial's own."""
        if not callable(self.population):
            return self.fixed_population
        return self._known(complete_frame(generate(self.population, streams), self.variable))

    def _known(self, frame: pd.DataFrame) -> _KnownPopulation:
        """Return a complete frame with its truths."""
        truths = self._truths(frame)
        if not frame.index.is_unique and any(map(_uses_design, self.estimators.values())):
            frame = frame.reset_index(drop=True)  # A design and a fit are matched by their labels.
        return _KnownPopulation(Table.of(frame, "the frame"), truths)

    def _truths(self, frame: pd.DataFrame) -> dict[Target, float]:
        """Return the true target of each domain, by its label."""
        by = self.options["by"]
        values = frame[self._column(frame)]
        if self.truth is not None:
            truth = self.truth(frame.copy())
        elif self.quantity not in ("mean", "total"):
            return self._distribution_truths(frame)
        elif by is None:
            truth = values.mean() if self.quantity == "mean" else values.sum()
        else:
            codes, index = labels.domains([Table.of(frame, "the population")], by)
            divisors = np.bincount(codes) if self.quantity == "mean" else 1
            truth = pd.Series(np.bincount(codes, values) / divisors, index)
        if isinstance(truth, pd.Series):
            targets = targets_of(truth.index, self.has_at_column)
            return dict(zip(targets, map(float, truth), strict=True))
        if self.has_at_column:
            raise InputError("With a sequence at=, truth must give a Series that is indexed by it.")
        return {Target(): float(truth)}

    def _distribution_truths(self, frame: pd.DataFrame) -> dict[Target, float]:
        """Return each domain's true shares, quantiles or standard deviation."""
        by = self.options["by"]
        codes, index = labels.strata(Table.of(frame, "the population"), by)
        values = frame[self._column(frame)].to_numpy()
        truths = {}
        for code, label in enumerate(index):
            domain = None if by is None else json_label(label)
            own = values[codes == code]
            for at in self.at if isinstance(self.at, list) else [self.at]:
                target = Target(domain, at if self.has_at_column else None)
                truths[target] = true_value(self.quantity, own, at)
        return truths

    def _observe(
        self, sampler: Callable[..., Any], frame: Table, rng: np.random.Generator
    ) -> _Observed:
        """Draw a sample, and hide the variable in all other units."""
        sample = sampler(frame if _reads_tables(sampler) else _own_copy(frame), rng=rng)
        if isinstance(sample, Sample):
            rows = _positions(sample, frame, self.variable)
        else:
            rows = np.asarray(sample)
        observed = np.full(len(frame), np.nan)
        observed[rows] = frame.numbers(self.variable)[rows]
        return _Observed(sample, frame.with_numbers(self.variable, observed, "the table"))

    def _column(self, frame: pd.DataFrame) -> str:
        """Return the variable's name as the frame spells it."""
        return str(matches(self.variable, frame.columns)[0])

    def _estimate(self, estimator: Any, observed: _Observed, rng: np.random.Generator) -> ByTarget:
        """Apply an estimator, which is "design", a model, an `Estimator` or a function."""
        sample, frame = observed
        if isinstance(estimator, str):
            result = self._ask(_design_of(sample, "'design'"), self.variable)
        elif isinstance(estimator, Estimator):
            result = self._by_model(estimator, observed, rng)
        elif hasattr(estimator, "fit"):
            result = self._by_model(Estimator(estimator), observed, rng)
        else:
            result = _call(estimator, rng, sample, _own_copy(frame))
        return _by_target(result, self.has_at_column)

    def _by_model(self, estimator: Estimator, observed: _Observed, rng: np.random.Generator) -> Any:
        """Fit the model to the sample, and ask its population for the quantity."""
        sample, frame = observed
        joined_to = {"design": _design_of(sample, "design=True")} if estimator.design else {}
        fit = estimator.model.fit
        table = frame if _reads_tables(fit) else _own_copy(frame)
        population = _call(fit, rng, table).population(**joined_to)
        settings: dict[str, Any] = {}
        if estimator.method != "auto":
            settings["method"] = estimator.method
        if self.quantity not in ("mean", "total"):
            settings["rng"] = rng
            if estimator.draws is not None:
                settings["draws"] = estimator.draws
        # The frame has every unit, so a sample of them all is a census and needs no warning.
        is_census = not frame.is_missing(self.variable).any()
        with gathering_warnings() if is_census else nullcontext():
            return self._ask(population, **settings)

    def _ask(self, source: Any, *variable: str, **settings: Any) -> Any:
        """Return a design's or a population's estimate of the quantity."""
        options = self.options | settings
        if self.quantity not in ("mean", "total"):
            del options["interval"]
        at = [] if self.at is None else [self.at]
        return getattr(source, self.quantity)(*variable, *at, **options)


def _reads_tables(function: Any) -> bool:
    """Return whether a sampler or a `fit` is fpcore's own, and so can share the study's `Table`."""
    if isinstance(function, partial):
        return not function.args and _reads_tables(function.func)
    if isinstance(function, MethodType):
        return is_ours(type(function.__self__))
    # A user's wrapper may have taken a sampler's `__module__`, but it has its own globals.
    module = function.__globals__.get("__name__") if isinstance(function, FunctionType) else None
    return str(module).startswith("fpcore.sampling.")


def _own_copy(frame: Table) -> pd.DataFrame:
    """Return the frame as a pandas table that a user's function is free to change."""
    copy: pd.DataFrame = frame.native.copy()
    return copy


def _uses_design(estimator: object) -> bool:
    return isinstance(estimator, Estimator) and estimator.design


def _design_of(sample: Any, user: str) -> Design:
    """Return the design of a sample. `user` says, for a message, what needs it."""
    if not isinstance(sample, Sample):
        raise InputError(f"{user} needs a sampler that gives a Sample.")
    return sample.design()


def true_values(table: Table, variable: str) -> Floats:
    """Return the variable's value in every unit of a population."""
    table.refuse(
        table.is_missing(variable),
        f"Column {variable!r} is missing",
        "A study needs every unit's true value: drop those rows first.",
    )
    return table.numbers(variable)


def complete_frame(population: object, variable: str) -> pd.DataFrame:
    """Return a population as a pandas table, in which the variable is a number for every unit."""
    table = Table.of(population, "the population")
    values = true_values(table, variable)
    frame = table.to_pandas()
    frame[matches(variable, table.names)[0]] = values
    return frame


def generate(population: Callable[..., Any], streams: RandomStreams) -> Any:
    """Return the population that a user's function makes for one trial."""
    rng = streams("\0population")  # The null character sets this apart from samplers' names.
    return population(rng=rng) if _takes_rng(population) else population(rng)


def _by_target(result: Any, has_at: bool) -> ByTarget:
    """Return the numbers in any of the forms of result that an estimator may give."""
    if isinstance(result, Estimate):
        rows = np.column_stack(Results.of(result)).tolist()
        return dict(zip(targets_of(result.index, has_at), rows, strict=True))
    if isinstance(result, pd.Series):
        alone = map(_estimate_alone, result)
        return dict(zip(targets_of(result.index, has_at), alone, strict=True))
    if isinstance(result, Real):
        return {Target(): _estimate_alone(result)}
    estimate, se, lower, upper = result
    return {Target(): [float(estimate), float(se), float(lower), float(upper)]}


def _estimate_alone(value: Any) -> list[float]:
    """Return the numbers of an estimate that has no standard error or interval."""
    return [float(value), np.nan, np.nan, np.nan]


def _positions(sample: Sample, frame: Table, name: str) -> Integers:
    """Return a sample's positions in the frame, which the sampler may have filtered or sorted.

    The rows are matched by their index labels, or else by position. A match must reproduce the
    sample's values of the column `name`.
    """
    chosen = sample._frame.take(sample.rows)
    if chosen.source is frame.source:
        return chosen.rows
    candidates = [sample.rows]
    if frame.native.index.is_unique:
        candidates.insert(0, frame.native.index.get_indexer(chosen.index()))
    for rows in candidates:
        if not np.all((rows >= 0) & (rows < len(frame))):
            continue
        if not chosen.has(name) or np.array_equal(chosen.numbers(name), frame.numbers(name)[rows]):
            return np.asarray(rows)
    raise InputError(
        "The sample's rows are not the frame's. A sampler must keep its index and values."
    )


def _call(function: Callable[..., Any], rng: np.random.Generator, *arguments: Any) -> Any:
    """Call a function, and give it the generator if it takes one."""
    return function(*arguments, rng=rng) if _takes_rng(function) else function(*arguments)


def _takes_rng(function: Callable[..., Any]) -> bool:
    """Return whether a function has the parameter `rng`. It is slow to look, so models remember."""
    if isinstance(function, MethodType) and _reads_tables(function):
        return _method_takes_rng(function.__func__)
    return "rng" in signature(function).parameters


@cache
def _method_takes_rng(method: Callable[..., Any]) -> bool:
    return "rng" in signature(method).parameters
