"""A population under a posterior, whose intervals are credible ones and which has draws."""

from dataclasses import replace
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.estimate import Estimate
from fpcore.kernels.inputs import as_generator
from fpcore.population.population import Population
from fpcore.population.quantities import Quantiles, Quantity, Shares, StandardDeviation
from fpcore.predictive.predictor import Predictor
from fpcore.runtime.machine import require_memory
from fpcore.tables import labels
from fpcore.tables.labels import By

Name = Literal["total", "mean", "cdf", "quantile", "standard_deviation"]


class PosteriorPredictor(Predictor, Protocol):
    def summaries(
        self, weights: Floats, domains: Integers, size: int, level: float
    ) -> list[Floats]:
        """The mean, sd and limits of each domain's weighted total."""

    def total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        """(count, size)"""


class PosteriorPopulation(Population):
    """Estimates are posterior means, with standard deviations and central credible intervals."""

    _predictor: PosteriorPredictor

    def draws(
        self,
        quantity: Name = "mean",
        at: ArrayLike | None = None,
        *,
        by: By = None,
        weights: str | None = None,
        draws: int = 1000,
        rng: Seed = None,
    ) -> Floats:
        """Joint posterior draws of a quantity. `at` holds a cdf's values or a quantile's shares.

        The shape is (draws,), or (draws, k) in the order of that quantity's `Estimate.index`.
        """
        check_choice("quantity", quantity, Name.__args__)  # type: ignore[attr-defined]
        if (at is None) == (quantity in ("cdf", "quantile")):
            raise InputError(f"The {quantity} {'needs' if at is None else 'takes no'} at=.")
        count, generator = check_integer("draws", draws, 1, 10**8), as_generator(rng)
        domains, index = self._domains(by)
        size = 1 if index is None else len(index)
        require_memory(32 * count * size, f"Holding {count:,} draws", "Ask for fewer.")
        if quantity in ("total", "mean"):
            sizes: Floats = np.ones(size)
            values = self._weights(weights)
            if quantity == "mean":
                values, sizes = self._masses(weights, domains, index)
            out: Floats = self._total_draws(values, domains, size, count, generator) / sizes
        else:
            asked: Quantity = StandardDeviation()
            if at is not None:
                asked = (Shares if quantity == "cdf" else Quantiles)(labels.several("at", at)[0])
            inquiry = self._inquiry(weights, domains, index, count, generator)
            out = inquiry.truths(asked).reshape(count, -1)
        return np.asarray(out[:, 0] if index is None and not np.ndim(at) else out)  # type: ignore[arg-type]

    def _linear(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None", level: float
    ) -> list[Floats]:
        seen, unseen = self._observed(weights, domains, 1 if index is None else len(index))
        mean, sd, lower, upper = self._predictor.summaries(*unseen, level)
        return [seen + mean, sd, seen + lower, seen + upper]

    def _total_draws(
        self, weights: Floats, domains: Integers, size: int, count: int, rng: np.random.Generator
    ) -> Floats:
        seen, unseen = self._observed(weights, domains, size)
        return seen + self._predictor.total_draws(*unseen, count, rng)

    def _result(
        self,
        parts: list[Floats],
        method: str,
        level: float,
        domains: Integers,
        index: "pd.Index[Any] | None",
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        result = super()._result(parts, method, level, domains, index, columns)
        if index is None:
            return result
        sampled = np.bincount(self._split(domains)[0], minlength=len(index)) > 0
        return replace(result, sampled=np.repeat(sampled, 1 if columns is None else len(columns)))
