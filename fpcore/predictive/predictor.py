"""What a population needs from a model: one interface, and some optional capabilities."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.estimate import Results
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions

# A function that simulates a number of populations, and returns an array of shape (draws, rows).
Draw = Callable[[int, np.random.Generator], Floats]


class Predictor(Protocol):
    """What a fitted model knows about the rows of a nonsample.

    A row may stand for several units that are alike. `weights` has one entry for each row, and
    `domains` gives each row's domain as a number below `size`.
    """

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """Return each domain's predicted weighted total, and its mean squared error."""

    def total_covariance(self, weights: Floats, domains: Integers, size: int) -> Floats:
        """Return the covariance of the errors of the domains' totals, of shape (size, size).

        Its diagonal holds the mean squared errors that `totals` gives.
        """

    def distributions(self) -> UnitDistributions:
        """Return the predictive distribution of one unit of each row, given the sample."""

    def sample_distributions(self) -> UnitDistributions:
        """Return each observed unit's distribution, as the model would have predicted it."""

    def left_out_distributions(self, clusters: Integers | None = None) -> UnitDistributions:
        """Return each observed unit's predictive distribution, given the other observations.

        The variance parameters are held at their estimates. `clusters` gives each observed unit a
        code from 0, and a unit is then predicted from the other clusters. Where those cannot
        estimate its mean, it is predicted from all other units, and failing that it has its own
        value and no spread.
        """

    def residual_sd(self) -> Floats:
        """Return each row's standard deviation about the model's trend."""

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """Draw the parameters and any field, and yield the distributions of `rows` given those.

        `batches` says how many draws each yielded item holds.
        """

    def simulator(self, neighbors: int) -> Draw:
        """Return a function that simulates all rows, given the sample."""


class AdjustedTotals(NamedTuple):
    """Predicted totals by domain, with errors that allow for estimated covariance parameters."""

    totals: Floats
    variances: Floats
    freedom: Floats  # the degrees of freedom of each variance


@runtime_checkable
class AdjustsTotals(Protocol):
    """A predictor that offers `interval="adjusted"`."""

    def adjusted_totals(self, weights: Floats, domains: Integers, size: int) -> AdjustedTotals:
        """Return each domain's total, with a variance that allows for the estimated parameters."""

    def standardized_residuals(self) -> Floats:
        """Return the sample's leave-one-out errors, each divided by its standard deviation."""


@runtime_checkable
class GivesIntervals(Protocol):
    """A predictor whose totals have intervals of their own, in place of normal ones."""

    def total_results(self, weights: Floats, domains: Integers, size: int, level: float) -> Results:
        """Return each domain's weighted total, its standard error and its limits."""


class HasPosterior(Predictor, GivesIntervals, Protocol):
    """A predictor that can draw totals from their joint posterior distribution."""

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return draws of the domains' weighted totals, of shape (count, size)."""


def assisting(predictor: Predictor) -> Predictor | None:
    """Return the predictor that a difference estimator needs in place of this one, if any.

    That estimator is unbiased only if the observed and the unobserved units are predicted by one
    rule. A model that allows for informative selection has a rule for each, so the selection would
    be corrected twice.
    """
    return getattr(predictor, "assisting", None)
