"""A sample together with how it was drawn."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from fpcore._types import Booleans, Floats, Seed
from fpcore.design import variance_methods as methods
from fpcore.design.calibration import Calibration, Greg, Poststrata
from fpcore.design.domains import Domains, Missing, Undrawn
from fpcore.design.estimators import Question
from fpcore.design.linearization import LONELY_POLICIES
from fpcore.design.skew import unbiased
from fpcore.design.structure import Size, Structure, Values
from fpcore.errors import InputError, check_choice, listing, warn
from fpcore.estimate import Estimate, check_level, complement
from fpcore.intervals import INTERVALS, Interval
from fpcore.kernels.inputs import as_floats
from fpcore.runtime.machine import require_memory
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table, matches

_TABLE_COPIES = 6  # the arrays with a column for each result that are alive at once


class Design:
    """Design-based estimates from a table with a row for each sampled unit.

    Weights are `weights`, or 1 / `probabilities`, or follow from `sizes`: the numbers of units
    that each stage was drawn from. `clusters` names the stages' units, the first stage first.
    `lonely` is what to do about a stratum with one unit. docs/surveys.md describes each `variance`;
    by default it follows from `replicates`, `joint_probabilities` or `coords`.

    In every estimator, `by` names the columns of domains, and `missing="exclude"` treats rows
    without a value or a domain as outside every domain. They stay in the design, as do rows of
    weight zero. A pandas Series given for the rows is matched to them by its index.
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
        joint = None
        if joint_probabilities is not None:
            joint = methods.read_joint(rows, joint_probabilities)
        if joint is not None and weights is None and probabilities is None:
            probabilities = np.diag(joint)
        structure = Structure.of(rows, weights, probabilities, strata, clusters, sizes)
        variance = _implied(replicates, joint, coords) if variance is None else variance
        check_choice("variance", variance, methods.METHODS)
        check_choice("lonely", lonely, LONELY_POLICIES)

        if replicate_scale is not None and variance != "replicate":
            warn(f"replicate_scale is not used by variance={variance!r}. Leave it out.")

        if variance == "linearization":
            engine = methods.linearization(structure, lonely)
        elif variance == "srs":
            engine = methods.simple_random(structure, lonely)
        elif variance == "local":
            points = Coordinates.of(rows, coords, crs).points(rows)
            engine = methods.local(structure, lonely, points, sizes is not None)
        elif variance == "poisson":
            engine = methods.poisson(structure)
        elif variance == "bootstrap":
            engine = methods.bootstrap(structure, lonely, replicates, rng)
        elif variance == "replicate":
            engine = methods.supplied(structure, replicates, replicate_scale)
        else:
            engine = methods.from_joint(structure, variance, joint)
        self._table = rows
        self._engine = engine
        self._undrawn: Undrawn | None = None  # A sampler supplies the rest of its frame.

    @property
    def weights(self) -> Floats:
        """Each row's weight, after any calibration."""
        return self._engine.weights.copy()

    def total(
        self,
        variable: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
        interval: Interval = "standard",
    ) -> Estimate:
        """The Horvitz-Thompson total."""
        self._require_weights()
        question, (y,) = self._ask([variable], by, missing, level, interval)
        return question.total(y)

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
        """The Hájek mean, or the total over a known `size`: a number, or one for each domain.

        The "standard" `interval` is Student's. An "adjusted" one also allows for skew, and for the
        local variance's bias.
        """
        question, (y,) = self._ask([variable], by, missing, level, interval)
        if size is None:
            return question.ratio(y)
        self._require_weights()
        return question.total(y, _domain_sizes(size, question))

    def ratio(
        self,
        numerator: str,
        denominator: str,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
    ) -> Estimate:
        """The ratio of two totals."""
        question, (y, x) = self._ask([numerator, denominator], by, missing, level)
        return question.ratio(y, x)

    def proportion(
        self, variable: str, *, by: By = None, missing: Missing = "error", level: float = 0.95
    ) -> Estimate:
        """The share of units at each level of a column."""
        question = self._question([variable], by, missing, level)
        codes, levels = labels.domains([self._table.take(question.members.rows)], variable)
        _require_room(question, len(levels), f"levels of {variable!r}")
        return question.shares(1.0 * np.equal.outer(codes, np.arange(len(levels))), levels)

    def cdf(
        self,
        variable: str,
        at: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
    ) -> Estimate:
        """The share of units at or below each value."""
        question, (y,) = self._ask([variable], by, missing, level)
        limits, columns = labels.several("at", at)
        _require_room(question, len(limits), "values of at")
        return question.shares(1.0 * np.less_equal.outer(y, limits), columns)

    def exceedance(
        self,
        variable: str,
        at: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
    ) -> Estimate:
        """The share of units above each value."""
        return complement(self.cdf(variable, at, by=by, missing=missing, level=level))

    def standard_deviation(
        self, variable: str, *, by: By = None, missing: Missing = "error", level: float = 0.95
    ) -> Estimate:
        """That of the estimated distribution function."""
        question, (y,) = self._ask([variable], by, missing, level)
        return question.standard_deviation(y)

    def quantile(
        self,
        variable: str,
        q: ArrayLike,
        *,
        by: By = None,
        missing: Missing = "error",
        level: float = 0.95,
    ) -> Estimate:
        """The least sampled value at which the estimated distribution function reaches each q."""
        question, (y,) = self._ask([variable], by, missing, level)
        shares, columns = labels.several("q", q)
        if shares.min() < 0 or shares.max() > 1:
            raise InputError("q must lie between 0 and 1.")
        _require_room(question, len(shares), "values of q")
        return question.quantiles(y, shares, columns)

    def design_effect(
        self, variable: str, *, by: By = None, missing: Missing = "error"
    ) -> "float | pd.Series[float]":
        """Return the mean's variance over that of a simple random sample of as many units.

        That sample is drawn without replacement if the design has `sizes` or `probabilities`.
        With weights alone it is drawn with replacement, so their scale does not matter.
        """
        question, (y,) = self._ask([variable], by, missing, 0.95)
        return _labelled(question.design_effects(y), question)

    def effective_size(
        self, *, by: By = None, missing: Missing = "error"
    ) -> "float | pd.Series[float]":
        """Kish's (Σw)² / Σw²."""
        question = self._question([], by, missing, 0.95)
        return _labelled(question.effective_sizes(), question)

    def calibrate(
        self, formula: str, frame: object = None, *, totals: Mapping[str, float] | None = None
    ) -> "Design":
        """A design whose GREG weights reproduce the totals of a formula's columns, as in "~ x + z".

        They come from a frame of all units, or from `totals` by column name, "Intercept" included.
        """
        return self._with(Greg.of(self._table, self._counted, formula, frame, totals))

    def poststratify(
        self,
        by: str | Sequence[str],
        frame: object = None,
        *,
        counts: Mapping[Any, float] | None = None,
    ) -> "Design":
        """Return a design whose weights sum to each poststratum's size, in a frame or `counts`.

        `counts` may also be shares that sum to 1. The weights then keep their total.
        """
        return self._with(Poststrata.of(self._table, self._counted, by, frame, counts))

    def __repr__(self) -> str:
        strata = len(self._engine.structure.stratum_names)
        return f"<Design of {len(self._table):,} rows{f' in {strata:,} strata' * (strata > 1)}>"

    @property
    def _counted(self) -> Booleans:
        """Return the rows that have a positive weight before any calibration."""
        return self._engine.structure.weights > 0

    def _with(self, calibration: Calibration) -> "Design":
        design = copy.copy(self)
        design._engine = self._engine.calibrated(calibration)
        if count := np.count_nonzero(design._engine.weights[self._counted] <= 0):
            message = f"Calibration leaves {count:,} weights at or below 0. Consider fewer terms."
            warn(message)
        return design

    def _require_weights(self) -> None:
        is_scaled = any(calibration.sets_size for calibration in self._engine.calibrations)
        if not self._engine.structure.is_weighted and not is_scaled:
            raise InputError("A total needs the design's weights, probabilities or sizes.")

    def _ask(
        self,
        variables: list[str],
        by: By,
        missing: Missing,
        level: float,
        interval: Interval = "standard",
    ) -> tuple[Question, list[Floats]]:
        question = self._question(variables, by, missing, level, interval)
        inside = self._table.take(question.members.rows)
        return question, [inside.numbers(name) for name in variables]

    def _question(
        self,
        variables: list[str],
        by: By,
        missing: Missing,
        level: float,
        interval: Interval = "standard",
    ) -> Question:
        check_choice("interval", interval, INTERVALS)
        level = check_level(level)
        engine = unbiased(self._engine) if interval == "adjusted" else self._engine
        domains = Domains.of(engine, variables, by, missing, self._undrawn)
        controlled = list(engine.structure.columns)
        for calibration in engine.calibrations:
            controlled += calibration.columns
        is_design_variable = all(matches(name, controlled) for name in variables)
        return Question(engine, domains, level, interval, is_design_variable)


