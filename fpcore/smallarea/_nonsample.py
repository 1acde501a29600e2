"""The law of an unobserved unit given a draw, which is where the models' predictions differ."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse, special, stats

from fpcore._types import Floats, Integers
from fpcore.errors import warn
from fpcore.population.indicators import group_totals
from fpcore.smallarea._regression import Drawn
from fpcore.smallarea._sample import Sample, has_weights
from fpcore.smallarea._terms import Smooth
from fpcore.solvers.latent.effects import Sparse, spread_over
from fpcore.solvers.latent.model import distinct
from fpcore.tables import labels
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

_WEIGHT_CLASSES = 200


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
        self, drawn: Drawn, table: Table, design: Floats, chosen: Integers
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
        drawn: Drawn,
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

    def __call__(self, drawn: Drawn, table: Table, design: Floats, chosen: Integers) -> Conditional:
        return Plain.of(drawn, table, design, chosen)


@dataclass(frozen=True, eq=False)
class ByWeight:
    """Model 2. Rows without a weight have those of like sampled units, by equation 29."""

    sample: Sample
    smooth: Smooth

    @property
    def is_linear(self) -> bool:
        return not self.sample.binary

    def columns(self, table: Table) -> list[str]:
        return [self.smooth.column] * has_weights(table, self.smooth.column)

    def __call__(self, drawn: Drawn, table: Table, design: Floats, chosen: Integers) -> Conditional:
        if self.columns(table) or not len(table):
            return Plain.of(drawn, table, design, chosen, None if len(table) else self.smooth)
        self.sample.require_expansion_weights()
        codes, donors, weights = self._donors(table, design)
        classes = np.searchsorted(spread_over(self.sample.weights, _WEIGHT_CLASSES), weights)
        first, member = distinct([donors, classes])
        sizes = np.bincount(member).astype(float)
        typical = np.bincount(member, weights) / sizes
        offsets = np.searchsorted(donors[first], np.arange(codes.max() + 2))
        lengths = np.diff(offsets)[codes]
        ends = np.append(0, np.cumsum(lengths))
        pairs = np.arange(ends[-1]) + np.repeat(offsets[codes] - ends[:-1], lengths)
        curve = Plain(
            self.smooth.component.effect.basis(typical),
            drawn.coordinates(self.smooth, chosen),
            None,
        )
        rest = Plain.of(drawn, table, design, chosen, self.smooth)
        return _Mixed(rest, curve, sizes, np.maximum(typical - 1, 1e-9), pairs, ends, drawn.seed)

    def _donors(self, table: Table, design: Floats) -> tuple[Integers, Integers, Floats]:
        """Each row's group of donors, and the groups and weights of those sampled units.

        They share the row's area and covariates if any do. Else they share its covariates, else its
        area, else nothing.
        """
        sample, n = self.sample, len(self.sample.codes)
        areas = np.append(sample.codes, labels.extend(sample.data.sample, table, sample.area)[0])
        kinds = distinct([0 * areas, *np.vstack([sample.data.design, design]).T])[1]
        levels = np.array([distinct([areas, kinds])[1], kinds, areas, 0 * areas])
        levels += (levels.max() + 1) * np.arange(4)[:, np.newaxis]
        weights = np.tile(sample.weights, 4)
        spare = np.bincount(levels[:, :n].ravel(), weights - 1, levels.max() + 1) > 1e-6
        best = spare[levels[:, n:]].argmax(axis=0)
        if best.max() > 1:
            warn(
                "Some unobserved rows have covariates that no sampled unit has, so their weights "
                "are taken not to depend on those. Give the rows' weights, or drop the covariates."
            )
        codes = levels[best, n + np.arange(len(best))]
        used = np.isin(levels[:, :n].ravel(), codes)
        return codes, levels[:, :n].ravel()[used], weights[used]


@dataclass(frozen=True, eq=False)
class _Mixed:
    """The sample's shares of an area's weights are Dirichlet, and each leaves w − 1 unobserved."""

    rest: Plain
    curve: Plain
    sizes: Floats
    unobserved: Floats
    pairs: Integers  # the weight classes of each cell in turn
    ends: Integers
    seed: int

    @property
    def work(self) -> int:
        return len(self.pairs) + len(self.sizes)

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        eta, rng = self.rest.eta(draws), np.random.default_rng([self.seed, draws.start])
        shares = rng.standard_gamma(self.sizes[:, np.newaxis], (len(self.sizes), eta.shape[1]))
        shares = (shares * self.unobserved[:, np.newaxis])[self.pairs]
        eta = np.repeat(eta, np.diff(self.ends), axis=0) + self.curve.eta(draws)[self.pairs]
        means, variances = self.rest.law(eta, draws)
        total = group_totals(shares, self.ends)
        mean = group_totals(shares * means, self.ends) / total
        if self.rest.variances is None:
            return mean, mean * (1 - mean)
        gaps = means - np.repeat(mean, np.diff(self.ends), axis=0)
        return mean, variances + group_totals(shares * gaps**2, self.ends) / total


@dataclass(frozen=True, eq=False)
class Complement:
    """Model 3. By equation 20 the fitted law is weighed by E[w | y] − 1, or 0 if that is less."""

    weights: Drawn  # the regression of log w, whose last coefficient is the response's
    encoding: Encoding
    is_linear: bool = False

    def columns(self, table: Table) -> list[str]:
        return list(self.encoding.numeric)

    def __call__(self, drawn: Drawn, table: Table, design: Floats, chosen: Integers) -> Conditional:
        coefficients = self.weights.coefficients.reshape(drawn.count, -1)[chosen].T
        half = self.weights.hyperparameters(chosen)["unit_variance"] / 2
        basis = np.column_stack([self.encoding.design(table), np.ones(len(table))])
        logs = Plain(basis, np.vstack([coefficients[:-1], half]), None)
        return _Tilted(Plain.of(drawn, table, design, chosen), logs, coefficients[-1])


@dataclass(frozen=True, eq=False)
class _Tilted:
    """E[w | y] = exp(c + a y)."""

    fitted: Plain
    c: Plain
    a: Floats

    @property
    def work(self) -> int:
        return self.fitted.work

    def __call__(self, draws: slice) -> tuple[Floats, Floats]:
        (mean, variance), c, a = self.fitted(draws), self.c.eta(draws), self.a[draws]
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

    def __call__(self, drawn: Drawn, table: Table, design: Floats, chosen: Integers) -> Conditional:
        plain = Plain.of(drawn, table, design, chosen)
        basis = sparse.hstack(
            [plain.basis, sparse.csr_array(np.ones((len(table), 1)))], format="csr"
        )
        return replace(
            plain, basis=basis, coordinates=np.vstack([plain.coordinates, self.shifts[chosen]])
        )
