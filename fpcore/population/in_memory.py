"""A population whose units are all listed in tables in memory."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import FileName, Floats, Seed
from fpcore.estimate import Estimate, Results
from fpcore.intervals import normal_interval
from fpcore.population.all_rows import AllRows
from fpcore.population.answer import Answer
from fpcore.population.chambers_dunstan import ChambersDunstan
from fpcore.population.difference_totals import difference_totals
from fpcore.population.distributions import DistributionQuestion
from fpcore.population.evidence import SampleEvidence
from fpcore.population.parquet_output import parquet_folder, write_predictions
from fpcore.population.population import Population
from fpcore.population.quantities import Quantity
from fpcore.population.query import Query
from fpcore.population.sample_only import mark_sample_only
from fpcore.population.totals import adjusted_totals, standard_totals
from fpcore.population.units import Units
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.draws import deliver
from fpcore.predictive.predictor import Draw, Predictor, assisting


class InMemoryPopulation(Population):
    """The listed units, the observed `response`, and a `predictor` of the unobserved rows.

    `method_label` returns the model's name for `Estimate.method`, given the number of domains.
    """

    def __init__(
        self,
        units: Units,
        response: Floats,
        predictor: Predictor,
        method_label: Callable[[int], str],
        evidence: SampleEvidence,
    ) -> None:
        self._units = units
        self._response = response
        self._predictor = predictor
        self._method_label = method_label
        self._evidence = evidence

    @property
    def size(self) -> int:
        """The number of units, observed or not."""
        return len(self._response) + round(float(self._units.counts.sum()))

    def __repr__(self) -> str:
        return f"<Population of {self.size:,} units, {len(self._response):,} of them observed>"

    @cached_property
    def _assisted(self) -> Population:
        predictor = assisting(self._predictor)
        if predictor is None:
            return self
        return self._under(predictor, replace(self._evidence, predictor=predictor))

    def _under(self, predictor: Any, evidence: SampleEvidence) -> Population:
        """Return the same units under another predictor."""
        return type(self)(self._units, self._response, predictor, self._method_label, evidence)

    def _totals(self, query: Query, as_means: bool) -> Estimate:
        """Add the observed units' sum to the others' predicted sum, and perhaps correct it."""
        units = self._weighted(query)
        divisors = units.weight_sums if as_means else 1.0
        answer = self._model_totals(units, query)
        if query.method == "difference":
            answer = difference_totals(
                answer,
                self._evidence,
                query,
                sample=units.sample,
                unobserved_mass=units.unobserved_mass,
                index=units.index,
            )
        return self._labelled(answer.divided(divisors), query.level, units)

    def _model_totals(self, units: WeightedUnits, query: Query) -> Answer:
        """Return the model's own total in each domain."""
        if query.method == "difference":
            # The label for 0 domains is the model's plain name, without any note on its errors.
            return Answer(self._standard_totals(units, query.level), self._method_label(0))
        label = self._method_label(units.size)
        if query.interval == "adjusted":
            answer = self._adjusted_totals(units, query.level, label + ", adjusted")
        else:
            results = self._standard_totals(units, query.level)
            answer = Answer(results, label, self._degrees_of_freedom)
        if query.interval == "normal":
            results = normal_interval(answer.results.estimate, answer.results.se**2, query.level)
            answer = Answer(results, label)
        if query.joint:
            return replace(answer, covariance=self._total_covariance(units))
        return answer

    @property
    def _degrees_of_freedom(self) -> float:
        """Those of the model's standard intervals, which are infinite for normal ones."""
        return np.inf

    def _total_covariance(self, units: WeightedUnits) -> Floats:
        """Return the covariance matrix of the errors of the model's totals."""
        return self._predictor.total_covariance(*units.nonsample)

    def _standard_totals(self, units: WeightedUnits, level: float) -> Results:
        return standard_totals(self._predictor, self._response, units, level)

    def _adjusted_totals(self, units: WeightedUnits, level: float, label: str) -> Answer:
        return adjusted_totals(self._predictor, self._response, units, level, label)

    def _distribution(
        self, quantity: Quantity, query: Query, all_rows: AllRows | None = None
    ) -> Estimate:
        """Estimate a quantity from the observed values and the others' predictive distributions.

        The model's predictor gives those distributions, and `ChambersDunstan` sums them by domain.
        After kriging, the predictor is the `KrigingPredictor` of models/kriging_predictor.py.
        `all_rows` is the stream of which these units are a subsample, if they are.
        """
        units = self._weighted(query)
        question = DistributionQuestion(
            quantity=quantity,
            query=query,
            units=units,
            response=self._response,
            predictor=self._predictor,
            distributions=self._distributions,
            estimator=self._chambers_dunstan(units, query.draws, query.generator()),
            evidence=self._evidence,
            # The label for 0 domains is the model's plain name, without any note on its errors.
            model_name=self._method_label(0),
            all_rows=all_rows,
        )
        return self._labelled(question.answer(), query.level, units, quantity.labels)

    def _chambers_dunstan(
        self, units: WeightedUnits, draws: int, rng: np.random.Generator
    ) -> ChambersDunstan:
        """Return the estimator of distributions for one weighting of the units."""
        return ChambersDunstan(
            predictor=self._predictor,
            distributions=self._distributions,
            response=self._response,
            units=units,
            observations_per_domain=self._observations_per_domain(units.size),
            draws=draws,
            rng=rng,
        )

    def _observations_per_domain(self, domains: int) -> int:
        """Return how many observations inform one domain. In a global model, all of them do."""
        return len(self._response)

    @cached_property
    def _distributions(self) -> UnitDistributions:
        """The predictive distribution of each unobserved row, which all questions share."""
        distributions = self._predictor.distributions()
        first = self._response[0]
        if not distributions.sd.any() and np.all(self._response == first):
            # Rounding must not move a constant's predictions to the other side of a threshold.
            distributions.mean[np.isclose(distributions.mean, first, rtol=1e-12, atol=0)] = first
        return distributions

    def _unit_table(self, above: float | None) -> pd.DataFrame:
        """Return each row's value or prediction, in the population's own order."""
        n = len(self._response)
        mean, sd = self._distributions.moments()
        columns: dict[str, Any] = {
            "mean": np.append(self._response, mean),
            "sd": np.append(np.zeros(n), sd),
            "observed": np.arange(n + len(mean)) < n,
        }
        if above is not None:
            probabilities = self._distributions.exceedance(above)
            columns["exceedance"] = np.append(self._response > above, probabilities)
        index = self._units.sample.index().append(self._units.nonsample.index())
        return pd.DataFrame(columns, index).iloc[np.argsort(self._units.positions)]

    def _write_parquet(self, folder: FileName, keep: list[str], above: float | None) -> None:
        with parquet_folder(folder, keep) as draft:
            table = self._unit_table(above)
            unobserved = table[~table.observed].drop(columns="observed")
            predictions = {str(name): unobserved[name].to_numpy() for name in unobserved}
            write_predictions(draft, "000000-0000", self._units.nonsample, keep, predictions)

    def _simulate(
        self, draws: int | None, batch: int | None, neighbors: int, rng: Seed
    ) -> Floats | Iterator[Floats]:
        """Draw the unobserved rows from the model, and put the observed values among them."""
        observed, unobserved = np.split(self._units.positions, [len(self._response)])
        rows = len(self._units.positions)

        def prepare() -> Draw:
            simulate_unobserved = self._predictor.simulator(neighbors)

            def draw(count: int, generator: np.random.Generator) -> Floats:
                values = np.empty((count, rows))
                values[:, observed] = self._response
                values[:, unobserved] = simulate_unobserved(count, generator)
                return values

            return draw

        return deliver(prepare, rows, draws, batch, rng)

    def _weighted(self, query: Query) -> WeightedUnits:
        """Return the rows with the weights and the domains that the query asks for."""
        return WeightedUnits.of(self._units, query.by, query.weights)

    def _labelled(
        self,
        answer: Answer,
        level: float,
        units: WeightedUnits,
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        """Label an answer by domain, and mark the domains that have no unobserved unit."""
        estimate = answer.labelled(level, units.sample, units.index, columns)
        source = self._units.source
        if source in ("frame", "subset"):  # A frame declares a census, and a stream marks its own.
            return estimate
        # A row whose count leaves no unit unobserved declares a census too, unless all rows do.
        sample_only = (units.nonsample.rows_by_domain() == 0) | (not units.counts.any())
        # A table that lists unobserved units is a frame too, and a small domain may be complete.
        warned = sample_only & (source == "nonsample" or sample_only.all())
        return mark_sample_only(estimate, sample_only, units.index, warned)
