"""Time whole questions about a kriged population, asked as a user asks them."""

from collections.abc import Callable
from functools import partial

import fpcore as fp

from ..workloads import model, population
from .block_kriging import NUMPY_SUMS, numpy_sums
from .timing import HEADER, Rows, best_times, cost_row

# These are near the quartiles of the response, whose mean is 11 and standard deviation 1.26.
THRESHOLDS = [10, 11, 12]


def compare(units: int = 1_000_000, observed: int = 1000) -> Rows:
    """Time three questions with their default options, beside NumPy's n × N covariance sums.

    The fit is not timed. Each question starts from `fit.population()`, so it pays for setting up
    the population and reuses nothing from another question.
    """
    yield HEADER
    table = population(units, observed)
    # The domains are ten strips of equal width.
    table["strip"] = (10 * table.x).astype(int)
    fit = model().fit(table)
    questions = {
        "Mean and standard error": lambda: fit.population().mean(),
        "`units()`": lambda: fit.population().units(),
        "3 shares in 10 domains, with errors": lambda: fit.population().cdf(THRESHOLDS, by="strip"),
    }
    *times, numpy_seconds = best_times(*questions.values(), numpy_sums(units, observed), rounds=2)
    for question, seconds in zip(questions, times, strict=True):
        yield cost_row(f"{question}, N = {units:,}", seconds, NUMPY_SUMS, numpy_seconds)


def compare_correction(units: int = 1_000_000, observed: int = 1000) -> Rows:
    """Time questions with a design's correction, beside the model's answer alone."""
    yield HEADER
    table = population(units, observed)
    table["strip"] = (10 * table.x).astype(int)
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
