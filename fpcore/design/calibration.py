"""Weights that reproduce known totals (Deville and Särndal 1992), and their residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats, Integers
from fpcore.design.base import sums
from fpcore.errors import InputError, listing
from fpcore.kernels.inputs import as_floats
from fpcore.solvers.linear.trend import Trend
from fpcore.tables import labels
from fpcore.tables.formula import Encoding, encode
from fpcore.tables.table import Table

_ENTRIES_PER_CHUNK = 2**24
_SHARES_SLACK = 0.011  # Published shares are rounded, so their sum may miss 1 by this much.


class Calibration(Protocol):
    @property
    def columns(self) -> list[str]:
        """Return the columns whose totals or shares it fixes."""

    @property
    def sets_size(self) -> bool:
        """Return whether it scales the weights to the population, whatever their scale before."""

    def adjust(self, weights: Floats) -> Floats: ...

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        """From values times the weights `after`, the same of their residuals."""


@dataclass(frozen=True, eq=False)
class Greg:
    design: Floats  # orthonormal
    totals: Floats
    columns: list[str]
    sets_size: bool = True

    @classmethod
    def of(
        cls,
        table: Table,
        counted: Booleans,
        formula: str,
        frame: object,
        totals: Mapping[str, float] | None,
    ) -> "Greg":
        """Read the covariates of the `counted` rows, those with a weight, and the known totals."""
        if (frame is None) == (totals is None):
            raise InputError("Calibrate to either a frame of all units or known totals=.")
        sample = table.take(counted)
        design, encoding = encode(formula, sample)
        if totals is None:
            known = _column_totals(encoding, _frame(frame, sample))
        elif set(totals.keys()) != set(encoding.names):
            raise InputError(f"totals must have exactly the keys {listing(encoding.names, 50)}.")
        else:
            known = as_floats("totals", [totals[name] for name in encoding.names])
            if "Intercept" in encoding.names and totals["Intercept"] < len(sample):
                raise InputError(
                    "The total of 'Intercept', the population size, is below the sample's."
                )
        trend = Trend.of(design, np.zeros(len(design)), encoding.names)
        rotated = np.zeros((len(table), design.shape[1]))
        rotated[counted] = trend.rotate(design)
        return cls(rotated, trend.rotate(known), list(encoding.numeric))

    def adjust(self, weights: Floats) -> Floats:
        shortfall = self.totals - weights @ self.design
        return weights * (1 + self.design @ self._solve(weights, shortfall))

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        shrink = np.divide(before, after, out=np.zeros_like(before), where=after != 0)
        coefficients = self._solve(before, self.design.T @ (shrink[:, None] * z))
        return z - after[:, None] * (self.design @ coefficients)

    def _solve(self, weights: Floats, right: Floats) -> Floats:
        # By least squares, for a replicate may leave a factor's level without weight.
        return np.linalg.lstsq((self.design.T * weights) @ self.design, right, rcond=1e-13)[0]


@dataclass(frozen=True, eq=False)
class Poststrata:
    """Weights that sum to a known size in each poststratum, or to a known share of their total."""

    groups: Integers
    counts: Floats  # the sizes, or if not `sets_size` the shares
    columns: list[str]
    sets_size: bool

    @classmethod
    def of(
        cls,
        table: Table,
        counted: Booleans,
        by: str | Sequence[str],
        frame: object,
        counts: Mapping[Any, float] | None,
    ) -> "Poststrata":
        """Read the poststrata of the `counted` rows, those with a weight, and their sizes."""
        if (frame is None) == (counts is None):
            raise InputError("Poststratify by either a frame of all units or known counts=.")
        sample = table.take(counted)
        groups = np.zeros(len(table), dtype=np.intp)
        groups[counted], names = labels.domains([sample], by)
        if counts is None:
            codes, levels = labels.domains([_frame(frame, sample)], by)
            counts = dict(zip(levels, np.bincount(codes).tolist(), strict=True))
        known = pd.Series(dict(counts))
        if len(unseen := known.index[known != 0].difference(names)):
            raise InputError(f"No sampled unit is in poststratum {listing(unseen)}. Merge it.")
        sizes = as_floats("counts", known.reindex(names, fill_value=0))
        too_small = sizes < np.bincount(groups[counted])
        sums_to_whole = any(abs(sizes.sum() / whole - 1) < _SHARES_SLACK for whole in (1, 100))
        are_shares = frame is None and sums_to_whole and sizes.sum() < len(sample)
        if len(short := names[sizes <= 0 if are_shares else too_small]):
            raise InputError(
                f"Poststratum {listing(short)} has fewer units in the population than in the "
                "sample. Check its label and its count, or give shares that sum to 1."
            )
        if are_shares:
            sizes = sizes / sizes.sum()
        return cls(groups, sizes, labels.names_in(by), not are_shares)

    def adjust(self, weights: Floats) -> Floats:
        estimated = np.bincount(self.groups, weights)
        factors = self._sizes(weights) / np.where(estimated != 0, estimated, 1)
        return weights * factors[self.groups]

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        means = sums(self.groups, z, len(self.counts)) / self._sizes(before)[:, None]
        residuals = z - after[:, None] * means[self.groups]
        if not self.sets_size:  # The population's size is still estimated, and adds its error.
            residuals += np.outer(before, z.sum(axis=0) / before.sum())
        return residuals

    def _sizes(self, weights: Floats) -> Floats:
        return self.counts if self.sets_size else self.counts * weights.sum()


def _column_totals(encoding: Encoding, frame: Table) -> Floats:
    """Return the frame's total of each column of the design matrix, which is never held whole."""
    step = max(_ENTRIES_PER_CHUNK // max(len(encoding.names), 1), 1)
    totals = np.zeros(len(encoding.names))
    for start in range(0, len(frame), step):
        chunk = frame.take(np.arange(start, min(start + step, len(frame))))
        totals += encoding.design(chunk).sum(axis=0)
    return totals


def _frame(frame: object, sample: Table) -> Table:
    table = Table.of(frame, "the frame")
    if len(table) < len(sample):
        raise InputError("The frame has fewer rows than the sample. It must list every unit.")
    return table
