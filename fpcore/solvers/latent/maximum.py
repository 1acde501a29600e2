"""Maximum pseudo-likelihood with one area effect (Parker, Janicki and Holan 2019, equations 6-11).

The effects are integrated out by adaptive Gauss-Hermite quadrature, which is exact for a normal
response. Standard errors are the sandwich of Rabe-Hesketh and Skrondal (2006).

θ holds β, then the sd of the area effects if there are any, and then for a normal response the log
of the unit variance. An area's effect is that sd times a standard normal z.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.solvers.latent.effects import indicators
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.latent.sandwich import curvatures

_NODES = 15
_NORMAL_NODES = 3  # These integrate a normal response's likelihood and scores exactly.
_LEAST_INFORMATION = 1e-6  # With less for each unit in some direction, the outcomes are separated.
_LEAST_VARIANCE_RATIO = 1e-4  # A sandwich variance below this share of the model's has collapsed.
_GRID_SIZE = 24  # This many values stand for the uncertainty of the area effects' sd.
_NEGLIGIBLE_FALL = 7.0  # The grid ends where the log-likelihood has fallen by about this much.


class Maximum(NamedTuple):
    """The estimate of θ, with its sandwich covariance."""

    parameters: Floats
    covariance: Floats
    log_likelihood: float
    converged: bool


class _Quadrature(NamedTuple):
    """Each area's integral over its effect, at one θ."""

    log_likelihoods: Floats  # (areas,)
    scores: Floats  # (areas, parameters)
    nodes: Floats  # (areas, nodes): values of z
    shares: Floats  # (areas, nodes): their posterior probabilities


