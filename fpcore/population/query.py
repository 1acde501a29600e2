"""The arguments of one question to a population, checked once."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from fpcore._types import Seed
from fpcore.errors import InputError, check_choice, check_integer
from fpcore.estimate import check_level
from fpcore.intervals import INTERVALS, Interval
from fpcore.kernels.inputs import as_generator
from fpcore.tables.labels import By

TotalMethod: TypeAlias = Literal["auto", "model", "difference"]
Method: TypeAlias = Literal["auto", "model", "difference", "chambers-dunstan", "weaver", "naive"]

DEFAULT_DRAWS = 500

# What `Estimate.method` calls each estimator of a distribution function.
METHOD_NAMES = {
    "chambers-dunstan": "Chambers-Dunstan",
    "weaver": "Chambers-Dunstan with the residual variance",
    "naive": "naive",
    "difference": "Rao-Kovar-Mantel",
}


@dataclass(frozen=True, kw_only=True)
class Query:
    """How a question divides and weighs the units, and how its errors are to be found."""

    by: By = None
    weights: str | None = None
    level: float = 0.95
    interval: Interval = "standard"
    method: Method = "chambers-dunstan"
    probabilities: str | None = None
    draws: int = DEFAULT_DRAWS
    rng: Seed = None
    joint: bool = False
    is_chosen_by_checks: bool = False  # whether the sample's checks turned "auto" into the method

    def __post_init__(self) -> None:
        check_choice("interval", self.interval, INTERVALS)
        check_choice("method", self.method, get_args(Method))
        if not isinstance(self.joint, bool | np.bool_):
            raise InputError(f"joint must be True or False, not {self.joint!r}.")
        if self.joint and self.draws == 0:
            raise InputError("draws=0 gives no errors, so it cannot give joint ones.")
        object.__setattr__(self, "level", check_level(self.level))
        object.__setattr__(self, "draws", check_integer("draws", self.draws, 0, 10**8))
        if self.draws == 1:
            raise InputError("One draw shows no spread. Give more, or draws=0 for no errors.")
        if self.probabilities is not None and self.method not in ("auto", "difference"):
            raise InputError("Only method='difference' uses probabilities=.")
        if self.weights is not None and not isinstance(self.weights, str):
            kind = type(self.weights).__name__
            raise InputError(f"weights must name a column, not be a {kind}.")

    def generator(self) -> np.random.Generator:
        """Return the random generator that `rng` gives."""
        return as_generator(self.rng)
