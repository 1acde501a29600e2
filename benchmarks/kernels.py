"""The kernels alone."""

import numpy as np

import fpcore as fp
from fpcore import kernels

from .workloads import COVARIANCE, THRESHOLDS, distributions, points, taper_radius

FAMILIES = {
    "exponential": COVARIANCE,
    "gaussian": fp.Gaussian(1, 0.1, 0.25),
    "spherical": fp.Spherical(1, 0.1, 0.25),
    "matern 3/2": fp.Matern(1, 0.1, 0.25, 1.5),
    "matern 0.8": fp.Matern(1, 0.1, 0.25, 0.8),
}


class Families:
    params = (list(FAMILIES),)
    param_names = ("family",)

    def setup(self, family: str) -> None:
        self.few, self.many, self.weights = points(1000), points(100_000, 1), np.ones(100_000)
        self.graph = kernels.vecchia_graph(self.many)

    def time_covariance_matrix(self, family: str) -> None:
        kernels.covariance_matrix(FAMILIES[family], self.few)

    def time_direct_sum(self, family: str) -> None:
        kernels.covariance_sum(FAMILIES[family], self.many, self.weights, self.few)

    def time_vecchia_loglik(self, family: str) -> None:
        kernels.vecchia_loglik(FAMILIES[family], self.graph, self.weights)


class Sizes:
    params = ([100_000, 1_000_000],)
    param_names = ("points",)
    timeout = 300

    def setup(self, size: int) -> None:
        self.points, self.weights = points(size), np.random.default_rng(0).normal(size=size)

    def time_grid_sum(self, size: int) -> None:
        kernels.covariance_sum(COVARIANCE, self.points, self.weights, self.points, method="grid")

    def track_grid_sum_error(self, size: int) -> float:
        """The largest error at 100 targets, over the partial sill times the weights' norm."""
        arguments = COVARIANCE, self.points, self.weights
        fast = kernels.covariance_sum(*arguments, self.points, method="grid")[:100]
        exact = kernels.covariance_sum(*arguments, self.points[:100], method="direct")
        return float(np.abs(fast - exact).max() / np.linalg.norm(self.weights))

    def time_vecchia_graph(self, size: int) -> None:
        kernels.vecchia_graph(self.points)

    def time_tapered_covariance(self, size: int) -> None:
        kernels.tapered_covariance(COVARIANCE, self.points, taper_radius(size))

    def time_random_field(self, size: int) -> None:
        fp.simulate.random_field(COVARIANCE, self.points, rng=0)


class CdfSums:
    params = ([0.6, 6],)
    param_names = ("decades of sd",)

    def setup(self, decades: float) -> None:
        self.distributions = distributions(1_000_000, decades=decades)
        self.residuals = np.random.default_rng(0).normal(size=1000)

    def time_direct(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, *self.distributions, method="direct")

    def time_moments(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, *self.distributions, method="moments")

    def time_empirical(self, decades: float) -> None:
        kernels.cdf_sum(THRESHOLDS, *self.distributions, self.residuals)
