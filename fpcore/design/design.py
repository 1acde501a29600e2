"""A sample together with how it was drawn."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Booleans, Floats, Seed
from fpcore.design import variance_methods
from fpcore.design.calibration import Calibration, Greg, Poststrata
from fpcore.design.docstrings import design_parameters
from fpcore.design.domains import Missing, SampleDomains, Undrawn
from fpcore.design.estimators import DomainEstimator
from fpcore.design.linearization import LONELY_POLICIES
from fpcore.design.skew import with_unbiased_variance
from fpcore.design.standard_errors import CheckedTotals
from fpcore.design.structure import Size, Structure, Values
from fpcore.errors import InputError, check_choice, warn
from fpcore.estimate import Estimate, check_level, complement
from fpcore.intervals import INTERVALS, Interval
from fpcore.runtime.machine import require_memory
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.sentinels import warn_of_a_total, warn_of_sentinels
from fpcore.tables.table import Table, matches

_TABLE_COPIES = 6  # the arrays with a column for each result that are alive at once


@design_parameters
class Design:
    """A sample and the way that it was drawn, from which design-based estimates follow.

    The weights are `weights`, or 1 / `probabilities`, or else they follow from `sizes`. Each of
    those names a column, or gives a value for each row. A pandas Series is matched to the rows by
    its index.

    Parameters
    ----------
    {table}
    weights : str or array_like, optional
        The survey weights. A row of weight zero is outside every domain, but stays in the design.
    probabilities : str or array_like, optional
        The inclusion probabilities. In a sample of one stage, they also give the finite population
        correction.
    strata : str or sequence of str, optional
        The columns whose labels define the strata.
    clusters : str or sequence of str, optional
        The column that labels each stage's units, beginning with the first stage.
    sizes : str, float, array_like or a sequence of them, optional
        For each stage, the number of units in the stratum or cluster that it was drawn from. A
        stage without one counts as drawn with replacement.
    variance : str, optional
        The variance estimator. ``"linearization"`` serves stratified multistage designs, and
        ``"srs"`` ignores the strata and clusters. ``"local"`` is for spatially balanced samples,
        and ``"poisson"`` for units drawn independently. ``"sen-yates-grundy"`` and
        ``"horvitz-thompson"`` use joint probabilities. ``"bootstrap"`` makes replicate weights, and
        ``"replicate"`` reads them. By default it follows from `replicates`, `joint_probabilities`
        or `coords`, and without those it is ``"linearization"``.
    lonely : {"error", "adjust", "average", "certainty"}, default "error"
        What to do about a stratum with one sampled unit: refuse it, measure it from the overall
        mean, give it the mean variance of the others, or give it none.
    {coords}
    {crs}
    joint_probabilities : array_like of shape (n, n), optional
        The probability that both units of each pair are sampled, with the inclusion probabilities
        on the diagonal.
    replicates : int or sequence of str, optional
        The number of bootstrap replicates, 500 by default, or the columns of replicate weights.
    replicate_scale : float or array_like, optional
        The multiplier of each supplied replicate's squared deviation. By default it is 1 / R for R
        replicates, or a jackknife's own if the weights look like one.
    {rng}

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb"), "N": [30] * 3 + [60] * 3}
    >>> design = fp.Design(sample, strata="zone", sizes="N")
    >>> design.weights
    array([10., 10., 10., 20., 20., 20.])
    >>> round(design.total("y").estimate)
    460
    """

    def __init__(
        self,
        table: object,
        *,
        weights: "Values | None" = None,
        probabilities: "Values | None" = None,
        strata: By = None,
        clusters: By = None,
        sizes: "Size | Sequence[Size] | None" = None,
        variance: str | None = None,
        lonely: str = "error",
        coords: By = None,
        crs: Any = None,
        joint_probabilities: ArrayLike | None = None,
        replicates: int | Sequence[str] | None = None,
        replicate_scale: ArrayLike | None = None,
        rng: Seed = None,
    ) -> None:
        rows = Table.of(table, "the sample")
        _require_names(strata=strata, clusters=clusters)
        joint = None
        if joint_probabilities is not None:
            joint = variance_methods.read_joint(rows, joint_probabilities)
        if joint is not None and weights is None and probabilities is None:
            probabilities = np.diag(joint)
        structure = Structure.of(
            rows,
            weights=weights,
            probabilities=probabilities,
            strata=strata,
            clusters=clusters,
            sizes=sizes,
        )
        if variance is None:
            variance = variance_methods.implied_method(replicates, joint, coords)
        check_choice("variance", variance, variance_methods.METHODS)
        check_choice("lonely", lonely, LONELY_POLICIES)

        if replicate_scale is not None and variance != "replicate":
            warn(f"replicate_scale is not used by variance={variance!r}. Leave it out.")

        if variance == "linearization":
            totals = variance_methods.linearization(structure, lonely)
        elif variance == "srs":
            totals = variance_methods.simple_random(structure, lonely)
        elif variance == "local":
            points = _sites(rows, structure.weights > 0, coords, crs)
            totals = variance_methods.local(structure, lonely, points, has_sizes=sizes is not None)
        elif variance == "poisson":
            totals = variance_methods.poisson(structure)
        elif variance == "bootstrap":
            totals = variance_methods.bootstrap(structure, lonely, replicates, rng)
        elif variance == "replicate":
            totals = variance_methods.supplied(structure, replicates, replicate_scale)
        else:
            totals = variance_methods.from_joint(structure, variance, joint)
        self._table = rows
        self._totals = totals
        self._undrawn: Undrawn | None = None  # A sampler supplies the rest of its frame.

    @property
    def weights(self) -> Floats:
        """Each row's weight, after any calibration."""
        return self._totals.weights.copy()

    @design_parameters
    def total(
        self,
        variable: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        interval: Interval = "standard",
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

        Returns
        -------
        Estimate
            The total, or one for each domain.
        """
        self._require_weights()
        estimator = self._estimator([variable], by, missing, level, interval)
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
        estimator = self._estimator([variable], by, missing, level, interval)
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

        Returns
        -------
        Estimate
            The ratio, or one for each domain.
        """
        estimator = self._estimator([numerator, denominator], by, missing, level)
        y = self._values(numerator, estimator)
        x = self._values(denominator, estimator)
        return estimator.ratio(y, x)

    @design_parameters
    def proportion(
        self, variable: str, *, by: By = None, missing: Missing = "error", level: float = 0.95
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

        Returns
        -------
        Estimate
            A share for each domain and level.
        """
        estimator = self._estimator([variable], by, missing, level)
        codes, levels = labels.domains([self._table.take(estimator.members.rows)], variable)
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
        estimator = self._estimator([variable], by, missing, level)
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
    ) -> Estimate:
        """Estimate the share of the units above each value, which is one minus the `cdf`.

        Parameters
        ----------
        {variable}
        {at}
        {by}
        {missing}
        {level}

        Returns
        -------
        Estimate
            A share for each domain and threshold.
        """
        return complement(self.cdf(variable, at, by=by, missing=missing, level=level))

    @design_parameters
    def standard_deviation(
        self, variable: str, *, by: By = None, missing: Missing = "error", level: float = 0.95
    ) -> Estimate:
        """Estimate the standard deviation of the units' values, √(Σ w (y − ȳ)² / Σ w).

        Parameters
        ----------
        {variable}
        {by}
        {missing}
        {level}

        Returns
        -------
        Estimate
            The standard deviation, or one for each domain.
        """
        estimator = self._estimator([variable], by, missing, level)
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

        Returns
        -------
        Estimate
            A quantile for each domain and share.
        """
        estimator = self._estimator([variable], by, missing, level)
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

    def calibrate(
        self, formula: str, frame: object = None, *, totals: Mapping[str, float] | None = None
    ) -> "Design":
        """Return a design whose weights reproduce the known totals of some covariates.

        This is linear calibration (Deville and Särndal 1992). The weights become w (1 + x'λ), and
        totals become generalised regression (GREG) estimates. Give either `frame` or `totals`.

        Parameters
        ----------
        formula : str
            The covariates, as in ``"~ income + C(region)"``.
        frame : DataFrame, optional
            A table with the covariates of every unit in the population.
        totals : mapping, optional
            The population's total of each column of the model matrix, by name. The total of
            ``"Intercept"`` is the number of units.

        Returns
        -------
        Design
            A new design, whose variances allow for the calibration.

        Examples
        --------
        >>> import fpcore as fp
        >>> design = fp.Design({"x": [1, 2, 3, 4]}, sizes=40)
        >>> design.calibrate("~ x", totals={"Intercept": 40, "x": 110}).weights.round(1)
        array([ 7.,  9., 11., 13.])
        """
        return self._calibrated(Greg.of(self._table, self._counted, formula, frame, totals))

    def poststratify(
        self,
        by: str | Sequence[str],
        frame: object = None,
        *,
        counts: Mapping[Any, float] | None = None,
    ) -> "Design":
        """Return a design whose weights sum to the known size of each poststratum.

        Give either `frame` or `counts`.

        Parameters
        ----------
        by : str or sequence of str
            The columns whose labels define the poststrata.
        frame : DataFrame, optional
            A table with those labels for every unit in the population.
        counts : mapping, optional
            The number of units in each poststratum, by its label. Shares that sum to 1 or 100
            serve too, and the weights then keep their total.

        Returns
        -------
        Design
            A new design, whose variances allow for the poststratification.
        """
        return self._calibrated(Poststrata.of(self._table, self._counted, by, frame, counts))

    def __repr__(self) -> str:
        stratum_count = len(self._totals.structure.stratum_names)
        if stratum_count == 1:
            return f"<Design of {len(self._table):,} rows>"
        return f"<Design of {len(self._table):,} rows in {stratum_count:,} strata>"

    @property
    def _counted(self) -> Booleans:
        """Whether each row has a positive weight before any calibration."""
        return self._totals.structure.weights > 0

    def _calibrated(self, calibration: Calibration) -> "Design":
        """Return a copy of this design with one more calibration."""
        design = copy.copy(self)
        design._totals = self._totals.calibrated(calibration)
        count = np.count_nonzero(design._totals.weights[self._counted] <= 0)
        if count:
            warn(f"Calibration leaves {count:,} weights at or below 0. Consider fewer terms.")

        sample_size = np.count_nonzero(self._counted)
        size_before = self._totals.weights.sum()
        if np.isclose(design._totals.weights.sum(), sample_size) and size_before > 2 * sample_size:
            warn(
                f"The weights summed to {size_before:,.0f}, and calibration makes them sum to the "
                f"sample's own {sample_size:,} units. Give the whole population's frame or totals."
            )
        return design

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
    ) -> DomainEstimator:
        """Check the arguments that all estimates share, and return the estimator for them."""
        _require_names(variable=variables, by=by)
        check_choice("interval", interval, INTERVALS)
        level = check_level(level)
        totals = with_unbiased_variance(self._totals) if interval == "adjusted" else self._totals
        domains = SampleDomains.of(totals, variables, by, missing, self._undrawn)

        design_columns = list(totals.structure.columns)
        for calibration in totals.calibrations:
            design_columns += calibration.columns
        is_design_variable = all(matches(name, design_columns) for name in variables)
        return DomainEstimator(CheckedTotals(totals, domains, is_design_variable), level, interval)

    def _values(self, variable: str, estimator: DomainEstimator) -> Floats:
        """Return a column's values in the rows that lie in the estimator's domains."""
        inside = self._table.take(estimator.members.rows)
        values = inside.numbers(variable)
        warn_of_sentinels(inside, [variable])
        warn_of_a_total(inside, values)
        return values


def _sites(table: Table, has_weight: Booleans, coords: By, crs: Any) -> Floats:
    """Return each row's point. A row of weight zero needs no coordinates, and gets zeros."""
    weighted = table if has_weight.all() else table.take(has_weight)
    located = Coordinates.of(weighted, coords, crs).points(weighted)
    points = np.zeros((len(table), located.shape[1]))
    points[has_weight] = located
    return points


def _require_names(**arguments: object) -> None:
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
