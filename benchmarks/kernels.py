"""Time the compiled kernels on arrays, without tables, formulas or models."""

import numpy as np

import fpcore as fp
from fpcore import kernels

from .workloads import COVARIANCE, THRESHOLDS, distributions, points, taper_radius

FAMILIES = {
    "exponential": COVARIANCE,
    "gaussian": fp.Gaussian(partial_sill=1, range=0.1, nugget=0.25),
    "spherical": fp.Spherical(partial_sill=1, range=0.1, nugget=0.25),
    "matern 3/2": fp.Matern(partial_sill=1, range=0.1, nugget=0.25, smoothness=1.5),
    "matern 0.8": fp.Matern(partial_sill=1, range=0.1, nugget=0.25, smoothness=0.8),
}


class Families:
    """Time the same three kernels under each covariance family."""

    params = (list(FAMILIES),)
    param_names = ("family",)

    def setup(self, family: str) -> None:
        self.targets = points(1000)
        self.sources = points(100_000, seed=1)
        self.weights = np.ones(100_000)
        self.graph = kernels.vecchia_graph(self.sources)

    def time_covariance_matrix(self, family: str) -> None:
        kernels.covariance_matrix(FAMILIES[family], self.targets)

    def time_direct_sum(self, family: str) -> None:
        kernels.covariance_sum(FAMILIES[family], self.sources, self.weights, self.targets)

    def time_vecchia_loglik(self, family: str) -> None:
        kernels.vecchia_loglik(FAMILIES[family], self.graph, self.weights)


class Sizes:
    """Time, at two sizes, the kernels whose cost should grow about linearly with the points."""

    params = ([100_000, 1_000_000],)
    param_names = ("points",)
    timeout = 300

    def setup(self, size: int) -> None:
        self.points = points(size)
        self.weights = np.random.default_rng(0).normal(size=size)

    def _covariance_sum(self, targets: np.ndarray, method: str) -> np.ndarray:
        """Return each target's weighted sum of covariances with all the points."""
        return kernels.covariance_sum(COVARIANCE, self.points, self.weights, targets, method=method)

    def time_grid_sum(self, size: int) -> None:
        self._covariance_sum(self.points, "grid")

    def track_grid_sum_error(self, size: int) -> float:
        """Return the grid method's largest error at 100 targets, over the norm of the weights."""
        approximate = self._covariance_sum(self.points, "grid")[:100]
        exact = self._covariance_sum(self.points[:100], "direct")
        return float(np.abs(approximate - exact).max() / np.linalg.norm(self.weights))

    def time_vecchia_graph(self, size: int) -> None:
        kernels.vecchia_graph(self.points)

    def time_tapered_covariance(self, size: int) -> None:
        kernels.tapered_covariance(COVARIANCE, self.points, taper_radius(size))

    def time_random_field(self, size: int) -> None:
        fp.simulate.random_field(COVARIANCE, self.points, rng=0)


class CdfSums:
    """Time the sum of a million units' distribution functions at 200 thresholds, by each method."""

    params = ([0.6, 6],)
    param_names = ("decades of sd",)

    def setup(self, decades: float) -> None:
        self.mean, self.sd = distributions(1_000_000, decades=decades)
        self.residuals = np.random.default_rng(0).normal(size=1000)

    def time_direct(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, self.mean, self.sd, method="direct")

    def time_moments(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, self.mean, self.sd, method="moments")

    def time_empirical(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, self.mean, self.sd, self.residuals)
