"""What the sample itself says about a model's errors, and the choice of method that follows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, warn
from fpcore.population.checks import SampleChecks
from fpcore.population.contradictions import CORRECTION_ON_REQUEST, Advice
from fpcore.population.informative import is_informative
from fpcore.population.matched_design import MatchedDesign
from fpcore.population.query import Query
from fpcore.population.response_scale import ResponseScale
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import Predictor
from fpcore.predictive.response import Identity, Response
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.table import Table

# How a kind of model reads method="auto". A "checked" model is corrected by a design if there is
# one, a posterior or a small-area "model" never is, and a learner always needs the "difference".
DefaultMethod = Literal["checked", "model", "difference"]

# A function that returns each observed unit's stratum, and the number of units in each stratum.
StrataSizes = Callable[[], tuple[Integers, Floats]]


class Prediction(NamedTuple):
    """Predictions of the observed units, and how many unobserved units each one's error is for."""

    distributions: UnitDistributions
    factors: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleEvidence:
    """The observed units, the model's predictions of them, and how they were sampled.

    A population's questions share one, whether its other units are in memory or are streamed.
    """

    sample: Table  # the observed units, with the columns that define domains
    fitted: Table  # the same units, with the columns that the fit had
    formula: str
    observed: Floats  # their responses
    predictor: Predictor
    design: MatchedDesign | None
    strata_sizes: StrataSizes
    default_method: DefaultMethod
    response_model: Response = field(default_factory=Identity)  # that of a small-area model
    model_weights: Floats | None = None  # the survey weights, if the model itself allows for them

    def method_for_totals(self, query: Query) -> Query:
        """Return the query for totals or means, with the method that "auto" stands for."""
        if query.method == "auto":
            is_corrected = self.default_method == "difference" or self._has_design_by_default
            return replace(query, method="difference" if is_corrected else "model")
        self._require_errors_from_the_model(query)
        return query

    def method_for_distribution(self, query: Query) -> Query:
        """Return the query for shares, quantiles or a standard deviation, with a definite method.

        Without a design, "auto" keeps the model's estimate while the sample bears the model out.
        No test can tell a right model from a nearly right one, so the interval is safe either way.
        """
        if query.probabilities is not None and self.design is not None:
            raise InputError("The design gives the probabilities. Leave out probabilities=.")
        if query.method == "model":
            query = replace(query, method="chambers-dunstan")
        if query.method != "auto":
            self._require_errors_from_the_model(query)
            return query
        if query.probabilities is not None or self.default_method == "difference":
            return replace(query, method="difference")
        if self._has_design_by_default:
            return replace(query, method="difference")
        if self.default_method == "model":
            return replace(query, method="chambers-dunstan")
        is_supported = self.checks.supports_distribution(self._domains(query.by)[0], None)
        method: Any = "chambers-dunstan" if is_supported else "difference"
        return replace(query, method=method, is_chosen_by_checks=True)

    def warn_if_contradicted(self, query: Query, is_distribution: bool) -> None:
        """Give one warning if the sample contradicts an answer that rests on the model alone."""
        if query.method == "difference" or query.is_chosen_by_checks:
            return
        if self.default_method == "difference":
            return
        domains, index = self._domains(query.by)
        weights = None
        if self.design is not None and self.model_weights is None:
            weights = self.design.weights
        if is_distribution:
            message = self.checks.warning_for_distribution(domains, index, weights)
        else:
            message = self.checks.warning_for_totals(
                domains, index, weights, allows_for_skew=query.interval == "adjusted"
            )
        if message is not None and not self._is_expected_to_differ(domains):
            warn(message)

    def design_for(self, query: Query) -> MatchedDesign:
        """Return the caller's design, or else one from the query's or from equal probabilities."""
        if query.probabilities is None:
            return self._design
        table = self.sample if self.sample.has(query.probabilities) else self.fitted
        probabilities = table.probabilities(query.probabilities)
        strata, _ = self._strata_sizes
        return MatchedDesign.of_probabilities(self.sample, probabilities, strata, is_assumed=False)

    def left_out(self, design: MatchedDesign) -> UnitDistributions:
        """Return each observed unit's distribution, given the units outside its cluster."""
        return self._given_other_units if design.clusters is None else self._given_other_clusters

    def predictions(self, design: MatchedDesign) -> list[Prediction]:
        """Return the predictions whose errors correct the model's estimate.

        An observed unit of weight w stands for w − 1 unobserved ones. Those in its own cluster are
        predicted with that cluster's help, as it is when it alone is left out. The others are not.
        """
        if design.clusters is None:
            return [Prediction(self._given_other_units, design.weights - 1)]
        within = design.weights_within_clusters
        return [
            Prediction(self._given_other_clusters, design.weights - within),
            Prediction(self._given_other_units, within - 1),
        ]

    def errors(self, distributions: UnitDistributions) -> Floats:
        """Return each observed value minus its prediction, in the response's own units."""
        return self.observed - self.response_model.data_moments(*distributions.moments())[0]

    @cached_property
    def scale(self) -> ResponseScale:
        """What the formula's left side is, if it is more than a column."""
        return ResponseScale.of(self.formula, self.fitted, self.observed)

    @cached_property
    def checks(self) -> SampleChecks:
        """The tests of the model against the sample."""
        response = self.response_model.to_model(self.observed)
        is_on_request = self.default_method == "model"
        return SampleChecks(
            response,
            self.predictor,
            is_normal=self.response_model.is_normal,
            is_transformed=self.response_model.is_transformed,
            correction=CORRECTION_ON_REQUEST if is_on_request else Advice().correction,
        )

    @property
    def _has_design_by_default(self) -> bool:
        return self.design is not None and self.default_method == "checked"

    def _is_expected_to_differ(self, domains: Integers | None) -> bool:
        """Return whether the model allows for a selection that has left its mark on the sample.

        Such a model describes the population. The sample need not follow it, and cannot test it.
        """
        if self.model_weights is None:
            return False
        scores = self._given_other_units.scores(self.response_model.to_model(self.observed))
        return is_informative(scores, self.model_weights, domains)

    @cached_property
    def _given_other_units(self) -> UnitDistributions:
        return self.predictor.left_out_distributions()

    @cached_property
    def _given_other_clusters(self) -> UnitDistributions:
        return self.predictor.left_out_distributions(self._design.clusters)

    @cached_property
    def _strata_sizes(self) -> tuple[Integers, Floats]:
        return self.strata_sizes()

    @cached_property
    def _design(self) -> MatchedDesign:
        """The caller's design, or else simple random sampling within the model's strata."""
        strata, sizes = self._strata_sizes
        if self.design is not None:
            return self.design.expanded_to(float(sizes.sum()))
        fractions = np.bincount(strata, minlength=len(sizes)) / np.maximum(sizes, 1)
        return MatchedDesign.of_probabilities(
            self.sample, fractions[strata], strata, is_assumed=True
        )

    def _domains(self, by: By) -> "tuple[Integers | None, pd.Index[Any] | None]":
        """Return each observed unit's domain, and the labels of the domains that have one."""
        return (None, None) if by is None else labels.strata(self.sample, by)

    def _require_errors_from_the_model(self, query: Query) -> None:
        """Refuse a learner's own answer, unless it is asked for without errors."""
        if self.default_method == "difference" and query.method != "difference" and query.draws:
            raise InputError(
                f"A learner has no errors of its own, so method={query.method!r} would hide its "
                "bias. Leave out method=, for the difference estimator."
            )
