"""Maximum pseudo-likelihood with one area effect (Parker et al., equations 6 to 11).

The effects are integrated out by adaptive Gauss-Hermite quadrature, which is exact for a normal
response. Standard errors are the sandwich of Rabe-Hesketh and Skrondal (2006).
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
_FLAT = 1e-6  # the information per unit
_LOST = 1e-4  # of a variance
_GRID = 24  # values of the area effects' sd
_NEGLIGIBLE = 7.0  # a fall in the log-likelihood


class Maximum(NamedTuple):
    """The parameters are β, then the area effects' sd and the log unit variance, if there."""

    parameters: Floats
    covariance: Floats
    log_likelihood: float
    converged: bool


class MarginalPseudoLikelihood:
    """The design should be well scaled, and a normal response should have a variance near 1."""

    def __init__(self, model: LatentModel, area_weights: Floats) -> None:
        self._model, self._area_weights, self._p = model, area_weights, model.design.shape[1]
        self._x, self._has_areas = model.of_cells(model.design), bool(model.components)
        areas = model.components[0].levels if self._has_areas else np.zeros_like(model.cell)
        self._area = model.of_cells(areas)
        self._offsets = model.of_cells(model.offsets)
        self._sum = indicators(self._area, len(area_weights)).T.tocsr()
        self._w, self._wy, self._wyy = (
            model.by_cell(model.weights * model.response**k)[:, np.newaxis] for k in range(3)
        )
        self._z, weights = np.polynomial.hermite_e.hermegauss(_NODES if model.binary else 3)
        self._log_weights = np.log(weights / weights.sum()) + self._z**2 / 2

    def maximise(self) -> Maximum:
        model = self._model
        start = np.r_[np.zeros(self._p), [0.5] * self._has_areas, [0.0] * (not model.binary)]
        mass = float(self._area_weights @ (self._sum @ self._w)[:, 0])

        def cost(theta: Floats) -> tuple[float, Floats]:
            values, scores, _ = self._by_area(theta)
            return float(-self._area_weights @ values) / mass, -self._area_weights @ scores / mass

        def hessian(theta: Floats) -> Floats:
            steps = 1e-5 * np.eye(len(theta))
            slopes = np.array([cost(theta + h)[1] - cost(theta - h)[1] for h in steps]) / 2e-5
            return np.asarray((slopes + slopes.T) / 2)

        theta = optimize.minimize(cost, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
        if model.binary and np.any(
            np.linalg.eigvalsh(hessian(theta)[: self._p, : self._p]) < _FLAT
        ):
            raise InputError(
                "The covariates separate the 0s from the 1s, so the likelihood has no maximum. "
                "Merge rare levels, or use method='bayes'."
            )
        theta[self._p : self._p + self._has_areas] = np.abs(
            theta[self._p : self._p + self._has_areas]
        )
        inverse = np.linalg.pinv(hessian(theta), hermitian=True)
        step = inverse @ cost(theta)[1]
        converged = bool(np.abs(step).max(initial=0) < 1e-3)
        theta = theta - converged * step
        scores = self._clustered_scores(theta) / mass
        spread = np.atleast_2d(np.cov(scores, rowvar=False)) * len(scores)
        covariance, p = inverse @ spread @ inverse, self._p
        if self._has_areas and p:
            by_model = inverse[:p, :p] * self._area_weights.mean() / mass
            covariance[:p, :p] = _completed(covariance[:p, :p], by_model)
        return Maximum(theta, covariance, -mass * cost(theta)[0], converged)

    def effects(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each area effect's mean, its sd allowing for the design, and its slope in β."""
        beta, sd, variance = self._split(theta)
        z, shares = self._by_area(theta)[2]
        mean = (z * shares).sum(axis=1)
        spread = ((z - mean[:, np.newaxis]) ** 2 * shares).sum(axis=1)
        eta = self._x @ beta + self._offsets + sd * mean[self._area]
        h, j = curvatures(self._model, eta, variance)
        precision = 1 + sd**2 * (self._sum @ h)
        slopes = -(sd**2) * (self._sum @ (h[:, np.newaxis] * self._x)) / precision[:, np.newaxis]
        return sd * mean, sd * np.sqrt(spread * (1 + sd**2 * (self._sum @ j)) / precision), slopes

    def plausible_sds(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return a grid of the area effects' sd, and the share of the likelihood at each value.

        That is the posterior under a flat prior, with the other parameters at their estimates.
        Multiplying by |I|^(−1/2), where I is β's information, allows for having estimated β.
        """
        weights = self._area_weights / self._area_weights.mean()
        estimate = self._split(theta)[1]
        h = self._curvatures(theta)[0]

        def log_likelihood(sd: float) -> float:
            values = self._by_area(self.with_sd(theta, sd))[0]
            information = self._information(h, sd)[0]
            return float(weights @ values - np.linalg.slogdet(information)[1] / 2)

        floor = log_likelihood(estimate) - _NEGLIGIBLE

        def end_towards(limit: float) -> float:
            step = limit - estimate
            while abs(step) > 1e-6 and log_likelihood(estimate + step / 2) < floor:
                step /= 2
            return estimate + step

        edges = np.linspace(end_towards(0), end_towards(2 * max(estimate, 1)), _GRID + 1)
        sds = (edges[:-1] + edges[1:]) / 2
        return sds, special.softmax([log_likelihood(sd) for sd in sds])

    def at_least_modelled(self, covariance: Floats, theta: Floats, sd: float) -> Floats:
        """Return β's covariance, raised to the model's own at this sd wherever it is less.

        The sandwich rests on the spread between areas. Where that is by chance smaller than their
        units explain, as it is when the sd is estimated as 0, the sandwich is too small.
        """
        if not self._p:
            return covariance
        h, j = self._curvatures(theta)
        information, adjusted = self._information(h, sd)
        weighted = self._area_weights[self._area, np.newaxis] * adjusted
        of_effects = sd * (self._sum @ (h[:, np.newaxis] * weighted))
        spread = weighted.T @ (j[:, np.newaxis] * weighted) + of_effects.T @ of_effects
        inverse = np.linalg.inv(information)
        modelled = inverse @ spread @ inverse
        ratios, axes = linalg.eigh(covariance, modelled)
        roots = modelled @ axes
        return np.asarray(roots * np.maximum(ratios, 1) @ roots.T)

    def _curvatures(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each cell's information and the variance of its score, at the fitted effects."""
        beta, _, variance = self._split(theta)
        eta = self._x @ beta + self._offsets + self.effects(theta)[0][self._area]
        return curvatures(self._model, eta, variance)

    def _information(self, h: Floats, sd: float) -> tuple[Floats, Floats]:
        """Return β's information, and the design less what the area effects take of it."""
        totals = self._sum @ (h[:, np.newaxis] * self._x)
        taken = sd**2 * totals / (1 + sd**2 * (self._sum @ h))[:, np.newaxis]
        adjusted = self._x - taken[self._area]
        masses = self._area_weights[self._area] * h
        return self._x.T @ (masses[:, np.newaxis] * adjusted), adjusted

    def with_sd(self, theta: Floats, sd: float) -> Floats:
        """Return the parameters with this sd of the area effects."""
        changed = theta.copy()
        changed[self._p] = sd
        return changed

    def _split(self, theta: Floats) -> tuple[Floats, float, float]:
        variance = 1.0 if self._model.binary else float(np.exp(np.clip(theta[-1], -60, 60)))
        return theta[: self._p], float(theta[self._p]) if self._has_areas else 0.0, variance

    def _terms(self, eta: Floats, variance: float) -> tuple[Floats, Floats, Floats]:
        """The cells' log-likelihoods, and their first and negated second derivatives in η."""
        w, wy = self._w, self._wy
        if self._model.binary:
            p = special.expit(eta)
            return wy * eta - w * np.logaddexp(0, eta), wy - w * p, w * p * (1 - p)
        squares = (self._wyy - 2 * wy * eta + w * eta**2) / variance
        return (
            -0.5 * (w * np.log(2 * np.pi * variance) + squares),
            (wy - w * eta) / variance,
            w / variance,
        )

    def _by_area(self, theta: Floats) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
        """Log-likelihoods, scores, and the quadrature's nodes with their posterior shares."""
        (beta, sd, variance), total = self._split(theta), self._sum
        fixed = (self._x @ beta + self._offsets)[:, np.newaxis]
        mode = np.zeros((total.shape[0], 1))
        limit = 1 / (abs(sd) + 1e-9) if self._model.binary else np.inf
        for _ in range(100):
            _, slope, bend = self._terms(fixed + sd * mode[self._area], variance)
            precision = 1 + sd**2 * (total @ bend)
            step = (sd * (total @ slope) - mode) / precision
            mode += np.clip(step, -limit, limit)
            if np.abs(step).max() < 1e-8:
                break
        z = mode + self._z / np.sqrt(precision)
        values, slopes, _ = self._terms(fixed + sd * z[self._area], variance)
        logs = total @ values - z**2 / 2 + self._log_weights - np.log(precision) / 2
        shares = special.softmax(logs, axis=1)
        weighed = slopes * shares[self._area]
        scores = [total @ (weighed.sum(axis=1, keepdims=True) * self._x)]
        if self._has_areas:
            scores.append((total @ weighed * z).sum(axis=1))
        if not self._model.binary:
            constant = self._w * (1 + np.log(2 * np.pi * variance)) / 2
            scores.append((total @ (-values - constant) * shares).sum(axis=1))
        return special.logsumexp(logs, axis=1), np.column_stack(scores), (z, shares)

    def _clustered_scores(self, theta: Floats) -> Floats:
        """Of the areas, or without any of the units."""
        if self._has_areas:
            return np.asarray(self._area_weights[:, np.newaxis] * self._by_area(theta)[1])
        model, (beta, _, variance) = self._model, self._split(theta)
        eta = model.design @ beta + model.offsets
        errors = model.response - (special.expit(eta) if model.binary else eta)
        scores = [model.design * errors[:, np.newaxis] / variance]
        scores += [(errors**2 / variance - 1) / 2] * (not model.binary)
        return np.asarray(model.weights[:, np.newaxis] * np.column_stack(scores))


def _completed(sandwich: Floats, by_model: Floats) -> Floats:
    """A contrast that rests on one area has no spread between areas. The model's stands in."""
    ratios, axes = linalg.eigh(sandwich, by_model)
    if not (lost := ratios < _LOST * max(ratios.max(), 1)).any():
        return sandwich
    warn("Some coefficients rest on too few areas for sandwich errors, and have the model's own.")
    roots = by_model @ axes
    return np.asarray(roots * np.where(lost, max(ratios.mean(), 1), ratios) @ roots.T)
