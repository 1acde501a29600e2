"""Random populations, and studies that sample them again and again."""

from fpcore.simulate.comparison import compare
from fpcore.simulate.dumelle import dumelle_population
from fpcore.simulate.estimator import Estimator
from fpcore.simulate.field import random_field
from fpcore.simulate.poverty import poverty_population
from fpcore.simulate.results import Study
from fpcore.simulate.studies import study
from fpcore.simulate.two_stage import two_stage_population
from fpcore.simulate.weaver import weaver_population

__all__ = [
    "Estimator",
    "Study",
    "compare",
    "dumelle_population",
    "poverty_population",
    "random_field",
    "study",
    "two_stage_population",
    "weaver_population",
]
