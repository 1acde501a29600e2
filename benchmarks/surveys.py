"""Time spatially balanced sampling and design-based estimation."""

import fpcore as fp

from .workloads import COORDS, cluster_sample, frame


class Samplers:
    """Time a spatially balanced sample of 1,000 units from a frame of a million."""

    params = (["grts", "local_pivotal"],)
    param_names = ("sampler",)

    def setup(self, sampler: str) -> None:
        self.frame = frame(1_000_000)

    def time_draw(self, sampler: str) -> None:
        getattr(fp.sampling, sampler)(self.frame, 1000, COORDS, rng=0)


class Estimates:
    """Time means with standard errors, of 20,000 sites and of a million clustered rows."""

    def setup(self) -> None:
        self.table = cluster_sample(1_000_000)

    def time_local_variance(self) -> None:
        fp.Design(self.table[:20_000], weights="weight", coords=COORDS).mean("z")

    def time_cluster_mean_by_domain(self) -> None:
        design = fp.Design(self.table, weights="weight", strata="stratum", clusters="cluster")
        design.mean("z", by="domain")
