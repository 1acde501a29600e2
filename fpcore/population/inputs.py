"""What a model reads from each unit, and whether other tables' values fit the sample's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fpcore._types import Booleans, Floats
from fpcore.covariance import Covariance
from fpcore.errors import gathering_warnings, listing, name_rows, warn
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import formula_columns
from fpcore.tables.formula_parser import parse
from fpcore.tables.label_types import in_one_type
from fpcore.tables.labels import names_in
from fpcore.tables.sentinels import find_sentinels, warn_of_codes
from fpcore.tables.table import Table, holds_numbers, plain

# The settings of a model that hold formulas, and those that name columns of labels.
FORMULA_SETTINGS = ("formula", "extra", "weight_formula")
_LABEL_SETTINGS = ("area", "region", "strata", "groups", "demographics", "time")

# Two tables' values for one unit may differ by rounding. These are shares of the sample's sd.
_ROUNDING = 0.01
_MOST_DIFFERENCE = 0.1

_FAR = 10  # A value is far if it lies this many of the sample's ranges outside them.
_SHRUNK = 50  # A spread this many times smaller than the sample's suggests another unit.
_LEAST_ROWS_FOR_SPREAD = 20


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """The columns and places that a model reads, with the sample that it was fitted to."""

    sample: Table
    covariates: list[str]  # numeric columns
    factors: list[str]  # columns of labels in a formula
    groups: list[str]  # columns of areas, regions, strata and the like
    coordinates: Coordinates | None

    @classmethod
    def of(cls, model: Any, sample: Table) -> "ModelInputs":
        """Find the inputs from a model's settings."""
        formulas = [getattr(model, setting, None) for setting in FORMULA_SETTINGS]
        used = [name for text in formulas if text for name in formula_columns(text, sample)]
        categorical = {
            name for text in formulas if text for name in parse(text, sample).named_as_factors
        }
        numeric = [
            name
            for name in dict.fromkeys(used)
            if name not in categorical and sample.column(name).dtype.kind in "iuf"
        ]
        groups = [
            name
            for setting in _LABEL_SETTINGS
            for group in names_in(getattr(model, setting, None))
            for name in names_in(group)
        ]
        return cls(
            sample=sample,
            covariates=numeric,
            factors=[name for name in dict.fromkeys(used) if name not in numeric],
            groups=list(dict.fromkeys(groups)),
            coordinates=_coordinates(model, sample),
        )

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that are read."""
        places = self.coordinates.names if self.coordinates else ()
        return list(dict.fromkeys([*self.covariates, *self.factors, *self.groups, *places]))

    def require_agreement(self, listed: Table) -> None:
        """Raise an error if a frame's rows for the observed units contradict the sample's."""
        for name in filter(listed.has, [*self.factors, *self.groups]):
            self._require_same_labels(listed, name)
        for name in filter(listed.has, self.covariates):
            own = self.sample.numbers(name)
            other = listed.as_numbers(plain(listed.column(name)))
            self._require_close(own[:, np.newaxis], other[:, np.newaxis], f"column {name!r}")
        if self.coordinates is not None:
            located = np.ones(len(listed), dtype=bool)
            for name in self.coordinates.names:
                located &= listed.column(name).notna().to_numpy()
            own = self.coordinates.points(self.sample)
            other = own.copy()
            other[located] = self.coordinates.points(listed.take(located))
            self._require_close(own, other, "the place")

    def far_rows(self, table: Table) -> tuple[Booleans, list[str]]:
        """Return which rows lie far outside the sample, and a phrase for each column that does."""
        far = np.zeros(len(table), dtype=bool)
        phrases: list[str] = []
        if not len(table):
            return far, phrases
        for name in filter(table.has, self.covariates):
            own = self.sample.numbers(name)
            other = table.numbers(name)
            outside = _far_values(own, other)
            if outside.any():
                far |= outside
                phrases.append(
                    f"column {name!r} runs from {other.min():.6g} to {other.max():.6g}, against "
                    f"{own.min():.6g} to {own.max():.6g} in the sample"
                )
        if self.coordinates is not None:
            outside = _far_places(*map(self.coordinates.points, (self.sample, table)))
            if outside.any():
                far |= outside
                phrases.append("the places do not fit the sample's region")
        return far, phrases

    def warn_of_sentinels(self, table: Table) -> None:
        """Warn of codes such as −9999 among the covariates and coordinates of rows to predict."""
        places = self.coordinates.names if self.coordinates else ()
        for name in filter(table.has, dict.fromkeys([*self.covariates, *places])):
            warn_of_codes(table, name, table.numbers(name), self.sample.numbers(name))

    def _require_same_labels(self, listed: Table, name: str) -> None:
        """Refuse a frame that gives observed units other labels than the sample does."""
        known = np.asarray(listed.column(name).notna() & self.sample.column(name).notna())
        tables = self.sample.take(known), listed.take(known)
        columns = [table.column(name) for table in tables]
        own, other = in_one_type(columns, [table.role for table in tables])
        if holds_numbers(own) and own.dtype.kind == "f":
            differs = ~np.isclose(own.to_numpy(float), other.to_numpy(float), rtol=1e-6, atol=0)
        else:
            differs = own.to_numpy(object) != other.to_numpy(object)
        tables[0].refuse(
            differs,
            f"The frame has {listing(other[differs].drop_duplicates(), 3)} in column {name!r} for "
            f"units that have {listing(own[differs].drop_duplicates(), 3)}",
            "Make the two agree, and check that id= matches the right units.",
        )

    def _require_close(self, own: Floats, other: Floats, subject: str) -> None:
        """Compare two tables' values of the observed units, each of shape (units, dimensions)."""
        spread = np.sqrt(own.var(axis=0).sum())
        single_precision = 1e-7 * np.abs(own).max()
        distances = np.linalg.norm(other - own, axis=1) - single_precision
        problem = f"The frame and the sample disagree on {subject} of the units"
        remedy = (
            "Give both in the same unit and reference system, and check that id= matches the "
            "right units."
        )
        self.sample.refuse(distances > _MOST_DIFFERENCE * spread, problem, remedy)
        rounded = distances > _ROUNDING * spread
        if rounded.any():
            warn(
                f"{problem} in {name_rows(self.sample.rows[rounded])} of {self.sample.role}, by up "
                f"to {np.nanmax(distances):.3g}. The sample's values are used for those units."
            )


