"""Random populations, and studies that sample them again and again."""

from fpcore.simulate._compare import compare
from fpcore.simulate._dumelle import dumelle_population
from fpcore.simulate._field import random_field
from fpcore.simulate._poverty import poverty_population
from fpcore.simulate._results import Study
from fpcore.simulate._study import study
from fpcore.simulate._two_stage import two_stage_population
from fpcore.simulate._weaver import weaver_population

__all__ = [
    "Study",
    "compare",
    "dumelle_population",
    "poverty_population",
    "random_field",
    "study",
    "two_stage_population",
    "weaver_population",
]
