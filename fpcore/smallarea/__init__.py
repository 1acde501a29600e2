"""Unit-level small-area estimation, also under informative sampling."""

from fpcore.smallarea.fits import MaximumFit, SmallAreaFit
from fpcore.smallarea.models import (
    EffectiveBinomial,
    JointModel,
    Malec,
    PseudoLikelihood,
    WeightRegression,
)
from fpcore.smallarea.nested_error import NestedError
from fpcore.smallarea.nested_error_fit import NestedErrorFit
from fpcore.smallarea.rao_wu import pseudo_empirical_likelihood

__all__ = [
    "EffectiveBinomial",
    "JointModel",
    "Malec",
    "MaximumFit",
    "NestedError",
    "NestedErrorFit",
    "PseudoLikelihood",
    "SmallAreaFit",
    "WeightRegression",
    "pseudo_empirical_likelihood",
]