def _coordinates(model: Any, sample: Table) -> Coordinates | None:
    """Return how the model reads places, or None if it reads none."""
    if not hasattr(model, "coords"):
        return None
    if hasattr(model, "variance") and not isinstance(model.variance, Covariance):
        return None  # The Bayesian regression is spatial only under a covariance function.
    with gathering_warnings():  # The fit has given them already.
        return Coordinates.of(sample, model.coords, model.crs)


def _far_values(sample: Floats, others: Floats) -> Booleans:
    """Return which of the other units' values of a covariate cannot belong with the sample's."""
    low = sample.min()
    high = sample.max()
    upper_limit = high + _FAR * (high - low)
    if low >= 0 and high > 0:
        # A size or an amount may have a long tail, which is judged on the logarithmic scale.
        upper_limit = max(upper_limit, high * (high / np.median(sample[sample > 0])) ** 2)
    far = (others < low - _FAR * (high - low)) | (others > upper_limit)
    return np.asarray(far | find_sentinels(others, sample) | _is_shrunk(sample, others))


def _far_places(sample: Floats, others: Floats) -> Booleans:
    """Return which of the other units' points cannot belong with the sample's."""
    low = sample.min(axis=0)
    high = sample.max(axis=0)
    margin = _FAR * np.linalg.norm(high - low)
    far = np.zeros(len(others), dtype=bool)
    if not margin:
        return far
    for axis, (own, other) in enumerate(zip(sample.T, others.T, strict=True)):
        far |= (other < low[axis] - margin) | (other > high[axis] + margin)
        far |= find_sentinels(other, own)
    return far | all(map(_is_shrunk, sample.T[:2], others.T[:2]))


def _is_shrunk(sample: Floats, others: Floats) -> bool:
    """Return whether the others look like the sample's values divided by a large factor.

    That is how kilometres look beside metres, and fractions beside percentages.
    """
    if len(others) < _LEAST_ROWS_FOR_SPREAD:
        return False
    most = np.abs(others).max() * _SHRUNK / 2
    return bool(np.ptp(others) > 0 and most < np.median(np.abs(sample)))
