"""The model's own variance of a share, to first order and at the estimated parameters.

A unit with the predictive mean μ and standard deviation s is at or below t with the probability
Φ(z), where z = (t − μ) / s. By Mehler's formula, two units whose errors have the correlation ρ
have indicators with the covariance φ(z₁) φ(z₂) ρ + O(ρ²). So the variance of their count is about
that of a total with the weights φ(z) / s, plus what that leaves of each unit's own Φ (1 − Φ).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Floats, Integers
from fpcore.population.thinning import Panel
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive import indicators
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.predictor import AdjustsTotals, Predictor
from fpcore.predictive.scenarios import JointErrors, Marginals, joint_errors
from fpcore.predictive.transformed import TransformedDraws

_ENTRIES_PER_CHUNK = 2**20
# Of more thresholds than these, only those are computed whose shares have about these probits.
_KNOT_PROBITS = np.concatenate([[-7, -5.5], np.linspace(-4, 4, 21), [5.5, 7]])
_LEAST_SHARE = 1e-15
# Degrees of freedom come from this many rows for each observation, and no fewer in a domain.
_ROWS_PER_OBSERVATION = 10
_LEAST_ROWS = 2000


class FirstOrder(NamedTuple):
    """Sums over each domain's unobserved units, at its thresholds. Shapes are (domains, k)."""

    variances: Floats  # of the weight at or below the threshold
    slopes: Floats  # Σ weight × φ(z)
    importance: Floats  # (rows,): each row's share of its domain's slopes, summed over thresholds


