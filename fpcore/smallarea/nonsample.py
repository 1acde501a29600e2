"""The law of an unobserved unit given a draw, which is where the models' predictions differ."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special, stats

from fpcore._types import Floats, Integers
from fpcore.smallarea.mixed_model import MixedModelDraws
from fpcore.smallarea.terms import Smooth
from fpcore.solvers.latent.effects import Sparse
from fpcore.tables.table import Table


class Conditional(Protocol):
    @property
    def work(self) -> int:
        """The entries that one draw takes."""

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        """The mean and variance of a unit of each cell, broadcasting to (cells, draws)."""


class Rule(Protocol):
    """How a model predicts cells."""

    @property
    def is_linear(self) -> bool: ...

    def columns(self, table: Table) -> list[str]:
        """What tells cells apart, besides the formula's columns and the effects' labels."""

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional: ...


@dataclass(frozen=True, eq=False)
class Plain:
    """Unobserved units follow the fitted law."""

    basis: Sparse
    coordinates: Floats
    variances: Floats | None  # None for a binary response

    @classmethod
    def of(
        cls,
        drawn: MixedModelDraws,
        table: Table,
        design: Floats,
        chosen: Integers,
        without: Smooth | None = None,
    ) -> "Plain":
        variances = drawn.hyperparameters(chosen).get("unit_variance")
        return cls(*drawn.linear(table, design, chosen, without), variances)

    @property
    def work(self) -> int:
        return int(self.basis.shape[0])

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        return self.law(self.eta(draws), draws)

    def eta(self, draws: slice) -> Floats:
        return np.asarray(self.basis @ self.coordinates[:, draws])

    def law(self, eta: Floats, draws: slice) -> tuple[Floats, Floats]:
        if self.variances is not None:
            return eta, self.variances[np.newaxis, draws]
        p = 1 / (1 + np.exp(np.minimum(-eta, 700)))
        return p, p * (1 - p)


@dataclass(frozen=True, eq=False)
class Ignorable:
    is_linear: bool

    def columns(self, table: Table) -> list[str]:
        return []

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional:
        return Plain.of(drawn, table, design, chosen)


@dataclass(frozen=True, eq=False)
class _Tilted:
    """The sample's distribution weighted by E[w | y] − 1, or by 0 if that is less (equation 20).

    E[w | y] is exp(c + a y), where a is 0 for the cells that are not `informative`.
    """

    fitted: Plain
    c: Plain
    a: Floats
    informative: NDArray[np.bool_] | bool = True

    @property
    def work(self) -> int:
        return self.fitted.work

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        mean, variance = self.fitted(draws)
        c = self.c.eta(draws)
        a = self.a[draws] * self.informative
        if self.fitted.variances is None:
            no, yes = (np.expm1(np.clip(c + a * y, 0, 300)) for y in (0, 1))
            total = yes * mean + no * (1 - mean)
            p = np.divide(yes * mean, total, mean.copy(), where=total > 0)
            return p, p * (1 - p)
        # In standard units z the weight is exp(k (z − t)) − 1 beyond t, and the moments are closed.
        sd = np.sqrt(variance)
        k = np.maximum(np.abs(a) * sd, 1e-9)
        t = -(c + a * mean) / k
        log_main = k * (k / 2 - t) + special.log_ndtr(k - t)
        mass = -np.expm1(np.minimum(special.log_ndtr(-t) - log_main, 0))
        usable = (t < 8) & (mass > 1e-9)  # else every such unit is sampled, and the law stays
        first = np.divide(k, mass, np.zeros(mass.shape), where=usable)
        second = 1 + first * (k + np.exp(np.minimum(stats.norm.logpdf(t) - log_main, 50)))
        return mean + np.sign(a) * sd * first, variance * np.maximum(second - first**2, 0)


@dataclass(frozen=True, eq=False)
class Shifted:
    """Pfeffermann and Sverchkov's equation 22: unobserved units lie a σ² above the fitted mean."""

    shifts: Floats  # for each draw
    is_linear: bool

    def columns(self, table: Table) -> list[str]:
        return []

    def __call__(
        self, drawn: MixedModelDraws, table: Table, design: Floats, chosen: Integers
    ) -> Conditional:
        plain = Plain.of(drawn, table, design, chosen)
        basis = sparse.hstack(
            [plain.basis, sparse.csr_array(np.ones((len(table), 1)))], format="csr"
        )
        return replace(
            plain, basis=basis, coordinates=np.vstack([plain.coordinates, self.shifts[chosen]])
        )
