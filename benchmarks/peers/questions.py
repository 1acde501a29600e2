"""Time whole questions about a kriged population, asked as a user asks them."""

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
