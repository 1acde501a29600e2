"""A sample together with how it was drawn."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fpcore._types import Floats, Seed
from fpcore.design import methods
from fpcore.design.base import Members, Variance
from fpcore.design.calibration import Calibration, Greg, Poststrata
from fpcore.design.engine import Engine
from fpcore.design.estimators import Question
from fpcore.design.linearization import LONELY_POLICIES
from fpcore.design.replicates import Replicates
from fpcore.design.skew import unbiased
from fpcore.design.structure import Size, Structure, Values
from fpcore.errors import InputError, check_choice, listing, warn
from fpcore.estimate import Estimate, check_level, complement
from fpcore.kernels._inputs import as_floats, as_joint
from fpcore.solvers.adjustment import INTERVALS, Interval
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

Missing = Literal["error", "exclude"]


class Design:
    """Design-based estimates from a table with a row for each sampled unit.

    Weights are `weights`, or 1 / `probabilities`, or follow from `sizes`: the numbers of units
    that each stage was drawn from. `clusters` names the stages' units, the first stage first.
    `lonely` is what to do about a stratum with one unit. docs/surveys.md describes each `variance`;
    by default it follows from `replicates`, `joint_probabilities` or `coords`.

    In every estimator, `by` names the columns of domains, and `missing="exclude"` treats rows
    without a value as outside every domain. They stay in the design.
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
        joint = None if joint_probabilities is None else as_joint(joint_probabilities, len(rows))
        if joint is not None and weights is None and probabilities is None:
            probabilities = np.diag(joint)
        structure = Structure.of(rows, weights, probabilities, strata, clusters, sizes)
        variance = _implied(replicates, joint, coords) if variance is None else variance
        check_choice("variance", variance, methods.METHODS)
        check_choice("lonely", lonely, LONELY_POLICIES)

        method: Variance | Replicates
        if variance == "bootstrap":
            method = methods.bootstrap(structure, lonely, replicates, rng)
        elif variance == "replicate":
            method = methods.supplied(structure, replicates, replicate_scale)
        else:
            points = Coordinates.of(rows, coords, crs).points(rows) if variance == "local" else None
            method = methods.formula_variance(
                variance, structure, lonely, points, joint, sizes is not None
            )
        self._table, self._engine = rows, Engine(structure, method)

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
        return question.quantiles(y, shares, columns)

    def design_effect(
        self, variable: str, *, by: By = None, missing: Missing = "error"
    ) -> "float | pd.Series[float]":
        """The mean's variance over that of a simple random sample without replacement."""
        question, (y,) = self._ask([variable], by, missing, 0.95)
        return _labelled(question.design_effects(y), question)

    def effective_size(self, *, by: By = None) -> "float | pd.Series[float]":
        """Kish's (Σw)² / Σw²."""
        question = self._question([], by, "error", 0.95)
        return _labelled(question.effective_sizes(), question)

    def calibrate(
        self, formula: str, frame: object = None, *, totals: Mapping[str, float] | None = None
    ) -> "Design":
        """A design whose GREG weights reproduce the totals of a formula's columns, as in "~ x + z".

        They come from a frame of all units, or from `totals` by column name, "Intercept" included.
        """
        return self._with(Greg.of(self._table, formula, frame, totals))

    def poststratify(
        self,
        by: str | Sequence[str],
        frame: object = None,
        *,
        counts: Mapping[Any, float] | None = None,
    ) -> "Design":
        """A design whose weights sum to each poststratum's size, from a frame or from `counts`."""
        return self._with(Poststrata.of(self._table, by, frame, counts))

    def __repr__(self) -> str:
        strata = len(self._engine.structure.stratum_names)
        return f"<Design of {len(self._table):,} rows{f' in {strata:,} strata' * (strata > 1)}>"

    def _with(self, calibration: Calibration) -> "Design":
        design = copy.copy(self)
        design._engine = self._engine.calibrated(calibration)
        if count := np.count_nonzero(design._engine.weights <= 0):
            message = f"Calibration leaves {count:,} weights at or below 0. Consider fewer terms."
            warn(message)
        return design

    def _require_weights(self) -> None:
        if not self._engine.structure.is_weighted and not self._engine.calibrations:
            raise InputError("A total needs the design's weights, probabilities or sizes.")

    def _ask(
        self,
        variables: list[str],
        by: By,
        missing: Missing,
        level: float,
        interval: Interval = "standard",
    ) -> tuple[Question, list[Floats]]:
        check_choice("interval", interval, INTERVALS)
        engine = unbiased(self._engine) if interval == "adjusted" else self._engine
        question = replace(
            self._question(variables, by, missing, level), engine=engine, interval=interval
        )
        inside = self._table.take(question.members.rows)
        return question, [inside.numbers(name) for name in variables]

    def _question(self, variables: list[str], by: By, missing: Missing, level: float) -> Question:
        check_choice("missing", missing, ("error", "exclude"))
        table, inside = self._table, np.ones(len(self._table), dtype=bool)
        for name in variables:
            absent = table.column(name).isna().to_numpy()
            if missing == "error" or absent.all():
                remedy = "Fill it in, or pass missing='exclude' to put them outside the domain."
                table.refuse(absent, f"Column {name!r} is missing", remedy)
            inside &= ~absent
        domains, index = labels.strata(table, by)
        members = Members(np.flatnonzero(inside), domains[inside], len(index))
        return Question(self._engine, members, None if by is None else index, check_level(level))


def _implied(replicates: object, joint: Floats | None, coords: By) -> str:
    if replicates is not None:
        return "replicate" if isinstance(replicates, Sequence) else "bootstrap"
    if joint is not None:
        return "sen-yates-grundy"
    return "linearization" if coords is None else "local"


def _domain_sizes(size: Any, question: Question) -> Floats:
    if question.index is not None:
        if not hasattr(size, "keys") or any(name not in size for name in question.index):
            raise InputError(f"size must map each domain to its size: {listing(question.index)}.")
        size = [size[name] for name in question.index]
    sizes = as_floats("size", size)
    if np.any(sizes < np.maximum(np.bincount(question.members.domains, minlength=len(sizes)), 1)):
        raise InputError(
            "size is smaller than the sample. Give the number of units in the population."
        )
    return sizes


def _labelled(values: Floats, question: Question) -> "float | pd.Series[float]":
    return float(values[0]) if question.index is None else pd.Series(values, question.index)
