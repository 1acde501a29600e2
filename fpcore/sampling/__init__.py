"""Choosing samples from a sampling frame, which is a table with a row for each unit.

Every sampler returns a `Sample`, which knows its inclusion probabilities and its design.
"""

from fpcore.sampling.balance import spatial_balance
from fpcore.sampling.classical import pps, simple_random, stratified, two_stage
from fpcore.sampling.sample import Sample
from fpcore.sampling.spatial import grts, local_pivotal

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
