"""Random populations."""

from fpcore.simulate._field import random_field
from fpcore.simulate._weaver import weaver_population

__all__ = ["random_field", "weaver_population"]
