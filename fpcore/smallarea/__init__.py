"""Unit-level small-area estimation, also under informative sampling."""

from fpcore.smallarea._eblup import NestedErrorFit
from fpcore.smallarea._fit import MaximumFit, SmallAreaFit
from fpcore.smallarea._models import (
    EffectiveBinomial,
    JointModel,
    Malec,
    PseudoLikelihood,
    WeightRegression,
)
from fpcore.smallarea._nested import NestedError
from fpcore.smallarea._rao_wu import pseudo_empirical_likelihood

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
