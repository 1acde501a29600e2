"""Random populations."""

from fpcore.simulate._field import random_field
from fpcore.simulate._poverty import poverty_population
from fpcore.simulate._two_stage import two_stage_population
from fpcore.simulate._weaver import weaver_population

__all__ = ["poverty_population", "random_field", "two_stage_population", "weaver_population"]
