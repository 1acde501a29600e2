"""The model's errors of shares by a formula, which stands for simulating the population.

The first-order variance of model_variance.py is a sum over all rows. The rest is a correction, for
which a panel of the rows is enough. It has the further terms of Mehler's formula, and the changes
in the share and in its variance between scenarios for the estimated parameters.

A large sample usually decides the parameters well, and rows are then predicted from their
neighbours. Otherwise each domain's panel is kriged jointly, under nodes of the posterior.
"""

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy import special

from fpcore._progress import progress
from fpcore._types import Booleans, Floats, Integers
from fpcore.kernels.groups import group_order, group_totals
from fpcore.population.model_variance import FirstOrder, Knots, ModelVariance
from fpcore.population.thinning import Panel
from fpcore.predictive import indicators
from fpcore.predictive.expansion import Pairs
from fpcore.predictive.indicators import Indicators
from fpcore.predictive.scenarios import JointErrors, JointNormal, LocalErrors, Marginals, Scenarios

_LEAST_FREEDOM = 15  # With fewer degrees of freedom, three values cannot stand for the scale.
# These are the nodes and the weights of the Gauss-Hermite rule.
_NODES = np.array([0, -sqrt(3), sqrt(3)])
_NODE_WEIGHTS = np.array([4, 1, 1]) / 6

_LEAST_PANEL = 160  # rows in a domain
_MOST_PANEL = 1500
_PANEL_PAIRS = 2e7  # in all domains together, unless their panels have the least size
_LOCAL_ROWS = 4000  # in all domains together, likewise
_LEAST_PAIRS = 64  # in a domain
_POOL_PER_OBSERVATION = 4  # Pairs come from so many rows, which then have near neighbours.

# The parameters are well decided if the logarithms of the units' variances have at most this sd.
_MOST_LOCAL_CHANGE = 0.08
# A few scenarios are enough if the logarithm of a total's variance has at most this sd among them.
_MOST_COARSE_CHANGE = 0.35
_MOST_MISFIT = 2.0  # A panel must repeat the first-order variance to within this factor.
_MOST_GATHERED = 0.15  # The gathered terms are approximate, and may be this share of a variance.
_NEGLIGIBLE = 1e-6  # This is a number of units, which a standard error need not resolve.


class ShareErrors(NamedTuple):
    """How the true weight up to each threshold differs from the model's estimate of it."""

    shifts: Floats  # (domains, k): the mean of the difference
    variances: Floats  # (domains, k)
    freedom: Floats  # (domains,): the degrees of freedom of the model's variance of a total
    holds: Booleans  # (domains,): whether the formula can be trusted


def share_errors(model: ModelVariance, at: Floats, shares: Floats) -> ShareErrors | None:
    """Return the errors at thresholds (domains, k), or None if the model has no such formula.

    `shares` are those of the domains' unobserved units there.
    """
    errors = model.joint_errors
    if errors is None or errors.scale_freedom < _LEAST_FREEDOM or not model.marginals.sd.any():
        return None
    knots = Knots(at, shares)
    formula = _Formula(
        model, errors, model.distributions.to_model(knots.at), model.first_order(knots.at)
    )
    found = formula.errors()
    return found._replace(
        shifts=knots.shifts(found.shifts), variances=knots.variances(found.variances)
    )


class _Sums(NamedTuple):
    """Sums over a domain's panel in one scenario. Arrays are (values of the scale, k)."""

    masses: Floats  # the expected weight up to each threshold
    slopes: Floats
    first_order: Floats
    variances: Floats
    gathered: Floats  # the part of the variances that the last term gives
    of_total: float  # the variance of the plain total, at the scenario's own scale


class _PanelRows(NamedTuple):
    """What a panel's rows stand for."""

    rows: Integers
    masses: Floats
    squared_weights: Floats  # the sum of the squared weights of the units
    like_pairs: Floats  # the sum of the products of the weights of two units in one row


