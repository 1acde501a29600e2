"""A Gaussian process as the predictor of a nonsample."""

from dataclasses import dataclass

from fpcore._types import Floats, Integers
from fpcore.solvers.field import Draw
from fpcore.solvers.process import Process


@dataclass(frozen=True, eq=False)
class SpatialPredictor:
    process: Process
    points: Floats
    design: Floats
    counts: Floats

    def totals(self, weights: Floats, domains: Integers, size: int) -> tuple[Floats, Floats]:
        return self.process.totals(self.points, self.design, self.counts, weights, domains, size)

    def simulator(self, neighbors: int) -> Draw:
        return self.process.simulator(self.points, self.design, self.counts, neighbors)
