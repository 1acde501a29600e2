"""The joint kriging errors of unobserved rows, under the fitted covariance and under others."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import blas

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance
from fpcore.kernels.groups import group_order
from fpcore.kernels.kernel import Kernel
from fpcore.kernels.neighbors import spatial_order
from fpcore.kernels.vecchia import SingularError
from fpcore.predictive.scenarios import JointNormal, LocalErrors, Marginals, Scenarios
from fpcore.solvers.dense import DenseSystem
from fpcore.solvers.kriging.equations import product
from fpcore.solvers.kriging.fitting import DENSE_UP_TO
from fpcore.solvers.kriging.likelihood import Criterion
from fpcore.solvers.kriging.nonsample import Nonsample
from fpcore.solvers.kriging.objective import Objective
from fpcore.solvers.kriging.parameterization import is_profiled, parameterize
from fpcore.solvers.kriging.posterior_nodes import posterior_nodes
from fpcore.solvers.kriging.prediction_errors import simple_correlations
from fpcore.solvers.kriging.process import Process
from fpcore.solvers.vecchia import VecchiaSystem

_LOCAL_FROM = 300  # From this many observations on, rows are first kriged from their neighbours.
_NEIGHBORS = 20  # This is a Vecchia system's number. It kriges from twice as many.
# Several totals are kriged together if there are at most so many rows and domains.
_MOST_ROWS_TOGETHER = 4000
_MOST_DOMAINS_TOGETHER = 30
_ROWS_PER_BLOCK = 64  # The covariances of so many rows with the others stay in the cache.


@dataclass(frozen=True, eq=False)
class KrigingErrors:
    """The `JointErrors` of some rows. In `template`, None marks what was estimated."""

    process: Process
    template: Covariance
    rows: Nonsample
    _scenarios: dict[bool, Scenarios | None] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type["KrigingErrors"], tuple[Process, Covariance, Nonsample]]:
        """Leave out the cached factors, which hold compiled objects."""
        return KrigingErrors, (self.process, self.template, self.rows)

    @property
    def scale_freedom(self) -> float:
        """The degrees of freedom of the variances' common factor, infinite if it is known."""
        n, p = self.process.system.sample.design.shape
        return n - p if is_profiled(self.template) else np.inf

    def local(self) -> LocalErrors | None:
        """Return the errors from neighbours, if the sample is large and shows a field."""
        process = self.process
        if len(process.order) < _LOCAL_FROM or process.system.tapered:
            return None
        if not process.unit_covariance.partial_sill and len(process.order) <= DENSE_UP_TO:
            return None  # There are no sigma points, although there may well be a field.
        return LocalErrors(self._local_marginals, self._local_correlations, self._near_order)

    def scenarios(self, is_fine: bool) -> Scenarios | None:
        """Return dense kriging under the fitted covariance, and under nodes of its posterior."""
        if is_fine not in self._scenarios:
            self._scenarios[is_fine] = None
            if len(self.process.order) <= DENSE_UP_TO and not self.process.system.tapered:
                with suppress(SingularError):
                    self._scenarios[is_fine] = self._dense_scenarios(is_fine)
        return self._scenarios[is_fine]

    def total_variances(self, weights: Floats, domains: Integers, size: int) -> Floats | None:
        """Return the variances (size, k) of totals with k sets of weights, if the job is small.

        The covariances between the rows are then computed once for all the sets.
        """
        is_small = len(domains) <= _MOST_ROWS_TOGETHER and size <= _MOST_DOMAINS_TOGETHER
        if not (is_small and self.process.system.exact):
            return None
        order, offsets = group_order(domains, size)
        rows = np.arange(len(domains))[order]
        variances = np.zeros((size, len(weights)))
        for domain, (start, stop) in enumerate(pairwise(offsets)):
            if stop > start:
                own = rows[start:stop]
                variances[domain] = self._fitted.total_variances(own, weights[:, own].T)
        return variances

    @cached_property
    def _fitted(self) -> "_DenseKriging":
        process = self.process
        return _DenseKriging(process, self.rows, process.unit_covariance, process.scale)

    def _dense_scenarios(self, is_fine: bool) -> Scenarios:
        process = self.process
        system = DenseSystem(process.system.sample)
        template = process.standardized(self.template)
        parameterization = parameterize(system, template)
        if not parameterization.names or template.partial_sill == 0:
            return Scenarios(self._fitted, [self._fitted], np.ones(1))
        criterion = Criterion(system, restricted=True, profiled=parameterization.profiled)
        nodes = posterior_nodes(
            Objective.of(criterion, parameterization), process.unit_covariance, is_fine
        )
        scale = None if parameterization.profiled else 1.0
        others = [_DenseKriging(process, self.rows, node, scale) for node in nodes.covariances]
        return Scenarios(self._fitted, others, nodes.probabilities)

    @cached_property
    def _at_sigma_points(self) -> list[Process]:
        return self.process.at_sigma_points(self.template)

    def _local_marginals(self, rows: Integers) -> list[Marginals]:
        processes = [self.process, *self._at_sigma_points]
        return [self._from_neighbors(process, rows)[0] for process in processes]

    def _from_neighbors(self, process: Process, rows: Integers) -> tuple[Marginals, Floats]:
        """Krige rows from their neighbours, and return the loadings (rows, p) of the trend too."""
        sample = process.system.sample
        kernel = Kernel(process.unit_covariance, sample.space, factored=True)
        factor = VecchiaSystem(sample, _NEIGHBORS).factor(kernel)
        kriged, variances = factor.krige(kernel.place(self.rows.points[rows]))
        trend = _Coefficients(process.gram)
        gaps = process.trend.rotate(self.rows.design[rows]) - kriged[:, :-1]
        loadings = gaps @ trend.root
        variances = np.maximum(variances, 0) + np.einsum("mp,mp->m", loadings, loadings)
        spread = process.trend.spread
        unit_sd = spread * np.sqrt(process.scale)
        mean = spread * (kriged[:, -1] + gaps @ trend.estimates)
        return Marginals(mean, unit_sd * np.sqrt(variances)), unit_sd * loadings

    def _local_correlations(self, left: Integers, right: Integers) -> Floats:
        """Return the correlations of pairs of different units, which may be of one row."""
        process = self.process
        rows, positions = np.unique(np.append(left, right), return_inverse=True)
        left, right = np.split(positions, 2)
        marginals, loadings = self._from_neighbors(process, rows)
        loadings /= np.where(marginals.sd > 0, marginals.sd, np.inf)[:, np.newaxis]
        correlations = np.einsum("mp,mp->m", loadings[left], loadings[right])
        if process.kernel.partial_sill:
            rest = np.sqrt(np.maximum(1 - np.einsum("mp,mp->m", loadings, loadings), 0))
            placed = process.kernel.place(self.rows.points[rows])
            simple = simple_correlations(process, placed, left, right)
            correlations += rest[left] * rest[right] * simple
        return np.asarray(correlations)

    def _near_order(self, rows: Integers) -> Integers:
        return spatial_order(self.process.kernel.place(self.rows.points[rows]))


