"""The estimates that a design gives, from the names of columns."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats
from fpcore.design.docstrings import design_parameters
from fpcore.design.domains import Missing, SampleDomains, Undrawn, absent_rows
from fpcore.design.estimators import DomainEstimator
from fpcore.design.skew import with_unbiased_variance
from fpcore.design.standard_errors import CheckedTotals
from fpcore.design.totals import DomainTotals
from fpcore.errors import InputError, check_choice
from fpcore.estimate import Estimate, check_level, complement
from fpcore.intervals import INTERVALS, Interval
from fpcore.runtime.machine import require_memory
from fpcore.tables import labels
from fpcore.tables.labels import By
from fpcore.tables.sentinels import warn_of_a_total, warn_of_sentinels
from fpcore.tables.table import Table, matches

_TABLE_COPIES = 6  # the arrays with a column for each result that are alive at once
_DIVISIONS_KEPT = 3  # Each takes up to about 100 bytes for each row.


class Questions:
    """The estimators of `Design`, which adds how the sample was drawn and adjusts its weights."""

    _table: Table
    _totals: DomainTotals
    _undrawn: Undrawn | None  # A sampler supplies the rest of its frame.
    _latest: dict[Hashable, CheckedTotals]  # the latest divisions into domains, the newest last

    @design_parameters
    def total(
        self,
        variable: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        interval: Interval = "standard",
        joint: bool = False,
    ) -> Estimate:
        """Estimate the total by the Horvitz-Thompson estimator, Σ w y.

        After calibration, this is the generalised regression (GREG) estimator.

        Parameters
        ----------
        {variable}
        {by}
        {missing}
        {level}
        {interval}
        {joint}

        Returns
        -------
        Estimate
            The total, or one for each domain.
        """
        self._require_weights()
        estimator = self._estimator([variable], by, missing, level, interval, joint)
        return estimator.total(self._values(variable, estimator))

    @design_parameters
    def mean(
        self,
        variable: str,
        *,
        by: By = None,
        size: float | Mapping[Any, float] | None = None,
        missing: Missing = "error",
        level: float = 0.95,
        interval: Interval = "standard",
        joint: bool = False,
    ) -> Estimate:
        """Estimate the mean by Hájek's estimator, Σ w y / Σ w.

        A mean of zeros and ones gets a proportion's interval, unless `interval` is ``"normal"``.

        Parameters
        ----------
        {variable}
        {by}
        size : float or mapping, optional
            The known number of units in the population, or with `by` in each domain. The estimate
            is then Σ w y / size.
        {missing}
        {level}
        {interval}
        {joint}

        Returns
        -------
        Estimate
            The mean, or one for each domain.

        Examples
        --------
        >>> import fpcore as fp
        >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb")}
        >>> fp.Design(sample, sizes=60).mean("y", by="zone").estimate.round(2)
        array([4.67, 5.33])
        """
        estimator = self._estimator([variable], by, missing, level, interval, joint)
        y = self._values(variable, estimator)
        if size is None:
            return estimator.mean(y)
        self._require_weights()
        return estimator.total(y, divisors=estimator.domains.known_sizes(size))

    @design_parameters
    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the ratio of two totals, Σ w y / Σ w x.

        Parameters
        ----------
        numerator : str
            The column of values y.
        denominator : str
            The column of values x.
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            The ratio, or one for each domain.
        """
        estimator = self._estimator([numerator, denominator], by, missing, level, joint=joint)
        y = self._values(numerator, estimator)
        x = self._values(denominator, estimator)
        return estimator.ratio(y, x)

    @design_parameters
    def proportion(
        self,
        variable: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the share of the units at each level of a column.

        The intervals are those of Korn and Graubard (1998), which lie within [0, 1].

        Parameters
        ----------
        variable : str
            A column of labels.
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            A share for each domain and level.
        """
        estimator = self._estimator([variable], by, missing, level, joint=joint)
        codes, levels = labels.domains([self._inside(estimator)], variable)
        _require_room(estimator.domains, len(levels), f"levels of {variable!r}")
        indicators = np.equal.outer(codes, np.arange(len(levels)))
        return estimator.shares(indicators.astype(float), levels)

    @design_parameters
    def cdf(
        self,
        variable: str,
        at: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the share of the units at or below each value, Σ w [y ≤ t] / Σ w.

        The intervals are those of Korn and Graubard (1998), which lie within [0, 1].

        Parameters
        ----------
        {variable}
        {at}
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            A share for each domain and threshold.

        Examples
        --------
        >>> import fpcore as fp
        >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb")}
        >>> fp.Design(sample, sizes=60).cdf("y", [3, 6]).estimate.round(2)
        array([0.33, 0.67])
        """
        estimator = self._estimator([variable], by, missing, level, joint=joint)
        y = self._values(variable, estimator)
        thresholds, columns = labels.several("at", at)
        _require_room(estimator.domains, len(thresholds), "values of at")
        indicators = np.less_equal.outer(y, thresholds)
        return estimator.shares(indicators.astype(float), columns)

    @design_parameters
    def exceedance(
        self,
        variable: str,
        at: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the share of the units above each value, which is one minus the `cdf`.

        Parameters
        ----------
        {variable}
        {at}
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            A share for each domain and threshold.
        """
        return complement(self.cdf(variable, at, by=by, missing=missing, level=level, joint=joint))

    @design_parameters
    def standard_deviation(
        self,
        variable: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate the standard deviation of the units' values, √(Σ w (y − ȳ)² / Σ w).

        Parameters
        ----------
        {variable}
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            The standard deviation, or one for each domain.
        """
        estimator = self._estimator([variable], by, missing, level, joint=joint)
        return estimator.standard_deviation(self._values(variable, estimator))

    @design_parameters
    def quantile(
        self,
        variable: str,
        q: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        joint: bool = False,
    ) -> Estimate:
        """Estimate quantiles, as the least sampled value at which the `cdf` reaches each share.

        The intervals are those of Woodruff (1952). One is open on a side where the sample cannot
        bound the quantile.

        Parameters
        ----------
        {variable}
        q : float or array_like
            The shares, from 0 to 1.
        {by}
        {missing}
        {level}
        {joint}

        Returns
        -------
        Estimate
            A quantile for each domain and share.
        """
        estimator = self._estimator([variable], by, missing, level, joint=joint)
        y = self._values(variable, estimator)
        shares, columns = labels.several("q", q)
        if shares.min() < 0 or shares.max() > 1:
            raise InputError("q must lie between 0 and 1.")
        _require_room(estimator.domains, len(shares), "values of q")
        return estimator.quantiles(y, shares, columns)

    @design_parameters
    def design_effect(
        self, variable: str, *, by: By = None, missing: Missing = "error"
    ) -> "float | pd.Series[float]":
        """Return the mean's variance over that of a simple random sample of as many units.

        That sample is drawn without replacement if the design has `sizes` or `probabilities`.
        With weights alone it is drawn with replacement, so their scale does not matter.

        Parameters
        ----------
        {variable}
        {by}
        {missing}

        Returns
        -------
        float or pandas.Series
            The design effect, or with `by` one for each domain.
        """
        estimator = self._estimator([variable], by, missing)
        effects = estimator.design_effects(self._values(variable, estimator))
        return estimator.domains.labelled(effects)

    @design_parameters
    def effective_size(
        self, *, by: By = None, missing: Missing = "error"
    ) -> "float | pd.Series[float]":
        """Return Kish's (1965) effective sample size, (Σw)² / Σw².

        Parameters
        ----------
        {by}
        {missing}

        Returns
        -------
        float or pandas.Series
            The effective size, or with `by` one for each domain.
        """
        estimator = self._estimator([], by, missing)
        return estimator.domains.labelled(estimator.effective_sizes())

    def _require_weights(self) -> None:
        """Refuse a total unless the weights are on the scale of the population."""
        if not self._totals.structure.is_weighted and not self._totals.is_calibrated_to_size:
            raise InputError("A total needs the design's weights, probabilities or sizes.")

    def _estimator(
        self,
        variables: list[str],
        by: By,
        missing: Missing,
        level: float = 0.95,
        interval: Interval = "standard",
        joint: bool = False,
    ) -> DomainEstimator:
        """Check the arguments that all estimates share, and return the estimator for them."""
        require_names(variable=variables, by=by)
        check_choice("interval", interval, INTERVALS)
        if not isinstance(joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {joint!r}.")
        level = check_level(level)
        check_choice("missing", missing, ("error", "exclude"))
        checked = self._divided(variables, by, missing, is_adjusted=interval == "adjusted")
        checked.domains.warn_of_empty()
        return DomainEstimator(checked, level, interval, bool(joint))

    def _divided(
        self, variables: list[str], by: By, missing: Missing, is_adjusted: bool
    ) -> CheckedTotals:
        """Return the estimator of totals in the domains, which a recent question may have found.

        Variables without a missing value all have the same domains.
        """
        structure = self._totals.structure
        absent = absent_rows(structure, variables, missing)
        design_columns = list(structure.columns)
        for calibration in self._totals.calibrations:
            design_columns += calibration.columns
        is_design_variable = all(matches(name, design_columns) for name in variables)

        incomplete = variables if missing == "exclude" and absent.any() else []
        key = repr((by, incomplete)), missing, is_adjusted, is_design_variable
        latest = dict(self._latest)  # Other threads may be reading the design's own.
        checked = latest.pop(key, None)
        if checked is None:
            totals = with_unbiased_variance(self._totals) if is_adjusted else self._totals
            observed = (structure.weights > 0) & ~absent
            domains = SampleDomains.of(totals, variables, observed, by, missing, self._undrawn)
            checked = CheckedTotals(totals, domains, is_design_variable)
        latest[key] = checked
        self._latest = dict(list(latest.items())[-_DIVISIONS_KEPT:])
        return checked

    def _inside(self, estimator: DomainEstimator) -> Table:
        """Return the rows that lie in the estimator's domains."""
        rows = estimator.members.rows
        return self._table if len(rows) == len(self._table) else self._table.take(rows)

    def _values(self, variable: str, estimator: DomainEstimator) -> Floats:
        """Return a column's values in the rows that lie in the estimator's domains."""
        inside = self._inside(estimator)
        values = inside.numbers(variable)
        warn_of_sentinels(inside, [variable])
        warn_of_a_total(inside, values)
        return values


def require_names(**arguments: object) -> None:
    """Refuse a column's values in arguments that take only its name."""
    for argument, names in arguments.items():
        if any(isinstance(name, pd.Series | np.ndarray) for name in labels.names_in(names)):
            raise InputError(
                f"{argument} takes the name of a column, not its values. Add them to the table, "
                "and give their name."
            )


def _require_room(domains: SampleDomains, column_count: int, what: str) -> None:
    """Refuse a table with more results for each domain than memory can hold."""
    row_count = len(domains.members.rows)
    domain_count = 1 if domains.index is None else len(domains.index)
    require_memory(
        8.0 * _TABLE_COPIES * column_count * (row_count + 2 * domain_count),
        f"Estimating for {column_count:,} {what} from {row_count:,} rows",
        "Ask for fewer at a time.",
    )
