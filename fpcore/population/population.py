"""The questions that every population answers, whatever its model and wherever its units are.

Each public method gathers its arguments and passes them to a private one, which a subclass
implements. The subclass for tables in memory is in in_memory.py, and that for a nonsample which is
read in parts is in streaming/population.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._docstrings import shared_parameters
from fpcore._types import FileName, Floats, Seed
from fpcore.errors import LARGEST, check_choice, check_integer, check_number
from fpcore.estimate import Estimate, complement
from fpcore.intervals import Interval
from fpcore.population.evidence import SampleEvidence
from fpcore.population.quantities import Quantiles, Quantity, Shares, StandardDeviation
from fpcore.population.query import DEFAULT_DRAWS, Method, Query, TotalMethod
from fpcore.tables.labels import By, names_in


class Population(ABC):
    """A finite population in which some units are observed, and a fitted model predicts the rest.

    A fit's `population` method makes one. It answers the same questions with the same arguments
    whether its units are in memory or are read in parts.

    Examples
    --------
    >>> import fpcore as fp
    >>> units = {"size": [1, 2, 3, 4, 5, 6], "y": [2.1, 3.9, 6.2, 7.8, None, None]}
    >>> population = fp.Regression("y ~ size").fit(units).population()
    >>> population
    <Population of 6 units, 4 of them observed>
    >>> round(population.total().estimate, 2)
    41.64
    """

    _evidence: SampleEvidence

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of units, observed or not."""

    @shared_parameters
    def total(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
        method: TotalMethod = "auto",
        joint: bool = False,
    ) -> Estimate:
        """Estimate the total of the response, Σ weight × y, over all units.

        The model's estimate adds the observed units' values to the others' predictions. With a
        design, the difference estimator adds Σ (w − 1)(y − ŷ) over the sample, where ŷ is
        predicted from the other observations. Weights may have either sign, so this gives any
        linear combination of the units.

        Parameters
        ----------
        {by}
        {unit_weights}
        {level}
        {interval}
        {total_method}
        {population_joint}

        Returns
        -------
        Estimate
            The total, or one for each domain.
        """
        check_choice("method", method, get_args(TotalMethod))
        query = Query(
            by=by, weights=weights, level=level, interval=interval, method=method, joint=joint
        )
        return self._answer_totals(query, as_means=False)

    @shared_parameters
    def mean(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        level: float = 0.95,
        interval: Interval = "standard",
        method: TotalMethod = "auto",
        joint: bool = False,
    ) -> Estimate:
        """Estimate the mean of the response, Σ weight × y / Σ weight, over all units.

        Parameters
        ----------
        {by}
        {unit_weights}
        {level}
        {interval}
        {total_method}
        {population_joint}

        Returns
        -------
        Estimate
            The mean, or one for each domain.

        Examples
        --------
        >>> import fpcore as fp
        >>> units = {"zone": list("aaabbbab"), "y": [1, 2, 3, 5, 6, 7, None, None]}
        >>> population = fp.Regression("y ~ zone").fit(units).population()
        >>> population.mean(by="zone").to_pandas().round(2)
              estimate    se  lower  upper
        zone
        a          2.0  0.29   1.43   2.57
        b          6.0  0.29   5.43   6.57
        """
        check_choice("method", method, get_args(TotalMethod))
        query = Query(
            by=by, weights=weights, level=level, interval=interval, method=method, joint=joint
        )
        return self._answer_totals(query, as_means=True)

    @shared_parameters
    def cdf(
        self,
        at: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "auto",
        probabilities: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the share of the units, or of their weights, at or below each value.

        In the model's estimate (Chambers and Dunstan 1986), an observed unit counts as 1 if y ≤ t,
        and an unobserved one as its predictive probability Φ((t − ŷ) / s). The difference
        estimator (Rao, Kovar and Mantel 1990) corrects that by the errors in the sample.

        Parameters
        ----------
        at : float or array_like
            The thresholds t.
        {by}
        {unit_weights}
        {distribution_method}
        {draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            A share for each domain and threshold.

        Examples
        --------
        >>> import fpcore as fp
        >>> units = {"y": [1, 2, 3, 5, 6, 7, None, None]}
        >>> population = fp.Regression("y ~ 1").fit(units).population()
        >>> population.cdf([2.5, 4], rng=1).estimate.round(3)
        array([0.316, 0.5  ])
        """
        query = Query(
            by=by,
            weights=weights,
            method=method,
            probabilities=probabilities,
            draws=draws,
            level=level,
            rng=rng,
            joint=joint,
        )
        return self._answer_distribution(Shares.of(at), query)

    @shared_parameters
    def exceedance(
        self,
        at: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "auto",
        probabilities: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the share of the units above each value, which is one minus the `cdf`.

        Parameters
        ----------
        at : float or array_like
            The thresholds.
        {by}
        {unit_weights}
        {distribution_method}
        {draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            A share for each domain and threshold.
        """
        below = self.cdf(
            at,
            by=by,
            weights=weights,
            method=method,
            probabilities=probabilities,
            draws=draws,
            level=level,
            rng=rng,
            joint=joint,
        )
        return complement(below)

    @shared_parameters
    def quantile(
        self,
        q: ArrayLike,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "auto",
        probabilities: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate quantiles, as the least values at which the `cdf` reaches each share.

        Parameters
        ----------
        q : float or array_like
            The shares, strictly between 0 and 1.
        {by}
        {unit_weights}
        {distribution_method}
        {draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            A quantile for each domain and share.
        """
        query = Query(
            by=by,
            weights=weights,
            method=method,
            probabilities=probabilities,
            draws=draws,
            level=level,
            rng=rng,
            joint=joint,
        )
        return self._answer_distribution(Quantiles.of(q), query)

    @shared_parameters
    def standard_deviation(
        self,
        *,
        by: By = None,
        weights: str | None = None,
        method: Method = "auto",
        probabilities: str | None = None,
        draws: int = DEFAULT_DRAWS,
        level: float = 0.95,
        rng: Seed = None,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the standard deviation of the response among the units, with the divisor N.

        It is that of the distribution which `cdf` estimates.

        Parameters
        ----------
        {by}
        {unit_weights}
        {distribution_method}
        {draws}
        {level}
        {rng}
        {population_joint}

        Returns
        -------
        Estimate
            The standard deviation, or one for each domain.
        """
        query = Query(
            by=by,
            weights=weights,
            method=method,
            probabilities=probabilities,
            draws=draws,
            level=level,
            rng=rng,
            joint=joint,
        )
        return self._answer_distribution(StandardDeviation(), query)

    def units(self, *, above: float | None = None) -> pd.DataFrame:
        """Return each unit's value or prediction, which is the population's map.

        A row that stands for several units describes one of them. For a population that is read in
        parts, use `to_parquet`.

        Parameters
        ----------
        above : float, optional
            A threshold, for each unit's probability of exceeding it.

        Returns
        -------
        pandas.DataFrame
            The columns `mean`, `sd`, `observed` and, with `above`, `exceedance`. The rows are in
            the order of the table or frame. With `nonsample=`, the observed rows come first.
        """
        return self._unit_table(self._checked_threshold(above))

    def to_parquet(
        self, folder: FileName, *, keep: Sequence[str] = (), above: float | None = None
    ) -> None:
        """Write the prediction of each unobserved row to Parquet files, in the rows' order.

        The files have the columns `mean` and `sd`. The folder appears whole or not at all.

        Parameters
        ----------
        folder : str or path
            A new or empty folder.
        keep : sequence of str, optional
            Columns of the nonsample to write beside the predictions.
        above : float, optional
            A threshold. The column `exceedance` then has each unit's probability of exceeding it.
        """
        kept = names_in(keep) if isinstance(keep, str) else list(keep)
        self._write_parquet(folder, kept, self._checked_threshold(above))

    @overload
    def simulate(
        self, draws: int | None = None, *, batch: None = None, neighbors: int = 30, rng: Seed = None
    ) -> Floats: ...
    @overload
    def simulate(
        self, draws: int, *, batch: int, neighbors: int = 30, rng: Seed = None
    ) -> Iterator[Floats]: ...
    @shared_parameters
    def simulate(
        self,
        draws: int | None = None,
        *,
        batch: int | None = None,
        neighbors: int = 30,
        rng: Seed = None,
    ) -> Floats | Iterator[Floats]:
        """Simulate whole populations given the sample, in which observed units keep their values.

        A draw has one value for each row of `units`. A row that stands for several units gets their
        mean. The population must be in memory.

        Parameters
        ----------
        draws : int, optional
            How many populations to simulate. Without it, one is returned as a flat array.
        batch : int, optional
            Return an iterator over arrays of this many draws, to bound the memory.
        neighbors : int, default 30
            How many neighbours each unit is conditioned on, when a large field is simulated.
        {rng}

        Returns
        -------
        ndarray or iterator of ndarray
            The simulated values, of shape (rows,) or (draws, rows).
        """
        neighbors = check_integer("neighbors", neighbors, 1, 2**31)
        return self._simulate(draws, batch, neighbors, rng)

    def _answer_totals(self, query: Query, as_means: bool) -> Estimate:
        """Choose the method for totals or means, estimate them, and warn if they are doubtful."""
        query = self._evidence.method_for_totals(query)
        estimate = self._for_method(query)._totals(query, as_means)
        if np.any(estimate.se):
            self._evidence.warn_if_contradicted(query, is_distribution=False)
        return self._on_its_scale(estimate)

    def _answer_distribution(self, quantity: Quantity, query: Query) -> Estimate:
        """Choose the method for a distribution, estimate it, and warn if it is doubtful."""
        query = self._evidence.method_for_distribution(query)
        estimate = self._for_method(query)._distribution(quantity, query)
        if not np.all(estimate.sample_only):
            self._evidence.warn_if_contradicted(query, is_distribution=True)
        if isinstance(quantity, Shares):
            self._evidence.scale.warn_of_thresholds(quantity.at)
        return self._on_its_scale(estimate)

    def _on_its_scale(self, estimate: Estimate) -> Estimate:
        """Say in the label if the results are of an expression such as log(y)."""
        return replace(estimate, method=self._evidence.scale.labelled(estimate.method))

    def _checked_threshold(self, above: float | None) -> float | None:
        """Return the threshold for units' exceedances, with a warning if it is on another scale."""
        if above is None:
            return None
        threshold = check_number("above", above, -LARGEST, LARGEST)
        self._evidence.scale.warn_of_thresholds(threshold)
        return threshold

    def _for_method(self, query: Query) -> "Population":
        """Return the population that answers the query, which is nearly always this one."""
        return self._assisted if query.method == "difference" else self

    @property
    @abstractmethod
    def _assisted(self) -> "Population":
        """The same units under the predictor that the difference estimator needs."""

    @abstractmethod
    def _totals(self, query: Query, as_means: bool) -> Estimate:
        """Estimate each domain's weighted total, or its weighted mean."""

    @abstractmethod
    def _distribution(self, quantity: Quantity, query: Query) -> Estimate:
        """Estimate shares, quantiles or the standard deviation in each domain."""

    @abstractmethod
    def _unit_table(self, above: float | None) -> pd.DataFrame:
        """Return the table that `units` describes."""

    @abstractmethod
    def _write_parquet(self, folder: FileName, keep: list[str], above: float | None) -> None:
        """Write the files that `to_parquet` describes."""

    @abstractmethod
    def _simulate(
        self, draws: int | None, batch: int | None, neighbors: int, rng: Seed
    ) -> Floats | Iterator[Floats]:
        """Return the draws that `simulate` describes."""
