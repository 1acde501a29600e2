"""What a population needs from a model."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.predictive.distributions import ConditionalDraws, UnitDistributions

Draw = Callable[[int, np.random.Generator], Floats]  # gives (draws, units)


class Predictor(Protocol):
    """What a model knows about the rows of a nonsample."""

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        """The predicted weighted total of each of `size` domains, and its mean squared error."""

    def simulator(self, neighbors: int) -> Draw: ...

    def distributions(self) -> UnitDistributions:
        """Of one unit of each row, given the sample."""

    def residual_sd(self) -> Floats:
        """Each row's standard deviation about the trend."""

    def sample_distributions(self) -> UnitDistributions:
        """Of the observed units, as they would be predicted."""

    def conditional_draws(
        self, rows: Integers, batches: Sequence[int], rng: np.random.Generator
    ) -> ConditionalDraws:
        """For some of the rows, in batches of the sizes given."""