@dataclass(frozen=True, eq=False)
class _Formula:
    """The formula at thresholds `at` of shape (domains, k), which are on the model's scale."""

    model: ModelVariance
    joint: JointErrors
    at: Floats
    first: FirstOrder

    def errors(self) -> ShareErrors:
        """Return the errors from neighbours where those serve, and elsewhere from scenarios."""
        size = len(self.at)
        found = ShareErrors(
            shifts=np.zeros(self.at.shape),
            variances=np.zeros(self.at.shape),
            freedom=np.full(size, np.inf),
            holds=np.zeros(size, dtype=bool),
        )
        local = self.joint.local()
        if local is not None:
            found = self._from_neighbors(local)
        order, offsets = group_order(self.model.units.nonsample.domains, size)
        all_rows = np.arange(len(self._sizes))[order]
        for domain in progress(np.flatnonzero(~found.holds).tolist(), "Domains"):
            rows = all_rows[offsets[domain] : offsets[domain + 1]]
            shifts, variances, freedom, holds = self._from_scenarios(domain, rows)
            found.shifts[domain] = shifts
            found.variances[domain] = variances
            found.freedom[domain] = freedom
            found.holds[domain] = holds
        return found

    @cached_property
    def _sizes(self) -> Floats:
        """The rows' sizes for a panel: half by their weight, and half by their effect on shares."""
        model = self.model
        _, domains, size = model.units.nonsample
        sizes = np.zeros(len(domains))
        for part in (model.masses, self.first.importance):
            uncertain = part * (model.marginals.sd > 0)
            sizes += uncertain / (np.bincount(domains, uncertain, size) + 1e-300)[domains]
        return sizes

    @cached_property
    def _scales(self) -> tuple[Floats, Floats]:
        """Values of the estimated over the true common factor of the sds, and their probabilities.

        Its square is χ² over its degrees of freedom, whose cube root is nearly normal (Wilson and
        Hilferty 1931). The first value is 1, and has no probability unless the factor is known.
        """
        variance = 2 / (9 * self.joint.scale_freedom)
        if not variance:
            return np.ones(1), np.ones(1)
        ratios = (1 - variance + sqrt(variance) * _NODES) ** 1.5
        return np.append(1, ratios), np.append(0, _NODE_WEIGHTS)

    def _expanded(self, rows: Integers, expansions: Floats) -> _PanelRows:
        masses = self.model.masses[rows]
        squares = self.model.squared_weights[rows]
        like_pairs = np.where(self.model.units.counts[rows] > 1, masses**2 - squares, 0)
        return _PanelRows(rows, expansions * masses, expansions * squares, expansions * like_pairs)

    def _moved(self, rows: Integers, fitted: Marginals, moved: Marginals) -> Marginals:
        """Return the rows' own marginals, changed as they are from one scenario to another."""
        mean, sd = self.model.marginals
        return Marginals(
            mean[rows] + (moved.mean - fitted.mean),
            np.maximum(sd[rows] + (moved.sd - fitted.sd), 0),
        )

    def _from_scenarios(self, domain: int, rows: Integers) -> tuple[Floats, Floats, float, bool]:
        """Return the fields of `ShareErrors` for one domain, which has these rows."""
        nothing = np.zeros(self.at.shape[1])
        exact = self.first.variances[domain]
        panel = Panel.systematic(
            self._sizes[rows], self.model.marginals.mean[rows], self._panel_size(domain)
        )
        if not len(panel.rows):
            return nothing, nothing, np.inf, True
        scenarios = self.joint.scenarios(is_fine=False)
        if scenarios is None:
            return nothing, nothing, np.inf, False
        kept = self._expanded(rows[panel.rows], panel.expansions)
        ratios, scale_probabilities = self._scales
        fitted = scenarios.fitted(kept.rows)
        base = self._sums(domain, kept, fitted.marginals, fitted, ratios[:1])

        def under(scenarios: Scenarios) -> tuple[_Sums, float]:
            """Return the scenarios' stacked sums, and their mean squared change of log variance."""
            each = [
                self._sums(domain, kept, fitted.marginals, other(kept.rows), ratios)
                for other in scenarios.others
            ]
            stacked = _Sums._make(map(np.array, zip(*each, strict=True)))
            return stacked, scenarios.probabilities @ np.log(stacked.of_total / base.of_total) ** 2

        moved, change = under(scenarios)
        if change > _MOST_COARSE_CHANGE**2:
            scenarios = self.joint.scenarios(is_fine=True) or scenarios
            moved, change = under(scenarios)

        def expected(values: Floats) -> Floats:
            return np.asarray(scenarios.probabilities @ (scale_probabilities @ values))

        # The panel's sums are scaled so that they repeat the sums over all rows.
        is_resolved = exact > _NEGLIGIBLE**2 * kept.squared_weights.sum() / len(rows)
        slope_ratios = np.where(
            is_resolved, self.first.slopes[domain] / (base.slopes[0] + 1e-300), 1
        )
        variance_ratios = np.where(is_resolved, exact / np.maximum(base.first_order[0], 1e-300), 1)
        changes = slope_ratios * (moved.masses - base.masses)
        shifts = expected(changes)
        within = np.maximum(expected(moved.variances), 0)
        variances = variance_ratios * within + expected((changes - shifts) ** 2)
        is_doubtful = np.abs(np.log(variance_ratios)) > np.log(_MOST_MISFIT)
        is_doubtful |= is_resolved & (expected(moved.gathered) > _MOST_GATHERED * variances)
        return shifts, variances, float(self._freedom(change)), not is_doubtful.any()

    def _panel_size(self, domain: int) -> int:
        """Return the number of independent units that would give as precise a share, in limits."""
        first = self.first
        effective = np.median(first.slopes[domain] ** 2 / (first.variances[domain] + 1e-300))
        most = min(sqrt(_PANEL_PAIRS / len(self.at)), _MOST_PANEL)
        return round(max(min(effective, most), _LEAST_PANEL))

    def _sums(
        self, domain: int, panel: _PanelRows, fitted: Marginals, joint: JointNormal, ratios: Floats
    ) -> _Sums:
        """Return a panel's sums under its `joint` distribution, with the sds divided by ratios."""
        mean, sd = self._moved(panel.rows, fitted, joint.marginals)
        z = indicators.scores(self.at[domain], mean[:, np.newaxis], sd[:, np.newaxis])
        units = Indicators.of((z[:, np.newaxis] * ratios[:, np.newaxis]).reshape(len(z), -1))
        correlations = joint.correlations
        within_rows = correlations.diagonal().copy()
        np.fill_diagonal(correlations, 0)

        coefficients = units.coefficients
        terms = indicators.summed_terms(panel.masses[:, np.newaxis] * coefficients, correlations)
        if panel.like_pairs.any():
            terms += panel.like_pairs @ indicators.pair_terms(
                coefficients, coefficients, within_rows
            )
        own = panel.squared_weights @ units.variances

        spreads = panel.masses * sd
        of_units = (panel.squared_weights + panel.like_pairs * within_rows) @ sd**2
        # A panel's sampling error must not cancel the variance.
        between_rows = spreads @ correlations @ spreads
        of_total = max(float(of_units + between_rows), 1e-3 * float(of_units), 1e-300)
        shape = (len(ratios), -1)
        return _Sums(
            masses=(panel.masses @ units.probabilities).reshape(shape),
            slopes=(panel.masses @ coefficients[0]).reshape(shape),
            first_order=(own + terms[0]).reshape(shape),
            variances=(own + terms.sum(axis=0)).reshape(shape),
            gathered=terms[-1].reshape(shape),
            of_total=of_total,
        )

    def _freedom(self, change: Floats | float) -> Floats:
        """Return Satterthwaite's degrees of freedom, given the variance of a log variance."""
        return np.maximum(2 / (change + 2 / self.joint.scale_freedom + 1e-12), 1)

    def _from_neighbors(self, local: LocalErrors) -> ShareErrors:
        """Return all domains' errors by the delta method, with the correlations held fixed."""
        _, domains, size = self.model.units.nonsample
        panel = Panel.poisson(self._sizes, domains, size, max(_LOCAL_ROWS // size, _LEAST_PANEL))
        order, offsets = group_order(domains[panel.rows], size)
        kept = self._expanded(panel.rows[order], panel.expansions[order])
        at = self.at[domains[kept.rows]]

        def totals(values: Floats) -> Floats:
            return group_totals(kept.masses[:, np.newaxis] * values, offsets)

        fitted, *at_sigma_points = local.marginals(kept.rows)
        z = self._scores(at, self._moved(kept.rows, fitted, fitted))
        slopes = totals(indicators.density(z)) + 1e-300
        masses = totals(special.ndtr(z))

        def changes(moved_z: Floats) -> Floats:
            return np.asarray((totals(special.ndtr(moved_z)) - masses) * self.first.slopes / slopes)

        terms = self._further_terms(local)
        at_estimate = np.maximum(self.first.variances + terms.sum(axis=0), self.first.variances / 2)
        shifts = np.zeros(self.at.shape)
        squares = np.zeros(self.at.shape)
        for ratio, probability in zip(*self._scales, strict=True):
            within = at_estimate * (totals(indicators.density(ratio * z)) / slopes) ** 2
            moved_by = changes(ratio * z)
            shifts += probability * moved_by
            squares += probability * (within + moved_by**2)
        variances = squares - shifts**2

        change = np.zeros(size)
        for moved in at_sigma_points:
            variances += changes(self._scores(at, self._moved(kept.rows, fitted, moved))) ** 2 / 2
            log_ratios = 2 * np.log((moved.sd + 1e-300) / (fitted.sd + 1e-300))
            sums = totals(np.column_stack([log_ratios**2 / 2, np.ones(len(at))]))
            change += sums[:, 0] / (sums[:, 1] + 1e-300)
        is_resolved = self.first.variances > _NEGLIGIBLE**2 * kept.squared_weights.min(
            initial=np.inf
        )
        is_doubtful = (is_resolved & (terms[-1] > _MOST_GATHERED * variances)).any(axis=1)
        holds = (change <= _MOST_LOCAL_CHANGE**2) & ~is_doubtful
        return ShareErrors(shifts, variances, self._freedom(change), holds)

    def _further_terms(self, local: LocalErrors) -> Floats:
        """Return the terms (4, domains, k) beyond the first, from a sample of pairs of rows."""
        _, domains, size = self.model.units.nonsample
        n = len(self.model.units.sample.weights)
        most = max(max(_POOL_PER_OBSERVATION * n, _LOCAL_ROWS) // size, 4 * _LEAST_PANEL)
        pool = self._expanded(*Panel.poisson(self._sizes, domains, size, most))
        sizes = pool.masses / self.model.masses[pool.rows] * self._sizes[pool.rows]
        pairs = Pairs.within(domains[pool.rows], sizes, local.near_order(pool.rows), _LEAST_PAIRS)

        # Pairs within a row are weighed at no more rows than the other pairs are.
        alike = Panel.poisson(pool.like_pairs, domains[pool.rows], size, most=_LEAST_PANEL)
        left = pool.rows[np.append(pairs.left, alike.rows)]
        right = pool.rows[np.append(pairs.right, alike.rows)]
        weights = np.append(
            pairs.weights * pool.masses[pairs.left] * pool.masses[pairs.right],
            alike.expansions * pool.like_pairs[alike.rows],
        )
        mean, sd = self.model.marginals
        at = self.at[domains[left]]
        of_left, of_right = (
            Indicators.of(self._scores(at, Marginals(mean[rows], sd[rows]))).coefficients
            for rows in (left, right)
        )
        terms = indicators.pair_terms(of_left, of_right, local.correlations(left, right))[1:]
        sums = np.zeros((size, len(terms), at.shape[1]))
        np.add.at(sums, domains[left], (weights[:, np.newaxis] * terms).swapaxes(0, 1))
        return sums.swapaxes(0, 1)

    @staticmethod
    def _scores(at: Floats, rows: Marginals) -> Floats:
        return indicators.scores(at, rows.mean[:, np.newaxis], rows.sd[:, np.newaxis])
