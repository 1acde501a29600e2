"""The likelihood of θ, with β, the region effects and the field integrated out.

Each kind of likelihood can also sweep the regions. A sweep is a Metropolis-Hastings step on every
region's own parameters, given a draw of β.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.regional import sweep_nuggets
from fpcore.kernels.vecchia import SingularError, likelihood_terms
from fpcore.mcmc.metropolis import Candidates
from fpcore.solvers.regional.factor import Coefficients, Factor, dense_factors, innovations
from fpcore.solvers.regional.layout import Layout, Theta

_BATCHED_UP_TO = 400  # For up to this many observations, several θ are factored in one call.


class Evaluation(NamedTuple):
    """The likelihood at one θ, and the posterior of β there."""

    theta: Theta
    log_likelihood: float  # up to a constant
    coefficients: Coefficients
    reusable: Any  # intermediate results, which only the likelihood that made them can read


class Sweep(NamedTuple):
    """The outcome of a sweep over the regions."""

    accepted: Integers  # (m,): the candidate at which each region ends
    evaluation: Evaluation  # at the accepted candidates
    log_likelihoods: Floats  # (candidates, m), up to a constant for each region


class Likelihood(ABC):
    """The marginal likelihood of θ for one sample."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @abstractmethod
    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        """Evaluate the likelihood, or raise `SingularError`. Parts of `last` may be reused."""

    def at_each(self, thetas: list[Theta], last: Evaluation) -> list[Evaluation | None]:
        """Evaluate the likelihood at each θ, giving None where the covariance is singular."""
        return [_unless_singular(self, theta, last) for theta in thetas]

    @abstractmethod
    def sweep(
        self,
        current: Evaluation,
        thetas: list[Theta],
        candidates: Candidates,
        rng: np.random.Generator,
    ) -> Sweep:
        """Let each region choose among the candidates' `thetas`, of which the first is current."""

    def _evaluation(
        self, theta: Theta, logdet: float, gram: Floats, reusable: Any = None
    ) -> Evaluation:
        """Integrate β out, given log |V| and the Gram matrix [X y]' V⁻¹ [X y]."""
        prior = self._layout.prior
        beta = Coefficients(gram + prior.T @ prior if len(prior) else gram)
        log_likelihood = -0.5 * (logdet + beta.logdet + beta.residual_squares)
        return Evaluation(theta, log_likelihood, beta, reusable)


def likelihood_of(layout: Layout) -> Likelihood:
    """Return the kind of likelihood that suits the sample's layout."""
    if layout.separate:
        return SeparateRegions(layout)
    return SharedDense(layout) if layout.neighbors is None else SharedVecchia(layout)


def _unless_singular(evaluate: Callable[..., Evaluation], *arguments: Any) -> Evaluation | None:
    try:
        return evaluate(*arguments)
    except SingularError:
        return None


def _accepted_theta(thetas: list[Theta], accepted: Integers) -> Theta:
    """Return the θ in which each region has the parameters of its accepted candidate."""
    by_region = accepted, np.arange(len(accepted))
    return Theta(
        nugget=np.array([theta.nugget for theta in thetas])[by_region],
        partial_sill=np.array([theta.partial_sill for theta in thetas])[by_region],
        decay=np.array([theta.decay for theta in thetas])[by_region],
        region_variance=thetas[0].region_variance,
    )


class _Whitened(NamedTuple):
    """The sample of separate regions, whitened for the field and the noise."""

    columns: Floats  # W [1 X y]
    logdets: Floats  # each region's log |Σ|


