"""The design by which a fit's observed units were sampled, or the one that is assumed for them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design import variance_methods
from fpcore.design.base import Members
from fpcore.design.skew import with_unbiased_variance
from fpcore.design.structure import Stage, Structure
from fpcore.design.totals import DomainTotals
from fpcore.errors import warn
from fpcore.tables.table import Table

# Weights are taken as relative if their sum misses the population's size by this factor, and by
# so many of its standard errors.
_MOST_SIZE_RATIO = 1.25
_MOST_ERRORS_IN_SIZE = 4


@dataclass(frozen=True, eq=False)
class MatchedDesign:
    """A design's estimator of totals, and the row of that design which each observed unit is."""

    totals: DomainTotals
    rows: Integers
    description: str  # where the weights come from, for `Estimate.method`
    is_assumed: bool = False  # whether the caller said nothing about the sampling
    scale: float = 1.0  # the factor that makes the design's weights count units

    @classmethod
    def of(cls, totals: DomainTotals, rows: Integers) -> "MatchedDesign":
        """Return a caller's design.

        The local variance is freed of its bias. That bias is offset by a smooth trend in a
        response, but a model's residuals have no such trend.
        """
        return cls(with_unbiased_variance(totals), rows, "the design's weights")

    @classmethod
    def of_probabilities(
        cls, sample: Table, probabilities: Floats, strata: Integers, is_assumed: bool
    ) -> "MatchedDesign":
        """Return a design of one stage, with Hájek's (1964) variance within each stratum."""
        rows = np.arange(len(sample))
        structure = Structure(
            table=sample,
            weights=1 / probabilities,
            is_weighted=True,
            strata=strata,
            stratum_names=pd.RangeIndex(strata.max() + 1),
            stages=[Stage(rows, strata, probabilities)],
            columns=[],
            is_finite=True,
        )
        totals = variance_methods.linearization(
            structure, lonely="adjust" if len(rows) > 1 else "certainty"
        )
        description = "equal probabilities" if is_assumed else "the given probabilities"
        return cls(totals, rows, description, is_assumed)

    def expanded_to(self, size: float) -> "MatchedDesign":
        """Return the design with weights that count the units of a population of this size.

        Weights that are only relative, or that measure an area, are scaled to sum to the size.
        """
        totals = self.totals
        weight_sum = float(totals.weights.sum())
        scaled = replace(self, scale=size / weight_sum)
        if not totals.structure.is_weighted and not totals.is_calibrated_to_size:
            return replace(scaled, description="equal probabilities in the design")
        if 1 / _MOST_SIZE_RATIO <= weight_sum / size <= _MOST_SIZE_RATIO:
            return self
        n = len(totals.weights)
        variance = totals.totals(np.ones((n, 1)), Members.whole_sample(n)).variances.item()
        if abs(weight_sum - size) <= _MOST_ERRORS_IN_SIZE * np.sqrt(variance):
            return self
        warn(
            f"The design's weights sum to {weight_sum:,.6g}, but the population has {size:,.0f} "
            "units. They are taken as relative, and scaled to that size. Check that the population "
            "lists all the units that the sample was drawn from, and no others."
        )
        return replace(scaled, description="the design's weights, scaled to the population")

    @cached_property
    def weights(self) -> Floats:
        """How many of the population's units each observed unit stands for."""
        return self.scale * self.totals.weights[self.rows]

    @cached_property
    def clusters(self) -> Integers | None:
        """Each observed unit's cluster, numbered from 0, or None if no two units share one.

        A cluster is the largest unit that was drawn at random. A certain unit is in none.
        """
        units = self.totals.random_units[self.rows]
        own_codes = -1 - np.arange(len(units))
        codes, distinct = pd.factorize(np.where(units < 0, own_codes, units))
        return None if len(distinct) == len(units) else codes

    @cached_property
    def weights_within_clusters(self) -> Floats:
        """How many units of its own cluster each observed unit stands for.

        If the design does not say, a unit stands for itself alone there.
        """
        structure = self.totals.structure
        units = self.totals.random_units
        cluster_probabilities = np.zeros(len(units))
        is_found = np.zeros(len(units), dtype=bool)
        for stage in structure.stages:
            fractions = np.zeros(len(stage.groups)) if stage.fractions is None else stage.fractions
            is_cluster = ~is_found & (fractions[stage.units] < 1)
            cluster_probabilities[is_cluster] = fractions[stage.units][is_cluster]
            is_found |= is_cluster
        return np.maximum(self.weights * cluster_probabilities[self.rows], 1)
