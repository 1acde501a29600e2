"""Repeated-sampling studies of any samplers and estimators."""

from collections.abc import Callable, Mapping
from typing import Any, get_args

import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Seed
from fpcore.errors import InputError, check_choice
from fpcore.estimate import check_level
from fpcore.intervals import INTERVALS, Interval
from fpcore.population.query import TotalMethod
from fpcore.simulate.docstrings import study_parameters
from fpcore.simulate.estimator import Estimator
from fpcore.simulate.results import Study, summarised
from fpcore.simulate.runner import Folder, run_trials
from fpcore.simulate.study_trial import StudyTrial, complete_frame
from fpcore.simulate.targets import Quantity, checked_at
from fpcore.tables.labels import By


@study_parameters
def study(
    population: object,
    variable: str,
    samplers: Mapping[str, Callable[..., Any]],
    estimators: Mapping[str, Any],
    *,
    quantity: Quantity = "mean",
    at: ArrayLike | None = None,
    by: By = None,
    truth: Callable[[pd.DataFrame], Any] | None = None,
    trials: int = 1000,
    level: float = 0.95,
    interval: Interval = "standard",
    rng: Seed = None,
    executor: object = None,
    workers: int | None = None,
    checkpoint: Folder = None,
) -> Study:
    """Sample a known population again and again, and score each estimator against the truth.

    Parameters
    ----------
    {population}
    samplers : mapping of str to callable
        The samplers, by name. Each is called as ``sampler(frame, rng=...)``, and gives a `Sample`
        or positions in the frame.
    estimators : mapping
        The estimators, by name. Each is ``"design"``, a model, an `Estimator`, or a function of
        ``(sample, frame)`` and perhaps `rng`, whose frame has `variable` for the sample only. A
        function gives an `Estimate`, a number, a Series by domain, or
        ``(estimate, se, lower, upper)``.
    quantity : str, default "mean"
        What to estimate: ``"mean"``, ``"total"``, ``"cdf"``, ``"exceedance"``, ``"quantile"`` or
        ``"standard_deviation"``.
    at : float or sequence of float, optional
        The thresholds of a CDF or an exceedance, or the shares of a quantile. A sequence gives the
        results a column `at`, and is the last level of the index of any Series.
    {by}
    truth : callable, optional
        A function of the whole population that gives the target, as a number or a Series by
        domain. By default the target is the `quantity`.
    trials : int, default 1000
        The number of trials. More trials extend fewer with the same seed.
    {level}
    interval : {"standard", "normal", "adjusted"}, default "standard"
        The kind of interval to ask of ``"design"`` and of models, for a mean or a total.
    {rng}
    {executor}
    {workers}
    {checkpoint}

    Returns
    -------
    Study
        The results of each sampler with each estimator. A trial that fails is kept with its error.

    Examples
    --------
    >>> import fpcore as fp
    >>> from functools import partial
    >>> units = fp.simulate.dumelle_population(size=100, rng=1)
    >>> samplers = {"SRS": partial(fp.sampling.simple_random, n=20)}
    >>> study = fp.simulate.study(units, "value", samplers, {"DB": "design"}, trials=5, rng=1)
    >>> study.summary[["sampler", "estimator", "trials", "failed"]]
      sampler estimator  trials  failed
    0     SRS        DB       5       0
    """
    points = checked_at(quantity, at)
    check_choice("interval", interval, INTERVALS)
    _check_named("samplers", samplers, is_valid=callable)
    _check_named("estimators", estimators, is_valid=_is_estimator)
    _check_suited(quantity, interval, estimators)
    if not callable(population):
        population = complete_frame(population, variable)
    options = {"by": by, "level": check_level(level), "interval": interval}
    trial = StudyTrial(
        population=population,
        variable=variable,
        samplers=dict(samplers),
        estimators=dict(estimators),
        quantity=quantity,
        at=points,
        options=options,
        truth=truth,
    )

    # The order and the number of the settings are part of a checkpoint's format.
    settings = population, variable, trial.samplers, trial.estimators, quantity, options, truth

    # Finding a table's truth here makes a bad column fail once, and not in every trial.
    domain_count = 1 if callable(population) else len(trial.fixed_population.truths)
    records = run_trials(
        trial,
        trials=trials,
        rng=rng,
        executor=executor,
        workers=workers,
        folder=checkpoint,
        settings=settings if points is None else (*settings, points),
        records_per_trial=len(samplers) * len(estimators) * domain_count,
    )
    keys = ["sampler", "estimator", "domain"]
    result = summarised(records, [*keys, "at"] if trial.has_at_column else keys)
    if result.trials.domain.isna().all():
        return Study(result.summary.drop(columns="domain"), result.trials.drop(columns="domain"))
    return result


def _check_named(role: str, named: object, is_valid: Callable[[Any], bool]) -> None:
    """Refuse samplers or estimators that are not a mapping from names to valid ones."""
    if not isinstance(named, Mapping) or not named or not all(isinstance(k, str) for k in named):
        raise InputError(f"{role} must be a dict of one or more, by name.")
    for name, item in named.items():
        if not is_valid(item):
            raise InputError(f"{name!r} among the {role} cannot be called: it is {item!r}.")


def _check_suited(quantity: str, interval: Interval, estimators: Mapping[str, Any]) -> None:
    """Refuse settings that the quantity cannot use, which would fail in every trial."""
    if quantity not in ("mean", "total"):
        if interval != "standard":
            raise InputError("interval= is for a mean or a total.")
        return
    for name, item in estimators.items():
        if isinstance(item, Estimator):
            subject = f"For a {quantity}, the method of {name!r}"
            check_choice(subject, item.method, get_args(TotalMethod))


def _is_estimator(item: object) -> bool:
    """Return whether this is a function, a model, an `Estimator` or the word "design"."""
    if isinstance(item, Estimator):
        return True
    return callable(item) or hasattr(item, "fit") or (isinstance(item, str) and item == "design")