@dataclass(frozen=True, eq=False)
class ModelVariance:
    """The unobserved rows on the model's scale, under one weighting and division of the units."""

    predictor: Predictor
    distributions: UnitDistributions  # the predictor's own
    units: WeightedUnits
    _found: dict[bytes, FirstOrder] = field(default_factory=dict)

    @cached_property
    def marginals(self) -> Marginals:
        """Each row's mean and standard deviation."""
        return Marginals(*self.distributions.model_moments())

    @cached_property
    def masses(self) -> Floats:
        """The summed weight of each row's units."""
        return self.units.nonsample.weights * self.units.counts

    @cached_property
    def squared_weights(self) -> Floats:
        """The sum of the squared weights of each row's units.

        A row that stands for less than one unit varies as that fraction of a unit does.
        """
        return self.masses * self.units.nonsample.weights * np.minimum(self.units.counts, 1)

    @property
    def joint_errors(self) -> JointErrors | None:
        """The rows' joint errors, if they are normal."""
        return joint_errors(self._linear)

    def share_variances(self, at: Floats, shares: Floats) -> Floats:
        """Return the variance of each domain's share at its thresholds `at`, of shape (domains, k).

        `shares` are the model's there. They are used only to interpolate among many thresholds.
        """
        knots = Knots(at, shares)
        variances = knots.variances(self.first_order(knots.at).variances)
        return np.asarray(variances / self.units.weight_sums[:, np.newaxis] ** 2)

    def first_order(self, at: Floats) -> FirstOrder:
        """Return the sums at thresholds of shape (domains, k), on the data's scale."""
        key = at.tobytes()
        if key not in self._found:
            self._found[key] = self._first_order(self.distributions.to_model(at))
        return self._found[key]

    def freedom(self) -> Floats:
        """Return the degrees of freedom of the model's variance in each domain.

        They are few if the sample says little about a spatial covariance, as a few clusters do.
        A large domain's rows are thinned, which hardly changes how its variance depends on that.
        """
        linear = self._linear
        units = self.units
        if not isinstance(linear, AdjustsTotals) or not units.unobserved_mass.any():
            return np.full(units.size, np.inf)
        most = max(_ROWS_PER_OBSERVATION * len(units.sample.weights), _LEAST_ROWS)
        panel = Panel.poisson(self.masses, units.nonsample.domains, units.size, most)
        weights = np.zeros(len(self.masses))
        weights[panel.rows] = units.nonsample.weights[panel.rows] * panel.expansions
        return linear.adjusted_totals(weights, units.nonsample.domains, units.size).freedom

    @property
    def _linear(self) -> Predictor:
        """The predictor of the transformed response, or the same one without a transform."""
        predictor = self.predictor
        return predictor.inner if isinstance(predictor, TransformedDraws) else predictor

    def _first_order(self, at: Floats) -> FirstOrder:
        mean, sd = self.marginals
        rows = self.units.nonsample
        found = FirstOrder(np.zeros(at.shape), np.zeros(at.shape), np.zeros(len(sd)))
        if not sd.any():
            return found
        weights_per_sd = np.divide(rows.weights, sd, np.zeros(len(sd)), where=sd > 0)
        step = max(_ENTRIES_PER_CHUNK // len(sd), 1)
        for start in range(0, at.shape[1], step):
            columns = slice(start, start + step)
            z = indicators.scores(self._by_row(at[:, columns]), mean, sd)
            densities = indicators.density(z)
            tails = special.ndtr(-np.abs(z))
            own = (tails * (1 - tails) - densities**2) * (sd > 0)
            shared = self._total_variances(weights_per_sd * densities)
            found.variances[:, columns] = shared + self._by_domain(self.squared_weights * own)
            densities *= self.masses
            found.slopes[:, columns] = self._by_domain(densities)
            shares = densities / self._by_row(found.slopes[:, columns] + 1e-300)
            found.importance[:] += shares.sum(axis=0)
        return found._replace(variances=np.maximum(found.variances, 0))

    def _total_variances(self, weights: Floats) -> Floats:
        """Return the variances (domains, k) of totals with the weights (k, rows)."""
        _, domains, size = self.units.nonsample
        errors = self.joint_errors
        together = None if errors is None else errors.total_variances(weights, domains, size)
        if together is not None:
            return together
        return np.column_stack([self._linear.totals(own, domains, size)[1] for own in weights])

    def _by_row(self, values: Floats) -> Floats:
        """Return the domains' values (domains, k) in an array that broadcasts to (k, rows)."""
        return values.T if len(values) == 1 else values.T.take(self.units.nonsample.domains, axis=1)

    def _by_domain(self, values: Floats) -> Floats:
        """Return the sums (domains, k) of the rows' values (k, rows)."""
        _, domains, size = self.units.nonsample
        if size == 1:
            return np.asarray(values.sum(axis=1)[np.newaxis])
        return np.column_stack([np.bincount(domains, own, size) for own in values])


class Knots:
    """Some of many thresholds, from which the errors of the shares at the others are interpolated.

    The error of a share's probit changes slowly with that probit. `at` and the unobserved units'
    `shares` there have the shape (domains, k). The attribute `at` holds the knots, which are all
    the thresholds if those are few.
    """

    def __init__(self, at: Floats, shares: Floats) -> None:
        self.at = at
        self._are_all = at.shape[1] <= len(_KNOT_PROBITS)
        if self._are_all:
            return
        self._probits = special.ndtri(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE))
        columns = np.array([_nearest(own, _KNOT_PROBITS) for own in self._probits])
        self.at = np.take_along_axis(at, columns, 1)
        self._knot_probits = np.take_along_axis(self._probits, columns, 1)

    def variances(self, at_knots: Floats) -> Floats:
        """Return the shares' variances at all thresholds."""
        if self._are_all:
            return at_knots
        of_probits = np.log(at_knots + 1e-300) + self._knot_probits**2
        return np.asarray(np.exp(self._interpolated(of_probits) - self._probits**2))

    def shifts(self, at_knots: Floats) -> Floats:
        """Return small changes in the shares at all thresholds."""
        if self._are_all:
            return at_knots
        of_probits = at_knots / indicators.density(self._knot_probits)
        return self._interpolated(of_probits) * indicators.density(self._probits)

    def _interpolated(self, values: Floats) -> Floats:
        by_domain = zip(self._probits, self._knot_probits, values, strict=True)
        return np.array([np.interp(*own) for own in by_domain])


def _nearest(values: Floats, targets: Floats) -> Integers:
    """Return the position of the value that is nearest to each target."""
    order = np.argsort(values)
    ranks = np.interp(targets, values[order], np.arange(len(values)))
    return order[np.rint(ranks).astype(np.intp)]
