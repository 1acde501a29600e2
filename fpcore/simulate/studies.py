"""Repeated-sampling studies of any samplers and estimators."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import pandas as pd

from fpcore._types import Seed
from fpcore.errors import InputError, check_choice
from fpcore.estimate import check_level
from fpcore.intervals import INTERVALS, Interval
from fpcore.simulate.docstrings import study_parameters
from fpcore.simulate.results import Study, summarised
from fpcore.simulate.runner import Folder, run_trials
from fpcore.simulate.study_trial import StudyTrial, complete_frame
from fpcore.tables.labels import By


@study_parameters
def study(
    population: object,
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
        The estimators, by name. Each is ``"design"``, a model, or a function of ``(sample, frame)``
        and perhaps `rng`, whose frame has `variable` for the sample only. A function gives an
        `Estimate`, a number, a Series by domain, or ``(estimate, se, lower, upper)``.
    quantity : {"mean", "total"}, default "mean"
        What to estimate.
    {by}
    truth : callable, optional
        A function of the whole population that gives the target, as a number or a Series by
        domain. By default the target is the `quantity`.
    trials : int, default 1000
        The number of trials. More trials extend fewer with the same seed.
    {level}
    interval : {"standard", "normal", "adjusted"}, default "standard"
        The kind of interval to ask of ``"design"`` and of models.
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
    check_choice("quantity", quantity, ("mean", "total"))
    check_choice("interval", interval, INTERVALS)
    _check_named("samplers", samplers, is_valid=callable)
    _check_named("estimators", estimators, is_valid=_is_estimator)
    if not callable(population):
        population = complete_frame(population, variable)
    options = {"by": by, "level": check_level(level), "interval": interval}
    trial = StudyTrial(
        population=population,
        variable=variable,
        samplers=dict(samplers),
        estimators=dict(estimators),
        quantity=quantity,
        options=options,
        truth=truth,
    )

    # Finding a table's truth here makes a bad column fail once, and not in every trial.
    domain_count = 1 if callable(population) else len(trial.fixed_truths)
    records = run_trials(
        trial,
        trials=trials,
        rng=rng,
        executor=executor,
        workers=workers,
        folder=checkpoint,
        settings=(population, variable, trial.samplers, trial.estimators, quantity, options, truth),
        records_per_trial=len(samplers) * len(estimators) * domain_count,
    )
    result = summarised(records, ["sampler", "estimator", "domain"])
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


def _is_estimator(item: object) -> bool:
    """Return whether this is a function, a model or the word "design"."""
    return callable(item) or hasattr(item, "fit") or (isinstance(item, str) and item == "design")
