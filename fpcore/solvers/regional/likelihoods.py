"""The likelihood of θ, with β, the region effects and the field integrated out.

Each kind can also sweep the regions: a Metropolis step on every region's own parameters, given β.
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

_BATCHED_UP_TO = 400  # observations


class Evaluation(NamedTuple):
    theta: Theta
    value: float  # the log-likelihood, up to a constant
    coefficients: Coefficients
    work: Any  # what a sweep can reuse


class Swept(NamedTuple):
    chosen: Integers  # each region's winner
    at: Evaluation
    densities: Floats  # each candidate's log-likelihood, up to a constant for each region


class Likelihood(ABC):
    @abstractmethod
    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        """Raises SingularError. It may reuse parts of the last evaluation."""

    def each(self, thetas: list[Theta], last: Evaluation) -> list[Evaluation | None]:
        """None where it is singular."""
        return [_unless_singular(self, theta, last) for theta in thetas]

    @abstractmethod
    def sweep(
        self, at: Evaluation, thetas: list[Theta], candidates: Candidates, rng: np.random.Generator
    ) -> Swept:
        """Among the thetas, of which `at` has the first."""


def likelihood_of(layout: Layout) -> Likelihood:
    if layout.separate:
        return Separate(layout)
    return SharedDense(layout) if layout.neighbors is None else SharedVecchia(layout)


def _evaluation(layout: Layout, theta: Theta, logdet: float, gram: Floats, work: Any) -> Evaluation:
    beta = Coefficients(gram + layout.prior.T @ layout.prior if len(layout.prior) else gram)
    return Evaluation(theta, -0.5 * (logdet + beta.logdet + beta.squares), beta, work)


def _unless_singular(job: Callable[..., Evaluation], *arguments: Any) -> Evaluation | None:
    try:
        return job(*arguments)
    except SingularError:
        return None


def _mixed(thetas: list[Theta], chosen: Integers) -> Theta:
    regions = np.arange(len(chosen))
    nugget, sill, decay = np.array([theta[:3] for theta in thetas])[chosen, :, regions].T.copy()
    return Theta(nugget, sill, decay, thetas[0].region_variance)


class Separate(Likelihood):
    """Regions that are independent given β. Their work is [1 X y] whitened, and each log |Σ|."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._sizes = layout, np.diff(layout.offsets)
        self._columns = np.column_stack([np.ones(len(layout.residuals)), layout.columns])
        self._regions = layout.rows.regions
        if layout.shape is None:  # a region's triangle has the same inner products as its rows
            parts = [np.linalg.qr(self._columns[block], mode="r") for block in layout.blocks]
            self._columns = np.concatenate(parts)
            self._regions = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        self._starts = np.searchsorted(self._regions, np.arange(layout.regions))

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        same = last is not None and theta.nugget is last.theta.nugget
        return self._assemble(theta, *(last.work if last and same else self._whiten(theta)))

    def sweep(
        self, at: Evaluation, thetas: list[Theta], candidates: Candidates, rng: np.random.Generator
    ) -> Swept:
        contrast = np.concatenate([[0], -at.coefficients.draw(rng), [1]])
        whites, logdets = (np.array([part] * len(thetas)) for part in at.work)
        for t, theta in enumerate(thetas[1:], 1):
            logdets[t] = np.inf
            with suppress(SingularError):
                whites[t], logdets[t] = self._whiten(theta)
        ones, residuals, variance = whites[..., 0], whites @ contrast, at.theta.region_variance
        sizes = np.add.reduceat(ones**2, self._starts, axis=1)
        means = np.add.reduceat(ones * residuals, self._starts, axis=1) / sizes
        within = np.add.reduceat((residuals - ones * means[:, self._regions]) ** 2, self._starts, 1)
        between = means**2 / (variance + 1 / sizes) + np.log1p(variance * sizes)
        chosen = candidates.winners(densities := -0.5 * (logdets + within + between))
        white = whites[chosen[self._regions], np.arange(len(self._regions))]
        logdet = logdets[chosen, np.arange(len(chosen))]
        return Swept(chosen, self._assemble(_mixed(thetas, chosen), white, logdet), densities)

    def _whiten(self, theta: Theta) -> tuple[Floats, Floats]:
        if self._layout.shape is None:
            roots = np.sqrt(theta.nugget)[self._regions, np.newaxis]
            return self._columns / roots, self._sizes * np.log(theta.nugget)
        weights, variances = innovations(self._layout, theta, slice(None))
        white = self._columns - np.einsum("nm,nmq->nq", weights, self._around)
        logdets = np.add.reduceat(np.log(variances), self._starts)
        return white / np.sqrt(variances)[:, np.newaxis], logdets

    @cached_property
    def _around(self) -> Floats:
        return self._columns[self._layout.graph]

    def _assemble(self, theta: Theta, white: Floats, logdets: Floats) -> Evaluation:
        """Within regions and between them apart, which keeps the digits under a large δ²."""
        sums = np.add.reduceat(white[:, :1] * white, self._starts)
        sizes, means = sums[:, :1], sums[:, 1:] / sums[:, :1]
        within = white[:, 1:] - white[:, :1] * means[self._regions]
        gram = within.T @ within + means.T @ (means / (theta.region_variance + 1 / sizes))
        logdet = float(logdets.sum() + np.log1p(theta.region_variance * sizes).sum())
        return _evaluation(self._layout, theta, logdet, gram, (white, logdets))


