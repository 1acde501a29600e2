"""A linear predictor with effects, and draws of it. Every small-area model has one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from fpcore._types import Floats, Integers
from fpcore.errors import InputError, check_number
from fpcore.mcmc.chains import Run
from fpcore.mcmc.priors import (
    MOST,
    HalfCauchy,
    Prior,
    Root,
    Uniform,
    UniformSd,
    check_names,
    check_range,
    coefficient_priors,
)
from fpcore.models.posterior import Draws
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.terms import Term, Values
from fpcore.solvers.latent import sampler, sandwich
from fpcore.solvers.latent.effects import Sparse
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.linear.trend import Trend
from fpcore.tables.table import Table

_CORRELATIONS = "spatial_correlation", "autocorrelation"
_OF_OTHER_MODELS = (
    *_CORRELATIONS,
    *(f"{name}_variance" for name in ("unit", "area", "spatial", "weight")),
    "weight_range",
)


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The model's design is the trend's rotated one, and its response the trend's residual."""

    model: LatentModel
    trend: Trend
    names: list[str]
    terms: Sequence[Term]
    settings: dict[str, Prior | float]
    guesses: dict[str, float]

    @classmethod
    def of(
        cls,
        response: Floats,
        design: Floats,
        names: list[str],
        terms: Sequence[Term],
        *,
        binary: bool = False,
        weights: Floats | None = None,
        offsets: Floats | None = None,
        priors: Mapping[str, Any] | None = None,
        transformed: bool = False,
    ) -> "MixedModel":
        """Return the regression of a response. The `offsets` add to its linear predictor."""
        n, p = design.shape
        if offsets is not None and not binary:
            response = response - offsets
            offsets = None
        trend = Trend.of(design, response, names).oriented()
        wanted = [name for term in terms for name in term.component.parameters]
        if len(set(wanted)) < len(wanted):
            raise InputError("A group is given twice.")
        wanted += ["unit_variance"] * (not binary)
        given = check_names(
            "priors", priors, dict.fromkeys([*wanted, *_OF_OTHER_MODELS, "coefficients"])
        )
        if binary:
            trend = Trend(np.zeros(p), _standardising(design), 1.0, False)
        elif n == p:
            raise InputError(f"{n} observations for {p} coefficients leave none for the variances.")
        means, inverse_sds = coefficient_priors(given.get("coefficients"), names)
        prior = (
            np.column_stack([trend.basis, means - trend.coefficients]) * inverse_sds[:, np.newaxis]
        )
        if binary:  # equation 27
            prior[inverse_sds == 0] = np.eye(p, p + 1)[inverse_sds == 0] / sqrt(10)
        model = LatentModel(
            (response - trend.mean(design)) * (not trend.exact),
            trend.rotate(design),
            np.ones(n) if weights is None else weights,
            np.zeros(n) if offsets is None else offsets,
            binary,
            prior,
            [term.component for term in terms],
        )
        settings, guesses = {}, {}
        for name in wanted:
            default, guesses[name] = _default(name, model, trend.spread)
            if transformed and name == "area_variance":  # or an unsampled area would have no mean
                default = UniformSd(0, 2 * trend.spread)
            settings[name] = _setting(name, given.get(name, default))
        return cls(model, trend, names, terms, settings, guesses)

    def sample(self, run: Run, corrected: bool = False) -> "MixedModelDraws":
        if run.saved is not None:
            return self._restored(run.saved, run.seed)
        require_draws_fit(run, self.model.edges[-1])
        if self.trend.exact:  # there is no variance left
            latent = np.zeros((run.chains, run.draws, self.model.edges[-1]))
            values = {name: np.zeros(latent.shape[:2]) for name in self.settings}
        else:
            latent, values = sampler.sample(self.model, self.settings, self.guesses, run)
        if corrected and not self.trend.exact:
            latent = sandwich.corrected(self.model, latent, values)
        return MixedModelDraws(self.trend, self.names, self.terms, latent, values, run.seed)

    def _restored(self, draws: Values, seed: int) -> "MixedModelDraws":
        """The inverse of `Drawn.kept`."""
        shape = draws["coefficients"].shape[:2]
        parts = [
            (draws["coefficients"] - self.trend.coefficients) @ np.linalg.inv(self.trend.basis).T
        ]
        for term in self.terms:
            basis, effects = (
                term.reported(),
                draws[f"{term.name}_effects"].reshape(-1, len(term.index)),
            )
            parts.append(
                splu((basis.T @ basis).tocsc()).solve(basis.T @ effects.T).T.reshape(*shape, -1)
            )
        values = {name: draws[name] for name in self.settings}
        return MixedModelDraws(
            self.trend, self.names, self.terms, np.concatenate(parts, axis=2), values, seed
        )

    def describe(self) -> list[str]:
        standard = "  coefficients ~ Normal(0, 3.162) unless given, with covariates standardised"
        return [standard] * self.model.binary + [
            f"  {name} ~ {value}" if isinstance(value, Prior) else f"  {name} = {value:.6g}"
            for name, value in self.settings.items()
        ]