class SeparateRegions(Likelihood):
    """The likelihood of regions that are independent given β."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._sizes = np.diff(layout.offsets)
        self._columns = np.column_stack([np.ones(layout.size), layout.columns])
        self._regions = layout.rows.regions
        if not layout.has_field:
            # A region's QR triangle has the same inner products as its rows, and is smaller.
            triangles = [np.linalg.qr(self._columns[block], mode="r") for block in layout.blocks]
            self._columns = np.concatenate(triangles)
            heights = [len(triangle) for triangle in triangles]
            self._regions = np.repeat(np.arange(len(triangles)), heights)
        self._starts = np.searchsorted(self._regions, np.arange(layout.regions))

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        # Regional nuggets stay the same array under a step on δ², which leaves Σ as it was.
        if last is not None and theta.nugget is last.theta.nugget:
            return self._add_region_effects(theta, last.reusable)
        return self._add_region_effects(theta, self._whiten(theta))

    def sweep(
        self,
        current: Evaluation,
        thetas: list[Theta],
        candidates: Candidates,
        rng: np.random.Generator,
    ) -> Sweep:
        contrast = np.concatenate([[0], -current.coefficients.draw(rng), [1]])
        columns = np.array([current.reusable.columns] * len(thetas))
        logdets = np.array([current.reusable.logdets] * len(thetas))
        for k in range(1, len(thetas)):
            try:
                columns[k], logdets[k] = self._whiten(thetas[k])
            except SingularError:
                logdets[k] = np.inf

        # Each region's likelihood splits into parts within it and for its GLS mean.
        ones = columns[..., 0]
        residuals = columns @ contrast
        region_variance = current.theta.region_variance
        precisions = np.add.reduceat(ones**2, self._starts, axis=1)
        means = np.add.reduceat(ones * residuals, self._starts, axis=1) / precisions
        deviations = residuals - ones * means[:, self._regions]
        within = np.add.reduceat(deviations**2, self._starts, axis=1)
        between = means**2 / (region_variance + 1 / precisions)
        between += np.log1p(region_variance * precisions)
        log_likelihoods = -0.5 * (logdets + within + between)

        accepted = candidates.accepted(log_likelihoods)
        whitened = _Whitened(
            columns=columns[accepted[self._regions], np.arange(len(self._regions))],
            logdets=logdets[accepted, np.arange(len(accepted))],
        )
        evaluation = self._add_region_effects(_accepted_theta(thetas, accepted), whitened)
        return Sweep(accepted, evaluation, log_likelihoods)

    def _whiten(self, theta: Theta) -> _Whitened:
        if not self._layout.has_field:
            sds = np.sqrt(theta.nugget)[self._regions, np.newaxis]
            return _Whitened(self._columns / sds, self._sizes * np.log(theta.nugget))
        weights, variances = innovations(self._layout, theta, slice(None))
        errors = self._columns - np.einsum("nm,nmq->nq", weights, self._neighbor_columns)
        logdets = np.add.reduceat(np.log(variances), self._starts)
        return _Whitened(errors / np.sqrt(variances)[:, np.newaxis], logdets)

    @cached_property
    def _neighbor_columns(self) -> Floats:
        """The rows of [1 X y] of each unit's neighbours, of shape (n, neighbours, p + 2)."""
        return self._columns[self._layout.graph]

    def _add_region_effects(self, theta: Theta, whitened: _Whitened) -> Evaluation:
        """Evaluate the likelihood from the whitened sample, with the region effects integrated out.

        The parts within and between regions are summed apart, to keep the digits under a large δ².
        """
        ones = whitened.columns[:, :1]
        sums = np.add.reduceat(ones * whitened.columns, self._starts)
        precisions = sums[:, :1]
        means = sums[:, 1:] / precisions
        within = whitened.columns[:, 1:] - ones * means[self._regions]
        gram = within.T @ within + means.T @ (means / (theta.region_variance + 1 / precisions))
        logdet = whitened.logdets.sum() + np.log1p(theta.region_variance * precisions).sum()
        return self._evaluation(theta, float(logdet), gram, whitened)


class SharedDense(Likelihood):
    """The exact likelihood under one field, from a dense Cholesky factor."""

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        (factor,) = dense_factors(self._layout, [theta])
        return self._from_whitened(theta, factor.whitened, factor.logdet)

    def at_each(self, thetas: list[Theta], last: Evaluation) -> list[Evaluation | None]:
        if self._layout.size > _BATCHED_UP_TO:
            return super().at_each(thetas, last)
        return [
            _unless_singular(self._from_whitened, theta, factor.whitened, factor.logdet)
            for theta, factor in zip(thetas, dense_factors(self._layout, thetas), strict=True)
        ]

    def sweep(
        self,
        current: Evaluation,
        thetas: list[Theta],
        candidates: Candidates,
        rng: np.random.Generator,
    ) -> Sweep:
        layout = self._layout
        theta = current.theta
        nuggets = np.array([candidate.nugget for candidate in thetas])
        contrast = np.append(-current.coefficients.draw(rng), 1)
        whitened = np.array(layout.columns, order="F")  # The kernel whitens this copy in place.
        logdet, accepted, log_likelihoods = sweep_nuggets(
            layout.correlations([theta])[..., 0],
            layout.offsets,
            theta.partial_sill[0],
            nuggets,
            theta.region_variance,
            whitened,
            contrast,
            candidates.log_weights,
            candidates.log_uniforms,
        )
        if not isfinite(logdet):
            return Sweep(np.zeros_like(accepted), current, log_likelihoods)
        theta = theta._replace(nugget=nuggets[accepted, np.arange(len(accepted))])
        return Sweep(accepted, self._from_whitened(theta, whitened, logdet), log_likelihoods)

    def _from_whitened(self, theta: Theta, whitened: Floats, logdet: float) -> Evaluation:
        """Evaluate the likelihood from L⁻¹[X y] and log |V|."""
        if not isfinite(logdet):
            raise SingularError
        return self._evaluation(theta, logdet, np.einsum("ni,nj", whitened, whitened))


