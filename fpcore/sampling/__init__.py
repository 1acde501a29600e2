"""Choosing samples from a frame, which is a table with a row for each unit.

With `strata`, n is either a mapping from each stratum to its sample size, or a total to share out.
`size` names a column of positive numbers that inclusion probabilities are proportional to; a unit
too large for that is certain.
"""

from fpcore.sampling.classical import pps, simple_random, stratified, two_stage
from fpcore.sampling.sample import Sample
from fpcore.sampling.spatial import grts, local_pivotal, spatial_balance

__all__ = [
    "Sample",
    "grts",
    "local_pivotal",
    "pps",
    "simple_random",
    "spatial_balance",
    "stratified",
    "two_stage",
]
