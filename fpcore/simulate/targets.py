"""What a study estimates, and its true value in a known population."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import InputError, check_choice
from fpcore.kernels.inputs import as_floats

Quantity: TypeAlias = Literal[
    "mean", "total", "cdf", "exceedance", "quantile", "standard_deviation"
]


class Target(NamedTuple):
    """The labels of one number that is estimated."""

    domain: Any = None  # None for the whole population
    at: float | None = None  # None unless a list of thresholds or shares was given


def checked_at(quantity: str, at: Any) -> float | list[float] | None:
    """Return the thresholds or shares as plain numbers, if they suit the quantity."""
    check_choice("quantity", quantity, get_args(Quantity))
    if quantity not in ("cdf", "exceedance", "quantile"):
        if at is not None:
            raise InputError(f"The quantity {quantity!r} takes no at=.")
        return None
    wanted = "shares from 0 to 1" if quantity == "quantile" else "thresholds"
    values = np.empty(0) if at is None else as_floats("at", at)
    is_possible = quantity != "quantile" or np.all((values >= 0) & (values <= 1))
    if np.ndim(at) > 1 or not is_possible or not 0 < len(np.unique(values)) == values.size:
        raise InputError(f"The quantity {quantity!r} needs at=, one or more different {wanted}.")
    return values.item() if np.ndim(at) == 0 else [float(value) for value in values]


def true_value(quantity: str, values: Floats, at: float | None) -> float:
    """Return a share, a quantile or a standard deviation of a domain's values."""
    if at is None:
        return float(values.std())
    if quantity == "quantile":
        # This is the least value at which the distribution function reaches the share.
        shares = np.arange(1, len(values) + 1) / len(values)
        return float(np.sort(values)[np.searchsorted(shares, at)])
    return float(np.mean(values <= at if quantity == "cdf" else values > at))


def targets_of(index: "pd.Index[Any] | None", has_at: bool) -> list[Target]:
    """Return the target of each row of a result. If it `has_at`, that is its last label."""
    if index is None:
        return [Target()]
    if not has_at:
        return [Target(json_label(label)) for label in index]
    if not isinstance(index, pd.MultiIndex):
        return [Target(None, float(at)) for at in index]
    labelled = zip(index.droplevel(-1), index.get_level_values(-1), strict=True)
    return [Target(json_label(domain), float(at)) for domain, at in labelled]


def json_label(label: Any) -> Any:
    """Return a domain's label in the form in which a checkpoint would give it back."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and np.isnan(label):  # NaN would not equal itself as a key
        return str(pd.NA)
    if isinstance(label, tuple):
        return ", ".join(map(str, label))
    return label if isinstance(label, str | int | float) else str(label)