def _implied(replicates: object, joint: Floats | None, coords: By) -> str:
    if replicates is not None:
        return (
            "replicate" if isinstance(replicates, str) or is_list_like(replicates) else "bootstrap"
        )
    if joint is not None:
        return "sen-yates-grundy"
    return "linearization" if coords is None else "local"


def _require_room(question: Question, columns: int, what: str) -> None:
    """Refuse a table with more results for each domain than memory can hold."""
    rows = len(question.members.rows)
    domains = 1 if question.domains.index is None else len(question.domains.index)
    require_memory(
        8.0 * _TABLE_COPIES * columns * (rows + 2 * domains),
        f"Estimating for {columns:,} {what} from {rows:,} rows",
        "Ask for fewer at a time.",
    )


def _domain_sizes(size: Any, question: Question) -> Floats:
    """Return the known size of each domain that has an observed value."""
    if question.domains.index is not None:
        names = question.domains.index[question.domains.places]
        if not hasattr(size, "keys") or any(name not in size for name in names):
            raise InputError(f"size must map each domain to its size: {listing(names)}.")
        size = [size[name] for name in names]
    sizes = as_floats("size", size)
    if sizes.shape != (question.members.size,):
        raise InputError("size must be one number, or with by= one number for each domain.")
    if np.any(sizes < np.maximum(np.bincount(question.members.domains, minlength=len(sizes)), 1)):
        raise InputError(
            "size is smaller than the sample. Give the number of units in the population."
        )
    return sizes


def _labelled(values: Floats, question: Question) -> "float | pd.Series[float]":
    domains = question.domains
    if domains.index is None:
        return float(values[0])
    return pd.Series(domains.padded(values), domains.index)