class SharedVecchia(Likelihood):
    """Vecchia's (1988) approximate likelihood under one field."""

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        layout = self._layout
        if layout.regions > 1 or theta.region_variance:
            factor = Factor(layout, theta)
            gram = factor.whitened.T @ factor.whitened
            return self._evaluation(theta, factor.logdet, gram, factor)
        # Without regions this is kriging's likelihood, which has a faster kernel.
        correlation = layout.kernel(theta.decay[0]).covariance
        covariance = replace(
            correlation, partial_sill=theta.partial_sill[0], nugget=theta.nugget[0]
        )
        kernel = Kernel(covariance, layout.space, factored=True)
        terms = likelihood_terms(kernel, layout.rows.points, layout.graph, layout.columns)
        return self._evaluation(theta, terms.logdet, terms.gram)

    def sweep(
        self,
        current: Evaluation,
        thetas: list[Theta],
        candidates: Candidates,
        rng: np.random.Generator,
    ) -> Sweep:
        """Sweep the nuggets one region at a time, given the region effects as well as β.

        A nugget then enters only the terms of its own units and of those that condition on them.
        """
        layout = self._layout
        theta = current.theta._replace(nugget=current.theta.nugget.copy())
        factor = current.reusable or Factor(layout, theta)
        residuals = factor.draw_residuals(rng)
        terms = self._log_densities(theta, residuals, slice(None))
        accepted = np.zeros(layout.regions, np.intp)
        log_likelihoods = np.full(candidates.log_weights.shape, np.nan)
        for region, rows in enumerate(self._affected_rows):
            log_likelihoods[0, region] = terms[rows].sum()
            current_score = log_likelihoods[0, region] + candidates.log_weights[0, region]
            for k in range(1, len(thetas)):
                theta.nugget[region] = thetas[k].nugget[region]
                with suppress(SingularError):
                    proposed_terms = self._log_densities(theta, residuals, rows)
                    log_likelihoods[k, region] = proposed_terms.sum()
                    score = log_likelihoods[k, region] + candidates.log_weights[k, region]
                    if score - candidates.log_uniforms[k, region] > current_score:
                        current_score = score
                        accepted[region] = k
                        terms[rows] = proposed_terms
            theta.nugget[region] = thetas[accepted[region]].nugget[region]
        return Sweep(accepted, self(theta), log_likelihoods)

    def _log_densities(self, theta: Theta, residuals: Floats, rows: Integers | slice) -> Floats:
        """Return the log density of each of these rows' residuals, given its neighbours'."""
        weights, variances = innovations(self._layout, theta, rows)
        expected = np.einsum("nm,nm->n", weights, residuals[self._layout.graph[rows]])
        errors = residuals[rows] - expected
        return np.asarray(-0.5 * (np.log(variances) + errors**2 / variances))

    @cached_property
    def _affected_rows(self) -> list[Integers]:
        """For each region, the rows that are in it or that have a neighbour in it."""
        n = self._layout.size
        graph = self._layout.graph
        own_regions = self._layout.rows.regions[:, np.newaxis]
        neighbor_regions = np.where(graph < 0, own_regions, own_regions[graph, 0])
        involved = np.column_stack([own_regions, neighbor_regions])
        pairs = np.unique(involved * n + np.arange(n)[:, np.newaxis])
        regions, rows = np.divmod(pairs, n)
        return np.split(rows, 1 + np.flatnonzero(np.diff(regions)))
