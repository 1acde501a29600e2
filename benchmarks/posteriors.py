"""Posterior sampling."""

import fpcore as fp

from .workloads import population


class Spatial:
    params = ([200, 5000],)
    param_names = ("observed",)
    timeout = 600

    def setup(self, observed: int) -> None:
        self.table = population(100_000, observed)
        self.model = fp.bayes.Spatial("z ~ cover", ("x", "y"))
        self.fit = self.model.fit(self.table, draws=300, warmup=100, rng=1)

    def time_fit(self, observed: int) -> None:
        self.model.fit(self.table, draws=300, warmup=100, rng=1)

    def time_mean(self, observed: int) -> None:
        self.fit.population().mean()

    def peakmem_mean(self, observed: int) -> None:
        self.fit.population().mean()

    def track_effective_draws(self, observed: int) -> float:
        return self.fit.parameters.ess.min()


class SmallAreas:
    params = (["PseudoLikelihood", "WeightRegression", "JointModel"],)
    param_names = ("model",)
    timeout = 300

    def setup(self, model: str) -> None:
        drawn = fp.sampling.pps(fp.simulate.poverty_population(rng=1), 10_000, "size", rng=1)
        self.sample = drawn.table.assign(w=drawn.weights)
        self.model = getattr(fp.smallarea, model)("poor ~ age", "area", "w", family="bernoulli")
        self.model.fit(self.sample, draws=4, warmup=0)

    def time_fit(self, model: str) -> None:
        self.model.fit(self.sample, rng=1)