class SharedDense(Likelihood):
    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        return self._evaluated(theta, *dense_factors(self._layout, [theta])[0][1:])

    def each(self, thetas: list[Theta], last: Evaluation) -> list[Evaluation | None]:
        if len(self._layout.residuals) > _BATCHED_UP_TO:
            return super().each(thetas, last)
        found = zip(thetas, dense_factors(self._layout, thetas), strict=True)
        return [_unless_singular(self._evaluated, theta, *own[1:]) for theta, own in found]

    def sweep(
        self, at: Evaluation, thetas: list[Theta], candidates: Candidates, rng: np.random.Generator
    ) -> Swept:
        layout, theta, nuggets = self._layout, at.theta, np.array([t.nugget for t in thetas])
        white, contrast = (
            np.array(layout.columns, order="F"),
            np.append(-at.coefficients.draw(rng), 1),
        )
        variances = theta.partial_sill[0], nuggets, theta.region_variance
        logdet, chosen, densities = sweep_nuggets(
            layout.correlations([theta])[..., 0],
            layout.offsets,
            *variances,
            white,
            contrast,
            *candidates[1:],
        )
        if not isfinite(logdet):
            return Swept(0 * chosen, at, densities)
        theta = theta._replace(nugget=nuggets[chosen, np.arange(len(chosen))])
        return Swept(chosen, self._evaluated(theta, white, logdet), densities)

    def _evaluated(self, theta: Theta, white: Floats, logdet: float) -> Evaluation:
        if not isfinite(logdet):
            raise SingularError
        return _evaluation(self._layout, theta, logdet, np.einsum("ni,nj", white, white), None)


class SharedVecchia(Likelihood):
    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __call__(self, theta: Theta, last: Evaluation | None = None) -> Evaluation:
        layout = self._layout
        if layout.regions > 1 or theta.region_variance:
            factor = Factor(layout, theta)
            return _evaluation(layout, theta, factor.logdet, factor.white.T @ factor.white, factor)
        unit = layout.kernel(theta.decay[0]).covariance
        covariance = replace(unit, partial_sill=theta.partial_sill[0], nugget=theta.nugget[0])
        kernel = Kernel(covariance, layout.space, factored=True)
        terms = likelihood_terms(kernel, layout.rows.points, layout.graph, layout.columns)
        return _evaluation(layout, theta, terms.logdet, terms.gram, None)

    def sweep(
        self, at: Evaluation, thetas: list[Theta], candidates: Candidates, rng: np.random.Generator
    ) -> Swept:
        """Given the region effects too, a nugget enters only the rows that condition on it."""
        layout, theta = self._layout, at.theta._replace(nugget=at.theta.nugget.copy())
        factor = at.work or Factor(layout, theta)
        residuals = factor.draw_residuals(rng)
        densities = self._densities(theta, residuals, slice(None))
        chosen, found = np.zeros(layout.regions, np.intp), np.full(candidates.weights.shape, np.nan)
        for r, rows in enumerate(self._touched):
            found[0, r] = densities[rows].sum()
            best = found[0, r] + candidates.weights[0, r]
            for t in range(1, len(thetas)):
                theta.nugget[r] = thetas[t].nugget[r]
                with suppress(SingularError):
                    proposed = self._densities(theta, residuals, rows)
                    found[t, r] = proposed.sum()
                    score = found[t, r] + candidates.weights[t, r]
                    if score - candidates.hurdles[t, r] > best:
                        best, chosen[r], densities[rows] = score, t, proposed
            theta.nugget[r] = thetas[chosen[r]].nugget[r]
        return Swept(chosen, self(theta), found)

    def _densities(self, theta: Theta, residuals: Floats, rows: Integers | slice) -> Floats:
        weights, variances = innovations(self._layout, theta, rows)
        expected = np.einsum("nm,nm->n", weights, residuals[self._layout.graph[rows]])
        return np.asarray(
            -0.5 * (np.log(variances) + (residuals[rows] - expected) ** 2 / variances)
        )

    @cached_property
    def _touched(self) -> list[Integers]:
        own, graph = self._layout.rows.regions[:, np.newaxis], self._layout.graph
        regions = np.column_stack([own, np.where(graph < 0, own, own[graph, 0])])
        keys = np.unique(regions * len(own) + np.arange(len(own))[:, np.newaxis])
        region, rows = np.divmod(keys, len(own))
        return np.split(rows, 1 + np.flatnonzero(np.diff(region)))
