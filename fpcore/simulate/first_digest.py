"""The digest by which checkpoints of format 1 name their study. Its values must never change."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore.simulate.identity import has_default, is_ours, own_fields
from fpcore.tables.table import Table

_DEPTH = 9  # Values that are nested more deeply do not count.

# The fields that each class of settings had, in order. Two classes are named Regression.
_COVARIANCE = "partial_sill range nugget anisotropy"
_SPATIAL = "formula priors ratios covariance solver crs"
_AREAS = "formula area priors weights"
_FIELDS = [
    ("Anisotropy", "angle ratio"),
    ("Dense", ""),
    ("EffectiveBinomial", f"{_AREAS} design_effects time adjacency spatial"),
    ("Estimate", "estimate se lower upper method level index sampled"),
    ("Exponential", _COVARIANCE),
    ("Gaussian", _COVARIANCE),
    ("HalfCauchy", "scale"),
    ("InverseGamma", "shape scale"),
    ("JointModel", f"{_AREAS} family weight_formula adjacency spatial"),
    ("Kriging", "formula coords covariance solver method crs strata"),
    ("LogUniform", "lower upper"),
    ("Malec", f"{_AREAS} demographics adjacency spatial"),
    ("Matern", f"{_COVARIANCE} smoothness"),
    ("NestedError", f"{_AREAS} method adjustment augment transform shift power mse"),
    ("Normal", "mean sd"),
    (
        "PseudoLikelihood",
        f"{_AREAS} family scaling groups adjacency spatial corrected method area_weights",
    ),
    ("RegionalSpatial", f"{_SPATIAL} region coords nuggets"),
    ("Regression", "formula strata variance_power errors"),
    ("Regression", "formula extra variance probabilities scale method coords crs"),
    (
        "ResidualKriging",
        "formula coords strata scaling variance_power trend covariance solver crs",
    ),
    ("Spatial", f"{_SPATIAL} coords"),
    ("Spherical", _COVARIANCE),
    ("Tapered", "radius order"),
    ("TwoStage", "formula priors ratios region nuggets"),
    ("TwoStageSpatial", f"{_SPATIAL} region coords nuggets"),
    ("Uniform", "lower upper"),
    ("Vecchia", "neighbors"),
    ("WeightRegression", f"{_AREAS} family smoother adjacency spatial"),
]

# A class that was itself a value, as in partial(fp.Kriging, ...), counted by its module's path.
_MODULES = {
    "bayes._models": "RegionalSpatial Spatial TwoStage TwoStageSpatial",
    "covariance": "Anisotropy Exponential Gaussian Matern Spherical",
    "design.design": "Design",
    "estimate": "Estimate",
    "mcmc.priors": "HalfCauchy InverseGamma LogUniform Normal Uniform",
    "models.kriging": "Kriging",
    "models.regression": "Regression",
    "models.residual_kriging": "ResidualKriging",
    "sampling._sample": "Sample",
    "smallarea._models": "EffectiveBinomial JointModel Malec PseudoLikelihood WeightRegression",
    "smallarea._nested": "NestedError",
    "solvers.dense": "Dense",
    "solvers.tapered": "Tapered",
    "solvers.vecchia": "Vecchia",
}


class FirstDigest(NamedTuple):
    """A digest of format 1, and whether it can be trusted to cover the settings."""

    value: str
    is_complete: bool  # False if some setting counted by a printed form, which may omit values


def first_digest(settings: Sequence[object]) -> FirstDigest:
    """Return the digest that format 1 gives to a trial with these settings."""
    texts = list(_describe(("_Trial", *settings), _DEPTH))
    value = hashlib.sha256("\0".join(texts).encode()).hexdigest()
    return FirstDigest(value, not any(isinstance(text, _Printed) for text in texts))


class _Printed(str):
    """The printed form of an object, which need not show all of its content."""


def _describe(value: Any, depth: int) -> Iterator[str]:
    """Yield the texts that stand for a value, looking `depth` levels into its parts."""
    parts: Any = ()
    if isinstance(value, pd.DataFrame | Table):
        table = Table.of(value)
        parts = [(name, _hashes(table.column(name))) for name in table.names]
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, Mapping):
        parts = list(value.items())
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, set | frozenset):
        parts = sorted(map(repr, value))
    elif isinstance(value, partial):
        parts = (value.func, value.args, value.keywords)
    elif isinstance(value, FunctionType) and not is_ours(value):
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = (value.__code__, value.__defaults__, value.__kwdefaults__, *enclosed)
    elif isinstance(value, CodeType):
        parts = (value.co_code, value.co_names, *value.co_consts)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = (type(value).__name__, *(getattr(value, name) for name in _first_fields(value)))
    else:
        yield _printed(value)
    for part in parts if depth else ():
        yield from _describe(part, depth - 1)


def _hashes(column: "pd.Series[Any]") -> Any:
    """Return a hash of each value of a column."""
    values = column if column.dtype.kind in "biuf" else column.astype(str)
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _first_fields(settings: Any) -> list[str]:
    """Return the fields of format 1, and then any later ones that differ from their defaults."""
    fields = {field.name: field for field in own_fields(settings)}
    for name, listed in _FIELDS if is_ours(type(settings)) else ():
        first = listed.split()
        if name == type(settings).__name__ and all(field in fields for field in first):
            later = [fields[field] for field in fields if field not in first]
            return first + [field.name for field in later if not has_default(settings, field)]
    return list(fields)


def _printed(value: Any) -> str:
    """Return a value's repr without addresses, and with the module paths of format 1."""
    if isinstance(value, type) and is_ours(value):
        if value.__name__ == "Regression" and hasattr(value, "extra"):
            return "<class 'fpcore.bayes._regression.Regression'>"
        for module, names in _MODULES.items():
            if value.__name__ in names.split():
                return f"<class 'fpcore.{module}.{value.__name__}'>"
    text = re.sub(r" at 0x[0-9a-f]+", "", repr(value))
    if isinstance(value, FunctionType | MethodType) and is_ours(value):
        text = text.replace(" Questions.", " Design.", 1)  # Design inherits its estimators.
    if isinstance(value, str | bytes | FunctionType | type):
        return text
    is_partial = hasattr(value, "__len__") or re.search(r"<.* object>|<bound method", text)
    return _Printed(text) if is_partial else text