def require_draws_fit(run: Run, size: int) -> None:
    """Refuse a run whose draws of `size` variables, with their working copies, exceed memory."""
    count = run.chains * run.draws
    what = f"Holding {count:,} draws of {size:,} coefficients and effects"
    require_memory(32 * count * (int(size) + 2), what, "Ask for fewer draws or chains.")


def _standardising(design: Floats) -> Floats:
    """A basis that leaves dummies sparse, and centres and scales all other columns."""
    dummies, basis = np.all((design == 0) | (design == 1), axis=0), np.eye(design.shape[1])
    if dummies.all():
        return basis
    ones = np.linalg.lstsq(design[:, dummies], np.ones(len(design)))[0]
    centres = design[:, ~dummies].mean(axis=0) * np.allclose(design[:, dummies] @ ones, 1)
    basis[np.ix_(dummies, ~dummies)] = -np.outer(ones.round(9), centres)
    basis[:, ~dummies] /= np.sqrt(np.mean((design[:, ~dummies] - centres) ** 2, axis=0))
    return basis


def _default(name: str, model: LatentModel, spread: float) -> tuple[Prior, float]:
    if name in _CORRELATIONS:
        return Uniform(-1, 1), 0.3
    if name == "weight_range":
        sd = next(float(np.std(c.levels)) for c in model.components if name in c.parameters)
        return HalfCauchy(sd), sd
    return HalfCauchy(5 if model.binary else spread), spread**2 * (
        1 if name == "unit_variance" else 0.2
    )


def _setting(name: str, value: object) -> Prior | float:
    if name in _CORRELATIONS:
        if isinstance(value, Prior):
            return check_range(name, value, -1, 1)
        return check_number(name, value, -1 + 1e-9, 1 - 1e-9)
    if isinstance(value, HalfCauchy) and name == "weight_range":
        return Root(value)
    if isinstance(value, Prior):
        return check_range(name, value)
    return check_number(f"Unless it has a prior, {name}", value, 1 / MOST, MOST)


@dataclass(frozen=True, eq=False)
class MixedModelDraws:
    """Draws of the latent vector (chains, draws, size) and of the hyperparameters."""

    trend: Trend
    names: list[str]
    terms: Sequence[Term]
    latent: Floats
    values: Values
    seed: int
    centred: bool = True  # draws of new levels, so that estimates are not left to chance
    offset: Callable[[Table], Floats] | None = None  # the formula's, for any rows

    @property
    def count(self) -> int:
        return int(self.latent.shape[0] * self.latent.shape[1])

    @property
    def coefficients(self) -> Floats:
        rotated = self.latent[..., : len(self.names)]
        return np.asarray(self.trend.coefficients + rotated @ self.trend.basis.T)

    def kept(self) -> Draws:
        effects, labels = {}, {"coefficients": pd.Index(self.names)}
        for term, coordinates in zip(self.terms, self._coordinates(slice(None)), strict=True):
            key = f"{term.name}_effects"
            effects[key] = (term.reported() @ coordinates).T.reshape(*self.latent.shape[:2], -1)
            labels[key] = term.index
        return Draws({"coefficients": self.coefficients} | self.values, labels, effects)

    def hyperparameters(self, chosen: Integers) -> Values:
        return {name: values.ravel()[chosen] for name, values in self.values.items()}

    def linear(
        self, table: Table, design: Floats, chosen: Integers, without: Term | None = None
    ) -> tuple[Sparse, Floats]:
        """Return a basis and coordinates whose product is the rows' linear predictors.

        The product has shape (rows, chosen draws), and includes the formula's offset.
        """
        values, rng = self.hyperparameters(chosen), np.random.default_rng(self.seed)

        def fresh(count: int, variances: Floats) -> Floats:
            draws = np.sqrt(variances) * rng.standard_normal((count, len(variances)))
            return np.asarray(draws - self.centred * draws.mean(axis=1, keepdims=True))

        parts = [(sparse.csr_array(design), self.coefficients.reshape(self.count, -1)[chosen].T)]
        for term, coordinates in zip(self.terms, self._coordinates(chosen), strict=True):
            if term is not without:
                parts.append(term.extend(table, coordinates, values, fresh))
        if self.offset is not None and (offsets := self.offset(table)).any():
            parts.append((sparse.csr_array(offsets[:, np.newaxis]), np.ones((1, len(chosen)))))
        bases, draws = zip(*parts, strict=True)
        return sparse.hstack(bases, format="csr"), np.vstack(draws)

    def coordinates(self, term: Term, chosen: Integers) -> Floats:
        return self._coordinates(chosen)[list(self.terms).index(term)]

    def _coordinates(self, chosen: Integers | slice) -> list[Floats]:
        edges = np.cumsum([len(self.names), *(term.component.effect.size for term in self.terms)])
        return np.split(self.latent.reshape(self.count, -1)[chosen].T, edges)[1:-1]
