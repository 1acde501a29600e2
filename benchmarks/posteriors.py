"""Measure the Markov chain samplers of the Bayesian spatial and small-area models."""

import warnings

import fpcore as fp

from .workloads import COORDS, population


class Spatial:
    """Measure the spatial model's fit, and its posterior for the mean of 100,000 units."""

    params = ([200, 5000],)
    param_names = ("observed",)
    timeout = 600

    def setup(self, observed: int) -> None:
        self.table = population(100_000, observed)
        self.model = fp.bayes.Spatial("z ~ cover", COORDS)
        self.fit = self.model.fit(self.table, draws=300, warmup=100, rng=1)

    def time_fit(self, observed: int) -> None:
        self.model.fit(self.table, draws=300, warmup=100, rng=1)

    def time_mean(self, observed: int) -> None:
        self.fit.population().mean()

    def peakmem_mean(self, observed: int) -> None:
        self.fit.population().mean()

    def track_effective_draws(self, observed: int) -> float:
        """Return the effective sample size of the parameter that mixes slowest."""
        return self.fit.parameters.ess.min()


class SmallAreas:
    """Time each unit-level model's default fit to an informative sample of 10,000 people."""

    params = (["PseudoLikelihood", "WeightRegression", "JointModel"],)
    param_names = ("model",)
    timeout = 300

    def setup(self, model: str) -> None:
        people = fp.simulate.poverty_population(rng=1)
        drawn = fp.sampling.pps(people, 10_000, "size", rng=1)
        self.sample = drawn.table.assign(w=drawn.weights)
        model_class = getattr(fp.smallarea, model)
        self.model = model_class("poor ~ age", "area", "w", family="bernoulli")
        # A very short run compiles the sampler, so that compilation is not timed.
        with warnings.catch_warnings(action="ignore", category=fp.FpcoreWarning):
            self.model.fit(self.sample, draws=4, warmup=0)

    def time_fit(self, model: str) -> None:
        self.model.fit(self.sample, rng=1)
