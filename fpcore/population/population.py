"""A finite population, of which some units are observed and the rest predicted."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Integers, Seed
from fpcore.errors import LARGEST, InputError, check_choice, check_integer, check_number, listing
from fpcore.estimate import Estimate, check_level, complement, tabulate
from fpcore.intervals import (
    INTERVALS,
    Interval,
    Skew,
    adjusted_interval,
    normal_interval,
    skew_of_prediction,
)
from fpcore.kernels.inputs import as_generator
from fpcore.models.kriging_predictor import KrigingPredictor
from fpcore.population.chambers_dunstan import ChambersDunstan
from fpcore.population.quantities import Quantiles, Quantity, Shares, StandardDeviation
from fpcore.population.sample_only import mark_sample_only
from fpcore.population.units import Units
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.draws import deliver
from fpcore.predictive.predictor import Draw, Predictor
from fpcore.tables import labels
from fpcore.tables.labels import By

Method = Literal["chambers-dunstan", "weaver", "naive", "difference"]

_METHODS = {
    "chambers-dunstan": "Chambers-Dunstan",
    "weaver": "Chambers-Dunstan with the residual variance",
    "naive": "naive",
    "difference": "Rao-Kovar-Mantel",
}


class Population:
    """A fit joined to the units. `fit.population()` makes one."""

    def __init__(
        self,
        units: Units,
        response: Floats,
        predictor: Predictor,
        method: Callable[[int], str],
        strata: By = None,
    ) -> None:
        self._method, self._strata = method, strata  # the former names it, for so many domains
        self._units, self._response, self._predictor = units, response, predictor

    @property
    def size(self) -> int:
        """The number of units, observed or not."""
        return len(self._response) + round(float(self._units.counts.sum()))

    def total(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
    ) -> Estimate:
        """Σ weight × response over all units, or over each domain of the columns `by`.

        Weights may have any sign, so this gives any linear combination of the units. After
        kriging, `interval="adjusted"` allows for a small sample, skew and the estimated covariance.
        """
        level, (domains, index) = check_level(level), self._domains(by)
        return self._summed(self._weights(weights), 1.0, domains, index, level, interval)

    def mean(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
    ) -> Estimate:
        """Σ weight × response / Σ weight, over all units or each domain of the columns `by`."""
        level, (domains, index) = check_level(level), self._domains(by)
        values, sizes = self._masses(weights, domains, index)
        return self._summed(values, sizes, domains, index, level, interval)

    def cdf(
        self,
        at: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        probabilities: str | None = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """The share of the units, or of their weights, at or below each value.

        An unobserved unit counts by its predictive law ("chambers-dunstan"), by the residual
        variance around its prediction ("weaver"), or as that prediction ("naive"). "difference"
        corrects the first by the design, whose inclusion `probabilities` a column gives. Without
        one, they are equal within the model's strata.

        Errors come from `draws` populations simulated given the sample. With 0 they are NaN.
        """
        limits, columns = labels.several("at", at)
        return self._describe(
            Shares(limits), columns, by, weights, method, probabilities, draws, level, rng
        )

    def exceedance(
        self,
        at: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        probabilities: str | None = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """The share above each value: one less the `cdf`."""
        limits, columns = labels.several("at", at)
        return complement(
            self._describe(
                Shares(limits), columns, by, weights, method, probabilities, draws, level, rng
            )
        )

    def quantile(
        self,
        q: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        probabilities: str | None = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """The least value at which the `cdf` reaches each q."""
        shares, columns = labels.several("q", q)
        return self._describe(
            Quantiles(shares), columns, by, weights, method, probabilities, draws, level, rng
        )

    def standard_deviation(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "chambers-dunstan",
        probabilities: str | None = None,
        draws: int = 500,
        level: float = 0.95,
        rng: Seed = None,
    ) -> Estimate:
        """That of the distribution which `cdf` estimates."""
        return self._describe(
            StandardDeviation(), None, by, weights, method, probabilities, draws, level, rng
        )

    def units(self, *, above: float | None = None) -> pd.DataFrame:
        """Each row's mean and sd, whether it was observed, and its chance of a value `above` this.

        Rows are in the order of `simulate`. Where one stands for many units, this is one of them.
        """
        distributions, n = self._distributions, len(self._response)
        mean, sd = distributions.moments()
        columns: dict[str, Any] = {
            "mean": np.append(self._response, mean),
            "sd": np.append(np.zeros(n), sd),
        }
        columns["observed"] = np.arange(n + len(mean)) < n
        if above is not None:
            limit = check_number("above", above, -LARGEST, LARGEST)
            columns["exceedance"] = np.append(
                self._response > limit, distributions.exceedance(limit)
            )
        order = np.argsort(self._units.positions)
        index = self._units.sample.index().append(self._units.nonsample.index())
        return pd.DataFrame(columns, index).iloc[order]

    @overload
    def simulate(
        self, draws: int | None = None, *, batch: None = None, neighbors: int = 30, rng: Seed = None
    ) -> Floats: ...
    @overload
    def simulate(
        self, draws: int, *, batch: int, neighbors: int = 30, rng: Seed = None
    ) -> Iterator[Floats]: ...
    def simulate(
        self,
        draws: int | None = None,
        *,
        batch: int | None = None,
        neighbors: int = 30,
        rng: Seed = None,
    ) -> Floats | Iterator[Floats]:
        """Whole populations drawn given the sample. Observed units keep their values.

        One draw has a value for each row of the table or frame; with `nonsample=`, for the observed
        rows and then the nonsample's. A row that stands for many units gets their mean. With
        `draws` the result is (draws, rows), and with `batch` an iterator over parts of that.
        """
        neighbors = check_integer("neighbors", neighbors, 1, 2**31)
        observed, unobserved = np.split(self._units.positions, [len(self._response)])
        size = len(self._units.positions)

        def prepare() -> Draw:
            simulator = self._predictor.simulator(neighbors)

            def draw(count: int, generator: np.random.Generator) -> Floats:
                out = np.empty((count, size))
                out[:, observed], out[:, unobserved] = self._response, simulator(count, generator)
                return out

            return draw

        return deliver(prepare, size, draws, batch, rng)

    def __repr__(self) -> str:
        return f"<Population of {self.size:,} units, {len(self._response):,} of them observed>"

    def _describe(
        self,
        quantity: Quantity,
        columns: "pd.Index[Any] | None",
        by: By,
        weights: str | None,
        method: Method,
        probabilities: str | None,
        draws: int,
        level: float,
        rng: Seed,
    ) -> Estimate:
        check_choice("method", method, _METHODS)
        if probabilities is not None and method != "difference":
            raise InputError("Only method='difference' uses probabilities=.")
        draws = check_draws(draws)
        level, (domains, index) = check_level(level), self._domains(by)
        inquiry = self._inquiry(weights, domains, index, draws, as_generator(rng))
        if method == "difference":
            parts = inquiry.by_design(quantity, *self._design(probabilities), level)
        else:
            parts = inquiry.by_model(
                quantity, distributions_under(method, self._predictor, self._distributions), level
            )
        name = f"{_METHODS[method]} after {self._method(0)}"
        if method == "difference" and probabilities is None:
            name += " (equal probabilities)"
        name += " (no errors)" * (not draws)
        return self._result(parts, name, level, domains, index, columns)

    def _result(
        self,
        parts: list[Floats],
        method: str,
        level: float,
        domains: Integers,
        index: "pd.Index[Any] | None",
        columns: "pd.Index[Any] | None" = None,
    ) -> Estimate:
        result = tabulate(parts, method, level, index, columns)
        source = self._units.source
        if source not in ("table", "nonsample"):  # A frame or a count declares a census.
            return result
        size = 1 if index is None else len(index)
        sample_only = np.bincount(self._split(domains)[1], minlength=size) == 0
        # A table that lists unobserved units is a frame too, and a small domain may be complete.
        warned = sample_only & (source == "nonsample" or sample_only.all())
        return mark_sample_only(result, sample_only, index, warned)

    def _inquiry(
        self,
        weights: str | None,
        domains: Integers,
        index: "pd.Index[Any] | None",
        draws: int,
        rng: np.random.Generator,
    ) -> ChambersDunstan:
        values, sizes = self._masses(weights, domains, index)
        known = self._response, self._units.counts, values, domains, sizes
        return ChambersDunstan(
            self._predictor, self._distributions, *known, self._bearing(len(sizes)), draws, rng
        )

    def _bearing(self, domains: int) -> int:
        """How many observations bear on one of so many domains."""
        return len(self._response)

    @cached_property
    def _distributions(self) -> UnitDistributions:
        distributions, first = self._predictor.distributions(), self._response[0]
        if not distributions.sd.any() and np.all(self._response == first):  # a constant stays exact
            distributions.mean[np.isclose(distributions.mean, first, rtol=1e-12, atol=0)] = first
        return distributions

    def _design(self, probabilities: str | None) -> tuple[Floats, Integers]:
        """The inclusion probability and the stratum of each observed unit."""
        observed, unobserved = self._split(self._domains(self._strata)[0])
        if probabilities is None:
            counts = np.bincount(observed)
            shares = counts / (counts + np.bincount(unobserved, self._units.counts, len(counts)))
            return shares[observed], observed
        listed, fitted = self._units.sample, self._units.fitted
        table = listed if listed.has(probabilities) else fitted
        return table.probabilities(probabilities), observed

    def _masses(
        self, weights: str | None, domains: Integers, index: "pd.Index[Any] | None"
    ) -> tuple[Floats, Floats]:
        """Each row's weight, and their sum over the units of each domain."""
        units, values = self._units, self._weights(weights)
        for table, part in zip((units.sample, units.nonsample), self._split(values), strict=True):
            problem = f"Column {weights!r} is negative"
            table.refuse(part < 0, problem, "A mean or a share needs weights of 0 or more.")
        masses = values * np.append(np.ones(len(units.sample)), units.counts)
        sizes = np.bincount(domains, masses).astype(float)
        if not sizes.all():
            where = "" if index is None else f" in domain {listing(index[sizes == 0])}"
            raise InputError(f"The weights or counts sum to zero{where}, so there is no mean.")
        return values, sizes

    def _summed(
        self,
        weights: Floats,
        sizes: Floats | float,
        domains: Integers,
        index: "pd.Index[Any] | None",
        level: float,
        interval: Interval,
    ) -> Estimate:
        check_choice("interval", interval, INTERVALS)
        parts = (self._adjusted if interval == "adjusted" else self._linear)(
            weights, domains, index, level
        )
        if interval == "normal":
            parts = normal_interval(parts[0], parts[1] ** 2, level)
        name = self._method(len(parts[0])) + ", adjusted" * (interval == "adjusted")
        return self._result([part / sizes for part in parts], name, level, domains, index)

    def _adjusted(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None", level: float
    ) -> list[Floats]:
        if not isinstance(self._predictor, KrigingPredictor):
            raise InputError("Adjusted intervals are for a Design, or for Kriging without strata.")
        size, n = 1 if index is None else len(index), len(self._response)
        seen, unseen = self._observed(weights, domains, size)
        totals, variances, freedom = self._predictor.adjusted(*unseen)
        residuals = self._predictor.standardised()
        counts = np.append(np.ones(n), self._units.counts) * (weights != 0)
        observed, units = (
            np.bincount(domains[:k], counts[:k], size).astype(float) for k in (n, None)
        )
        cubes = counts * (weights / (np.abs(weights).max() or 1)) ** 3
        signs = np.bincount(domains, cubes, size) / (
            np.bincount(domains, np.abs(cubes), size) + 1e-300
        )
        third, coupling = skew_of_prediction(residuals, observed, observed / np.maximum(units, 1))
        return adjusted_interval(
            seen + totals, variances, freedom, Skew(signs * third, signs * coupling), level
        )

    def _linear(
        self, weights: Floats, domains: Integers, index: "pd.Index[Any] | None", level: float
    ) -> list[Floats]:
        """Each domain's weighted total, its standard error and its limits."""
        seen, unseen = self._observed(weights, domains, 1 if index is None else len(index))
        predicted, variances = self._predictor.totals(*unseen)
        return normal_interval(seen + predicted, variances, level)

    def _observed(
        self, weights: Floats, domains: Integers, size: int
    ) -> tuple[Floats, tuple[Floats, Integers, int]]:
        """The sample's totals, and what to ask a predictor for the rest."""
        (seen, unseen), (seen_in, unseen_in) = self._split(weights), self._split(domains)
        totals = np.bincount(seen_in, seen * self._response, size).astype(float)
        return totals, (unseen, unseen_in, size)

    def _split(self, values: np.typing.NDArray[Any]) -> list[np.typing.NDArray[Any]]:
        """The sample's part and the nonsample's."""
        return np.split(values, [len(self._response)])

    def _domains(self, by: By) -> tuple[Integers, "pd.Index[Any] | None"]:
        if by is None:
            return np.zeros(len(self._units.positions), dtype=np.intp), None
        labels.warn_of_spellings(self._units.sample, self._units.nonsample, by)
        return labels.domains([self._units.sample, self._units.nonsample], by)

    def _weights(self, name: str | None) -> Floats:
        if name is None:
            return np.ones(len(self._units.positions))
        if not isinstance(name, str):
            raise InputError(f"weights must name a column, not be a {type(name).__name__}.")
        return np.append(self._units.sample.numbers(name), self._units.nonsample.numbers(name))


def check_draws(draws: int) -> int:
    if check_integer("draws", draws, 0, 10**8) == 1:
        raise InputError("One draw shows no spread. Give more, or draws=0 for no errors.")
    return int(draws)


def distributions_under(
    method: Method, predictor: Predictor, own: UnitDistributions
) -> UnitDistributions:
    if method == "chambers-dunstan":
        return own
    distributions = own.pooled()
    if method == "naive":
        return UnitDistributions(distributions.mean, np.zeros(len(distributions.mean)))
    return distributions._replace(sd=predictor.residual_sd())
