"""Time whole questions asked as a user asks them."""

from collections.abc import Callable
from functools import partial

import numpy as np

import fpcore as fp

from ..whole_questions import (
    LARGE,
    SMALL,
    STUDY_TRIALS,
    SURVEYS,
    THRESHOLDS,
    replicate_weights,
    strips,
)
from ..workloads import model
from .block_kriging import NUMPY_SUMS, numpy_sums
from .timing import HEADER, Job, Rows, best_times, cost_row, memory_row

_REPEATS = 20  # A job of a few milliseconds is timed so many times together.


def compare() -> Rows:
    """Time questions about large populations, beside NumPy's n × N covariance sums."""
    yield HEADER
    jobs = [make() for make in LARGE.values()]
    *times, numpy_seconds = best_times(*jobs, numpy_sums(10**6, 1000), rounds=3)
    for question, seconds in zip(LARGE, times, strict=True):
        yield cost_row(question, seconds, NUMPY_SUMS, numpy_seconds)
    for question in ("Mean", "Mean, N = 10,000,000"):
        yield memory_row(f"Peak memory: {question}", partial(_ask, question))


def _ask(question: str) -> None:
    LARGE[question]()()


def _repeat(job: Job, times: int) -> None:
    for _ in range(times):
        job()


def time_small() -> Rows:
    """Time the calls that a simulation makes, for 100 of 1,000 units."""
    yield "Work", "Time"
    for work, make in SMALL.items():
        is_study = work in ("`study`", "`compare`")
        job = make() if is_study else partial(_repeat, make(), _REPEATS)
        [seconds] = best_times(job)
        each = seconds / (STUDY_TRIALS if is_study else _REPEATS)
        yield f"A trial of {work}" if is_study else work, f"{1000 * each:.1f} ms"


def time_surveys() -> Rows:
    """Time estimates from a design of a million rows that is already in use."""
    yield "Work", "Time"
    weights = replicate_weights()
    jobs = {work: make() for work, make in SURVEYS.items()}
    jobs["One product of those replicates"] = partial(np.dot, weights, np.ones(weights.shape[1]))
    for work, seconds in zip(jobs, best_times(*jobs.values()), strict=True):
        yield work, f"{1000 * seconds:.1f} ms"


def compare_correction(units: int = 1_000_000, observed: int = 1000) -> Rows:
    """Time questions with a design's correction, beside the model's answer alone."""
    yield HEADER
    table = strips(units, observed)
    fit = model().fit(table)
    sample = table.iloc[:observed].assign(weight=units / observed)
    questions: dict[str, Callable[..., fp.Estimate]] = {
        "Mean": lambda frame, **options: frame.mean(**options),
        "Means of 10 domains": lambda frame, **options: frame.mean(by="strip", **options),
        "3 shares": lambda frame, **options: frame.cdf(THRESHOLDS, **options),
    }

    def corrected(ask: Callable[..., fp.Estimate]) -> fp.Estimate:
        return ask(fit.population(design=fp.Design(sample, weights="weight")))

    def by_model(ask: Callable[..., fp.Estimate]) -> fp.Estimate:
        return ask(fit.population(), method="model")

    for question, ask in questions.items():
        seconds, model_seconds = best_times(
            partial(corrected, ask), partial(by_model, ask), rounds=3
        )
        yield cost_row(f"{question}, with a design", seconds, "the model alone", model_seconds)