class MarginalPseudoLikelihood:
    """The sum over areas of each one's weight times the log of its marginal pseudo-likelihood.

    The design should be well scaled, and a normal response should have a variance near 1.
    """

    def __init__(self, model: LatentModel, area_weights: Floats) -> None:
        self._model = model
        self._area_weights = area_weights
        self._is_normal = model.response_model.is_normal
        self._has_areas = bool(model.components)
        self._p = model.design.shape[1]
        # All that follows has a row for each cell.
        areas = model.components[0].levels if self._has_areas else np.zeros_like(model.cell)
        self._area = model.of_cells(areas)
        self._x = model.of_cells(model.design)
        self._offsets = model.of_cells(model.offsets)
        self._w = model.by_cell(model.weights)[:, np.newaxis]
        self._wy = model.by_cell(model.weights * model.response)[:, np.newaxis]
        self._wyy = model.by_cell(model.weights * model.response**2)[:, np.newaxis]

        self._area_sums = indicators(self._area, len(area_weights)).T.tocsr()
        self._total_weight = float(area_weights @ (self._area_sums @ self._w)[:, 0])
        count = _NORMAL_NODES if self._is_normal else _NODES
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(count)
        self._log_weights = np.log(weights / weights.sum()) + self._nodes**2 / 2

    def maximise(self) -> Maximum:
        """Return the maximum, found by BFGS and polished by one Newton step."""
        p = self._p
        start: Floats = np.zeros(p)
        if self._has_areas:
            start = np.append(start, 0.5)
        if self._is_normal:
            start = np.append(start, 0.0)
        options = {"gtol": 1e-9}
        theta = optimize.minimize(self._cost, start, jac=True, method="BFGS", options=options).x  # type: ignore[call-overload]
        if not self._is_normal:
            eigenvalues = np.linalg.eigvalsh(self._hessian(theta)[:p, :p])
            if np.any(eigenvalues < _LEAST_INFORMATION):
                raise InputError(
                    "The covariates separate the 0s from the 1s, so the likelihood has no maximum. "
                    "Merge rare levels, or use method='bayes'."
                )
        if self._has_areas:
            theta[p] = abs(theta[p])  # The likelihood is even in the sd.
        inverse = np.linalg.pinv(self._hessian(theta), hermitian=True)
        _, gradient = self._cost(theta)
        newton_step = inverse @ gradient
        converged = bool(np.abs(newton_step).max(initial=0) < 1e-3)
        if converged:
            theta = theta - newton_step
        cost, _ = self._cost(theta)
        return Maximum(theta, self._sandwich(theta, inverse), -self._total_weight * cost, converged)

    def effects(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each area effect's mean, its sd allowing for the design, and its slopes in β."""
        beta, sd, variance = self._split(theta)
        _, _, z, shares = self._integrate(theta)
        z_means = (z * shares).sum(axis=1)
        z_variances = ((z - z_means[:, np.newaxis]) ** 2 * shares).sum(axis=1)
        eta = self._x @ beta + self._offsets + sd * z_means[self._area]
        information, score_variances = curvatures(self._model, eta, variance)
        precisions = 1 + sd**2 * (self._area_sums @ information)
        design_sums = self._area_sums @ (information[:, np.newaxis] * self._x)
        slopes = -(sd**2) * design_sums / precisions[:, np.newaxis]
        sandwich_middles = 1 + sd**2 * (self._area_sums @ score_variances)
        return sd * z_means, sd * np.sqrt(z_variances * sandwich_middles / precisions), slopes

    def plausible_sds(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return a grid of the area effects' sd, and the share of the likelihood at each value.

        That is the posterior under a flat prior, with the other parameters at their estimates.
        Multiplying by |I|^(−1/2), where I is β's information, allows for having estimated β.
        """
        weights = self._area_weights / self._area_weights.mean()
        _, estimate, _ = self._split(theta)
        cell_information, _ = self._curvatures(theta)

        def log_likelihood(sd: float) -> float:
            by_area = self._integrate(self.with_sd(theta, sd)).log_likelihoods
            information, _ = self._information(cell_information, sd)
            return float(weights @ by_area - np.linalg.slogdet(information)[1] / 2)

        floor = log_likelihood(estimate) - _NEGLIGIBLE_FALL

        def end_towards(limit: float) -> float:
            step = limit - estimate
            while abs(step) > 1e-6 and log_likelihood(estimate + step / 2) < floor:
                step /= 2
            return estimate + step

        edges = np.linspace(end_towards(0), end_towards(2 * max(estimate, 1)), _GRID_SIZE + 1)
        sds = (edges[:-1] + edges[1:]) / 2
        return sds, special.softmax([log_likelihood(sd) for sd in sds])

    def at_least_modelled(self, covariance: Floats, theta: Floats, sd: float) -> Floats:
        """Return β's covariance, raised to the model's own at this sd wherever it is less.

        The sandwich rests on the spread between areas. Where that is by chance smaller than their
        units explain, as it is when the sd is estimated as 0, the sandwich is too small.
        """
        if not self._p:
            return covariance
        cell_information, score_variances = self._curvatures(theta)
        information, adjusted = self._information(cell_information, sd)
        weighted = self._area_weights[self._area, np.newaxis] * adjusted
        of_effects = sd * (self._area_sums @ (cell_information[:, np.newaxis] * weighted))
        of_units = weighted.T @ (score_variances[:, np.newaxis] * weighted)
        inverse = np.linalg.inv(information)
        modelled = inverse @ (of_units + of_effects.T @ of_effects) @ inverse
        ratios, axes = linalg.eigh(covariance, modelled)
        roots = modelled @ axes
        return np.asarray(roots * np.maximum(ratios, 1) @ roots.T)

    def with_sd(self, theta: Floats, sd: float) -> Floats:
        """Return the parameters with this sd of the area effects."""
        changed = theta.copy()
        changed[self._p] = sd
        return changed

    def _cost(self, theta: Floats) -> tuple[float, Floats]:
        """Return minus the log pseudo-likelihood for each unit of weight, and its gradient."""
        integral = self._integrate(theta)
        value = float(-self._area_weights @ integral.log_likelihoods) / self._total_weight
        return value, -self._area_weights @ integral.scores / self._total_weight

    def _hessian(self, theta: Floats) -> Floats:
        """Return the Hessian of the cost, by central differences of its gradient."""
        steps = 1e-5 * np.eye(len(theta))
        differences = [self._cost(theta + step)[1] - self._cost(theta - step)[1] for step in steps]
        hessian = np.array(differences) / 2e-5
        return np.asarray((hessian + hessian.T) / 2)

    def _sandwich(self, theta: Floats, inverse_hessian: Floats) -> Floats:
        """Return the sandwich covariance of θ."""
        scores = self._cluster_scores(theta) / self._total_weight
        score_covariance = np.atleast_2d(np.cov(scores, rowvar=False)) * len(scores)
        covariance = inverse_hessian @ score_covariance @ inverse_hessian
        p = self._p
        if self._has_areas and p:
            modelled = inverse_hessian[:p, :p] * self._area_weights.mean() / self._total_weight
            covariance[:p, :p] = _completed(covariance[:p, :p], modelled)
        return np.asarray(covariance)

    def _curvatures(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each cell's information and the variance of its score, at the fitted effects."""
        beta, _, variance = self._split(theta)
        effects, _, _ = self.effects(theta)
        eta = self._x @ beta + self._offsets + effects[self._area]
        return curvatures(self._model, eta, variance)

    def _information(self, cell_information: Floats, sd: float) -> tuple[Floats, Floats]:
        """Return β's information, and the design less what the area effects absorb of it."""
        design_sums = self._area_sums @ (cell_information[:, np.newaxis] * self._x)
        precisions = 1 + sd**2 * (self._area_sums @ cell_information)
        absorbed = sd**2 * design_sums / precisions[:, np.newaxis]
        adjusted = self._x - absorbed[self._area]
        weights = self._area_weights[self._area] * cell_information
        return self._x.T @ (weights[:, np.newaxis] * adjusted), adjusted

    def _split(self, theta: Floats) -> tuple[Floats, float, float]:
        """Return β, the sd of the area effects, and the unit variance, which is 1 if not normal."""
        sd = float(theta[self._p]) if self._has_areas else 0.0
        variance = float(np.exp(np.clip(theta[-1], -60, 60))) if self._is_normal else 1.0
        return theta[: self._p], sd, variance

    def _cell_terms(self, eta: Floats, variance: float) -> tuple[Floats, Floats, Floats]:
        """Return the cells' log-likelihoods, their slopes in η, and minus their curvatures."""
        w = self._w
        wy = self._wy
        if self._is_normal:
            squares = (self._wyy - 2 * wy * eta + w * eta**2) / variance
            log_likelihoods = -0.5 * (w * np.log(2 * np.pi * variance) + squares)
            return log_likelihoods, (wy - w * eta) / variance, w / variance
        p = special.expit(eta)
        return wy * eta - w * np.logaddexp(0, eta), wy - w * p, w * p * (1 - p)

    def _modes(self, trend: Floats, sd: float, variance: float) -> tuple[Floats, Floats]:
        """Return each area's posterior mode of z and the precision there, by Newton's method."""
        modes = np.zeros((len(self._area_weights), 1))
        # A step may change a logit by at most 1, which keeps it from overshooting.
        longest_step = np.inf if self._is_normal else 1 / (abs(sd) + 1e-9)
        for _ in range(100):
            _, slopes, information = self._cell_terms(trend + sd * modes[self._area], variance)
            precisions = 1 + sd**2 * (self._area_sums @ information)
            steps = (sd * (self._area_sums @ slopes) - modes) / precisions
            modes += np.clip(steps, -longest_step, longest_step)
            if np.abs(steps).max() < 1e-8:
                break
        return modes, precisions

    def _integrate(self, theta: Floats) -> _Quadrature:
        """Integrate each area's effect out, on nodes that are centred and scaled to its mode."""
        beta, sd, variance = self._split(theta)
        area_sums = self._area_sums
        trend = (self._x @ beta + self._offsets)[:, np.newaxis]
        modes, precisions = self._modes(trend, sd, variance)
        z = modes + self._nodes / np.sqrt(precisions)
        values, slopes, _ = self._cell_terms(trend + sd * z[self._area], variance)
        log_terms = area_sums @ values - z**2 / 2 + self._log_weights - np.log(precisions) / 2
        shares = special.softmax(log_terms, axis=1)

        # The marginal score is the posterior mean of the score given the effect.
        weighted_slopes = slopes * shares[self._area]
        scores = [area_sums @ (weighted_slopes.sum(axis=1, keepdims=True) * self._x)]
        if self._has_areas:
            scores.append((area_sums @ weighted_slopes * z).sum(axis=1))
        if self._is_normal:
            constants = self._w * (1 + np.log(2 * np.pi * variance)) / 2
            scores.append((area_sums @ (-values - constants) * shares).sum(axis=1))
        return _Quadrature(special.logsumexp(log_terms, axis=1), np.column_stack(scores), z, shares)

    def _cluster_scores(self, theta: Floats) -> Floats:
        """Return the weighted scores of the areas, or of the units if there are no area effects."""
        if self._has_areas:
            return np.asarray(self._area_weights[:, np.newaxis] * self._integrate(theta).scores)
        model = self._model
        beta, _, variance = self._split(theta)
        eta = model.design @ beta + model.offsets
        residuals = model.response - model.response_model.inverse_link(eta)
        scores = [model.design * residuals[:, np.newaxis] / variance]
        if self._is_normal:
            scores.append((residuals**2 / variance - 1) / 2)
        return np.asarray(model.weights[:, np.newaxis] * np.column_stack(scores))


def _completed(sandwich: Floats, modelled: Floats) -> Floats:
    """Return the sandwich covariance, with the model's own in the directions where it collapses.

    A contrast that rests on one area has no spread between areas, and so no sandwich variance.
    """
    ratios, axes = linalg.eigh(sandwich, modelled)
    has_collapsed = ratios < _LEAST_VARIANCE_RATIO * max(ratios.max(), 1)
    if not has_collapsed.any():
        return sandwich
    warn("Some coefficients rest on too few areas for sandwich errors, and have the model's own.")
    roots = modelled @ axes
    return np.asarray(roots * np.where(has_collapsed, max(ratios.mean(), 1), ratios) @ roots.T)
