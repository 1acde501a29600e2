"""The distribution of the true shares and quantiles under the model, without simulation.

share_errors.py gives the mean and the variance of the unobserved weight up to a threshold. As a
share of all the unobserved weight, it is given the beta distribution with those two moments.

A quantile's error follows from the share's at that quantile (Woodruff 1952). The share's error is
taken to be the same at nearby thresholds on the probit scale, as it is when a normal population is
shifted.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._types import Booleans, Floats
from fpcore.estimate import Results
from fpcore.population.cdf import PopulationDistribution
from fpcore.population.model_variance import ModelVariance
from fpcore.population.share_errors import ShareErrors, share_errors

# A quantile's mean squared error is found by the trapezoidal rule over these normal scores. They
# are many and evenly spaced, because the observed values put steps in the distribution function.
_NODES = np.linspace(-3.2, 3.2, 9)
_NODE_PROBABILITIES = special.ndtr(_NODES)
_NODE_WEIGHTS = special.softmax(-(_NODES**2) / 2)
# The formula for a quantile needs a share whose standard error is at least so many units. With
# fewer, the steps of the distribution function matter.
_LEAST_UNITS_OF_ERROR = 3.0
_LEAST_SHARE = 1e-15


class TrueValues(NamedTuple):
    """The distribution of a quantity's true value, given the sample. Shapes are (domains, k)."""

    means: Floats
    variances: Floats
    lower: Floats  # the limits of its central interval
    upper: Floats
    freedom: Floats  # (domains,): the degrees of freedom of the model's variance of a total
    holds: Booleans  # (domains,): whether the formula can be trusted

    def around(self, estimates: Floats) -> Results:
        """Return the errors of estimates. An interval is widened to reach its estimate."""
        se = np.sqrt(self.variances + (self.means - estimates) ** 2)
        lower = np.minimum(self.lower, estimates)
        return Results(estimates, se, lower, np.maximum(self.upper, estimates))


def true_shares(
    model: ModelVariance, distribution: PopulationDistribution, at: Floats, level: float
) -> TrueValues | None:
    """Return the true shares at thresholds (domains, k), or None if the model has no formula."""
    masses = _TrueMasses.of(model, distribution, at)
    if masses is None:
        return None
    tail = (1 - level) / 2
    lower, upper = masses.quantiles(np.array([tail, 1 - tail]))
    lower, upper = _in_whole_units(model, lower - masses.observed, upper - masses.observed)
    is_known = masses.errors.variances == 0
    lower = masses.observed + np.where(is_known, masses.means, np.maximum(lower, 0))
    upper = masses.observed + np.where(is_known, masses.means, np.minimum(upper, masses.most))
    sizes = distribution.sizes
    return TrueValues(
        means=(masses.observed + masses.means) / sizes,
        variances=masses.errors.variances / sizes**2,
        lower=lower / sizes,
        upper=np.minimum(upper / sizes, 1),
        freedom=masses.errors.freedom,
        holds=masses.errors.holds,
    )


def true_quantiles(
    model: ModelVariance,
    distribution: PopulationDistribution,
    shares: Floats,
    quantiles: Floats,
    level: float,
) -> TrueValues | None:
    """Return the true quantiles at k shares, given the model's own `quantiles` (domains, k)."""
    masses = _TrueMasses.of(model, distribution, quantiles)
    if masses is None:
        return None
    tail = (1 - level) / 2
    probabilities = np.append([1 - tail, tail], _NODE_PROBABILITIES)
    sizes = distribution.sizes
    estimated = _probit((masses.observed + masses.expected) / sizes)
    errors = _probit(masses.quantiles(probabilities) / sizes) - estimated
    # Where the true CDF lies above the model's, the true quantile is the model's at a lower share.
    moved = np.clip(special.ndtr(_probit(shares) - errors), _LEAST_SHARE, 1 - _LEAST_SHARE)
    found = distribution.quantile(np.hstack(list(moved)))[0]
    lower, upper, *at_nodes = np.hsplit(found, len(probabilities))
    means = np.tensordot(_NODE_WEIGHTS, at_nodes, 1)
    variances = np.tensordot(_NODE_WEIGHTS, (at_nodes - means) ** 2, 1)

    least_variances = (_LEAST_UNITS_OF_ERROR * _unit_weights(model)) ** 2
    is_smooth = np.all(masses.errors.variances >= least_variances, axis=1)
    holds = masses.errors.holds & is_smooth
    return TrueValues(means, variances, lower, upper, masses.errors.freedom, holds)


class _TrueMasses(NamedTuple):
    """The true weight up to each threshold. Arrays broadcast to the shape (domains, k)."""

    observed: Floats
    expected: Floats  # of the unobserved units, at the estimated parameters
    most: Floats  # the weight of all the unobserved units
    errors: ShareErrors

    @classmethod
    def of(
        cls, model: ModelVariance, distribution: PopulationDistribution, at: Floats
    ) -> "_TrueMasses | None":
        expected = distribution.unobserved.mixture(at)
        most = model.units.unobserved_mass[:, np.newaxis]
        errors = share_errors(model, at, expected / np.where(most > 0, most, np.inf))
        if errors is None:
            return None
        return cls(distribution.observed.mixture(at), expected, most, errors)

    @property
    def means(self) -> Floats:
        """The mean of the unobserved units' weight up to each threshold."""
        return np.clip(self.expected + self.errors.shifts, 0, self.most)

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return the quantiles of the whole weight, of shape (probabilities, domains, k)."""
        most = np.where(self.most > 0, self.most, np.inf)
        means = self.means / most
        variances = self.errors.variances / most**2
        greatest_variances = means * (1 - means)
        is_known = (variances <= 1e-14 * greatest_variances) | (greatest_variances == 0)
        # The least size leaves nearly all the probability at 0 and 1.
        sizes = np.maximum(greatest_variances / np.where(is_known, 1, variances) - 1, 1e-3)
        a = np.maximum(sizes * means, 1e-30)
        b = np.maximum(sizes * (1 - means), 1e-30)
        shares = special.betaincinv(a, b, probabilities[:, np.newaxis, np.newaxis])
        return np.asarray(self.observed + self.most * np.where(is_known, means, shares))


def _in_whole_units(model: ModelVariance, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Correct limits on the unobserved weight for its moving in whole units.

    If every unit counts as 1, the limits are rounded. Otherwise each moves out by half a unit.
    """
    units = model.units
    if units.weights_column is None and np.all(units.counts == np.rint(units.counts)):
        return np.rint(lower), np.rint(upper)
    half_unit = _unit_weights(model) / 2
    return lower - half_unit, upper + half_unit


def _unit_weights(model: ModelVariance) -> Floats:
    """Return the weight of a typical unobserved unit in each domain, of shape (domains, 1)."""
    units = model.units
    squares = np.bincount(units.nonsample.domains, model.squared_weights, units.size)
    masses = np.where(units.unobserved_mass > 0, units.unobserved_mass, np.inf)
    return np.asarray(squares / masses)[:, np.newaxis]


def _probit(shares: Floats) -> Floats:
    return np.asarray(special.ndtri(np.clip(shares, _LEAST_SHARE, 1 - _LEAST_SHARE)))
