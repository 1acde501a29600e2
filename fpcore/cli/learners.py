"""The learners that `--learner` names."""

from importlib import import_module
from typing import Any

from fpcore.errors import InputError

LEARNERS = "random-forest", "boosting"


def learner(name: str) -> Any:
    """Return one of scikit-learn's regressors. For a response of 0 and 1 it predicts a share."""
    try:
        ensemble = import_module("sklearn.ensemble")
    except ImportError:
        raise InputError("--learner needs scikit-learn: pip install scikit-learn.") from None
    if name == "random-forest":
        # Leaves of one unit, the default, would follow the noise.
        return ensemble.RandomForestRegressor(min_samples_leaf=5)
    return ensemble.HistGradientBoostingRegressor()