class _Coefficients:
    """Generalised least squares, from the Gram matrix Z'Σ⁻¹Z of Z = [X y]."""

    def __init__(self, gram: Floats) -> None:
        try:
            # This matrix times its transpose is the coefficients' covariance.
            self.root = np.linalg.inv(np.linalg.cholesky(gram[:-1, :-1])).T
        except np.linalg.LinAlgError:
            raise SingularError from None
        self.estimates = self.root @ (gram[:-1, -1] @ self.root)
        self.residual_squares = float(gram[-1, -1] - gram[-1, :-1] @ self.estimates)


class _DenseKriging:
    """Universal kriging from all observations under `scale` times a covariance. It is a `Scenario`.

    A scale of None is estimated by REML.
    """

    def __init__(
        self, process: Process, rows: Nonsample, covariance: Covariance, scale: float | None
    ) -> None:
        sample = process.system.sample
        self._rows = rows
        self._trend = process.trend
        self._kernel = Kernel(covariance, sample.space, factored=True)
        self._observed = self._kernel.place(sample.points)
        self._factor = DenseSystem(sample).factor(self._kernel)
        whitened = self._factor.whitened
        self._coefficients = _Coefficients(whitened.T @ whitened)
        if scale is None:
            n, p = sample.design.shape
            scale = max(self._coefficients.residual_squares, 0) / (n - p)
        self._variance_factor = scale * self._trend.spread**2

    def __call__(self, rows: Integers) -> JointNormal:
        """Return the joint distribution of some rows, given the sample."""
        kernel = self._kernel
        placed = kernel.place(self._rows.points[rows])
        design = self._trend.rotate(self._rows.design[rows])
        whitened, loadings, mean = self._krige(kernel.matrix(placed, self._observed).T, design)
        covariances = blas.dgemm(
            -1,
            np.concatenate([whitened, -loadings.T]),
            np.concatenate([whitened, loadings.T]),
            trans_a=1,
            beta=kernel.partial_sill,
            c=kernel.correlations(placed, placed).T,
            overwrite_c=1,
        ).T
        # Rounding leaves an error of about this size in a variance of 0.
        least = 1e-14 * (kernel.partial_sill + kernel.nugget)
        sd = np.sqrt(np.maximum(covariances.diagonal() + kernel.nugget, least))
        covariances *= 1 / sd
        covariances *= 1 / sd[:, np.newaxis]
        marginals = Marginals(self._trend.spread * mean, np.sqrt(self._variance_factor) * sd)
        return JointNormal(marginals, covariances)

    def total_variances(self, rows: Integers, weights: Floats) -> Floats:
        """Return the variances (k,) of the rows' totals, for weights (rows, k) of their units."""
        kernel = self._kernel
        placed = kernel.place(self._rows.points[rows])
        b = self._rows.counts[rows, np.newaxis] * weights
        # Each block of rows meets the later rows, and then the observations.
        points = np.concatenate([placed, self._observed])
        m = len(rows)
        sums = np.zeros((len(points), b.shape[1]))
        for start in range(0, m, _ROWS_PER_BLOCK):
            stop = min(start + _ROWS_PER_BLOCK, m)
            block = kernel.correlations(placed[start:stop], points[start:]).T @ b[start:stop]
            block[: stop - start] /= 2
            sums[start:] += block
        sums *= kernel.partial_sill
        variances = np.einsum("mk,mk->k", b, 2 * sums[:m] + kernel.nugget * weights)

        design_totals = self._trend.rotate(b.T @ self._rows.design[rows])
        whitened, loadings, _ = self._krige(sums[m:], design_totals)
        variances += np.square(loadings).sum(axis=1) - np.square(whitened).sum(axis=0)
        return np.asarray(self._variance_factor * variances)

    def _krige(self, covariances: Floats, design: Floats) -> tuple[Floats, Floats, Floats]:
        """Krige m targets, which have covariances (n, m) with the sample and a design (m, p).

        Return the whitened covariances L⁻¹k, the loadings (m, p) of the coefficients' errors, and
        the predictions.
        """
        whitened = blas.dtrsm(1, self._factor.lower, covariances, lower=1, overwrite_b=1)
        kriged = product(self._factor.whitened.T, whitened).T
        gaps = design - kriged[:, :-1]
        mean = kriged[:, -1] + gaps @ self._coefficients.estimates
        return whitened, gaps @ self._coefficients.root, mean
