"""Weights that reproduce known totals (Deville and Särndal 1992), and their residuals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.design.base import sums
from fpcore.errors import InputError, listing
from fpcore.kernels._inputs import as_floats
from fpcore.solvers.trend import Trend
from fpcore.tables import labels
from fpcore.tables.formula import encode
from fpcore.tables.table import Table


class Calibration(Protocol):
    def adjust(self, weights: Floats) -> Floats: ...

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        """From values times the weights `after`, the same of their residuals."""


@dataclass(frozen=True, eq=False)
class Greg:
    design: Floats  # orthonormal
    totals: Floats

    @classmethod
    def of(
        cls, sample: Table, formula: str, frame: object, totals: Mapping[str, float] | None
    ) -> "Greg":
        if (frame is None) == (totals is None):
            raise InputError("Calibrate to either a frame of all units or known totals=.")
        design, encoding = encode(formula, sample)
        if totals is None:
            known = encoding.design(_frame(frame, sample)).sum(axis=0)
        elif set(totals.keys()) != set(encoding.names):
            raise InputError(f"totals must have exactly the keys {listing(encoding.names, 50)}.")
        else:
            known = as_floats("totals", [totals[name] for name in encoding.names])
            if "Intercept" in encoding.names and totals["Intercept"] < len(sample):
                raise InputError(
                    "The total of 'Intercept', the population size, is below the sample's."
                )
        trend = Trend.of(design, np.zeros(len(design)), encoding.names)
        return cls(trend.rotate(design), trend.rotate(known))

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
    groups: Integers
    counts: Floats

    @classmethod
    def of(
        cls,
        sample: Table,
        by: str | Sequence[str],
        frame: object,
        counts: Mapping[Any, float] | None,
    ) -> "Poststrata":
        if (frame is None) == (counts is None):
            raise InputError("Poststratify by either a frame of all units or known counts=.")
        groups, names = labels.domains([sample], by)
        if counts is None:
            codes, levels = labels.domains([_frame(frame, sample)], by)
            counts = dict(zip(levels, np.bincount(codes).tolist(), strict=True))
        known = pd.Series(dict(counts))
        if len(unseen := known.index[known != 0].difference(names)):
            raise InputError(f"No sampled unit is in poststratum {listing(unseen)}. Merge it.")
        sizes = as_floats("counts", known.reindex(names, fill_value=0))
        if len(short := names[sizes < np.bincount(groups)]):
            raise InputError(
                f"Poststratum {listing(short)} has fewer units in the population than in the "
                "sample. Check its label and its count."
            )
        return cls(groups, sizes)

    def adjust(self, weights: Floats) -> Floats:
        estimated = np.bincount(self.groups, weights)
        return weights * (self.counts / np.where(estimated != 0, estimated, 1))[self.groups]

    def residuals(self, z: Floats, before: Floats, after: Floats) -> Floats:
        means = sums(self.groups, z, len(self.counts)) / self.counts[:, None]
        return z - after[:, None] * means[self.groups]


def _frame(frame: object, sample: Table) -> Table:
    table = Table.of(frame, "the frame")
    if len(table) < len(sample):
        raise InputError("The frame has fewer rows than the sample. It must list every unit.")
    return table
