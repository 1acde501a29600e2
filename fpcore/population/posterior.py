"""A population under a posterior distribution, which can also give joint draws of a quantity."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Seed
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.estimate import Estimate
from fpcore.kernels.inputs import as_generator
from fpcore.population.answer import Answer
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.population import Population
from fpcore.population.quantities import Quantiles, Quantity, Shares, StandardDeviation
from fpcore.population.query import Query
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.predictor import HasPosterior
from fpcore.runtime.machine import require_memory
from fpcore.tables.labels import By

QuantityName: TypeAlias = Literal["total", "mean", "cdf", "quantile", "standard_deviation"]


@dataclass(frozen=True)
class Sum:
    """A total or a mean, as a quantity to draw."""

    as_means: bool


class PosteriorPopulation(Population):
    """A population under a Bayesian model.

    Its estimates are posterior means, with posterior standard deviations and central credible
    intervals.
    """

    @shared_parameters
    def draws(
        self,
        quantity: QuantityName = "mean",
        at: ArrayLike | None = None,
        *,
        by: By = None,
        weights: str | None = None,
        draws: int = 1000,
        rng: Seed = None,
    ) -> Floats:
        """Draw a quantity from its posterior distribution, jointly over the domains.

        Use the draws for ranks, differences and other functions of several domains.

        Parameters
        ----------
        quantity : {"mean", "total", "cdf", "quantile", "standard_deviation"}, default "mean"
            The quantity to draw.
        at : float or array_like, optional
            The thresholds of a cdf, or the shares of quantiles.
        {by}
        {unit_weights}
        draws : int, default 1000
            How many draws to make.
        {rng}

        Returns
        -------
        ndarray
            The draws, of shape (draws,) for one value. For several, the shape is (draws, k), in
            the order of that quantity's `Estimate.index`.
        """
        asked = _named_quantity(quantity, at)
        if isinstance(asked, Shares):
            self._evidence.scale.warn_of_thresholds(asked.at)
        count = check_integer("draws", draws, 1, 10**8)
        values = self._draws(asked, Query(by=by, weights=weights), count, as_generator(rng))
        return values[:, 0] if by is None and not np.ndim(at) else values  # type: ignore[arg-type]

    @abstractmethod
    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        """Return posterior draws, of shape (count, domains × k)."""


def _named_quantity(name: str, at: ArrayLike | None) -> Quantity | Sum:
    """Return the quantity of that name, and refuse `at` if it is missing or has no use."""
    check_choice("quantity", name, get_args(QuantityName))
    needs_values = name in ("cdf", "quantile")
    if needs_values and at is not None:
        return Shares.of(at) if name == "cdf" else Quantiles.of(at, "at")
    if needs_values or at is not None:
        raise InputError(f"The {name} {'needs' if needs_values else 'takes no'} at=.")
    return StandardDeviation() if name == "standard_deviation" else Sum(as_means=name == "mean")


class InMemoryPosterior(InMemoryPopulation, PosteriorPopulation):
    """A population in memory whose predictor has a posterior distribution."""

    _predictor: HasPosterior

    def _draws(
        self, quantity: Quantity | Sum, query: Query, count: int, rng: np.random.Generator
    ) -> Floats:
        units = self._weighted(query)
        require_memory(32 * count * units.size, f"Holding {count:,} draws", "Ask for fewer.")
        if isinstance(quantity, Sum):
            divisors = units.weight_sums if quantity.as_means else 1.0
            return self._total_draws(units, count, rng) / divisors
        estimator = self._chambers_dunstan(units, count, rng)
        return estimator.simulated_values(quantity).reshape(count, -1)

    def _total_draws(self, units: WeightedUnits, count: int, rng: np.random.Generator) -> Floats:
        """Return posterior draws of the domains' totals, of shape (count, domains)."""
        observed = units.sample.totals(self._response)
        return observed + self._predictor.total_draws(*units.nonsample, count, rng)

    def _labelled(
        self,
        answer: Answer,
        level: float,
        units: WeightedUnits,
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        """Label the results, and say which domains have an observed unit."""
        estimate = super()._labelled(answer, level, units, columns)
        return mark_sampled(estimate, units.index)


def mark_sampled(estimate: Estimate, index: "pd.Index[Any] | None") -> Estimate:
    """Say which of the domains in the `index` have an observed unit."""
    return estimate if index is None else replace(estimate, sampled=estimate.n > 0)
