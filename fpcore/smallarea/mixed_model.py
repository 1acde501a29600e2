"""The mixed model η = Xβ + random effects that every small-area model has, and its posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.mcmc.chains import Run
from fpcore.mcmc.priors import Prior
from fpcore.predictive.response import Response
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.priors import (
    LOGIT_COEFFICIENT_SD,
    Hyperprior,
    coefficient_prior,
    given_priors,
    hyperprior,
)
from fpcore.smallarea.terms import Term
from fpcore.solvers.latent import sampler, sandwich
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.linear.trend import Trend


@dataclass(frozen=True, eq=False)
class MixedModel:
    """A generalised linear mixed model with its priors, ready to be sampled.

    The sampler works on `latent_model`, which is well conditioned whatever the data's units: its
    design is rotated by the `trend`'s basis, and a normal response is the residual from the trend.
    """

    latent_model: LatentModel
    trend: Trend
    names: list[str]  # of the coefficients
    terms: Sequence[Term]
    hyperpriors: dict[str, Hyperprior]
    response_model: Response

    @classmethod
    def of(
        cls,
        response: Floats,
        design: Floats,
        names: list[str],
        terms: Sequence[Term],
        *,
        response_model: Response,
        weights: Floats | None = None,
        offsets: Floats | None = None,
        priors: Mapping[str, object] | None = None,
    ) -> "MixedModel":
        """Return the regression of a response, which is on the model's scale.

        Each observation's log-likelihood counts `weights` times, and `offsets` add to its η.
        """
        n, p = design.shape
        if weights is None:
            weights = np.ones(n)
        if offsets is None:
            offsets = np.zeros(n)
        if response_model.is_normal:
            response = response - offsets
            offsets = np.zeros(n)
        # Least squares also refuses collinear terms, so it is run for every family.
        trend = Trend.of(design, response, names).oriented()
        parameters = hyperparameter_names(terms, response_model)
        given = given_priors(priors, parameters)
        if not response_model.is_normal:
            trend = Trend(np.zeros(p), _standardising_basis(design), 1.0, False)
        elif n == p:
            raise InputError(f"{n} observations for {p} coefficients leave none for the variances.")

        components = [term.component for term in terms]
        latent_model = LatentModel(
            response=np.zeros(n) if trend.exact else response - trend.mean(design),
            design=trend.rotate(design),
            weights=weights,
            offsets=offsets,
            response_model=response_model,
            prior=coefficient_prior(given.get("coefficients"), names, trend, response_model),
            components=components,
        )
        hyperpriors = {
            name: hyperprior(name, given, components, response_model, trend.spread)
            for name in parameters
        }
        return cls(latent_model, trend, names, terms, hyperpriors, response_model)

    def sample(self, run: Run, corrected: bool = False) -> MixedModelDraws:
        """Return draws from the posterior, or those that the run of a loaded fit holds.

        If `corrected`, the draws are stretched to the spread of a sandwich estimator.
        """
        if run.saved is not None:
            return self._from_saved(run.saved, run.seed)
        size = self.latent_model.edges[-1]
        require_memory_for_draws(run, size)
        if self.trend.exact:  # The trend fits every observation, so no variance is left.
            shape = run.chains, run.draws
            zeros: dict[str, Floats] = {name: np.zeros(shape) for name in self.hyperpriors}
            return self._draws(np.zeros((*shape, size)), zeros, run.seed)
        priors = {name: each.prior for name, each in self.hyperpriors.items()}
        starts = {name: each.start for name, each in self.hyperpriors.items()}
        latent, hyperparameters = sampler.sample(self.latent_model, priors, starts, run)
        if corrected:
            latent = sandwich.corrected(self.latent_model, latent, hyperparameters)
        return self._draws(latent, hyperparameters, run.seed)

    def describe_priors(self) -> list[str]:
        """Return the lines that a fit's summary shows about the priors."""
        lines = []
        if not self.response_model.is_normal:
            lines.append(
                f"  coefficients ~ Normal(0, {LOGIT_COEFFICIENT_SD:.4g}) unless given, "
                "with covariates standardised"
            )
        for name, (prior, _) in self.hyperpriors.items():
            is_fixed = not isinstance(prior, Prior)
            lines.append(f"  {name} = {prior:.6g}" if is_fixed else f"  {name} ~ {prior}")
        return lines

    def _from_saved(self, saved: dict[str, Floats], seed: int) -> MixedModelDraws:
        """Recover the latent vector from the draws that `MixedModelDraws.reported` gave."""
        chains, draws, _ = saved["coefficients"].shape
        departures = saved["coefficients"] - self.trend.coefficients
        parts = [departures @ np.linalg.inv(self.trend.basis).T]
        for term in self.terms:
            # The effects are basis @ coordinates exactly, so least squares recovers the latter.
            basis = term.reported_basis()
            effects = saved[f"{term.name}_effects"].reshape(-1, len(term.index))
            coordinates = splu((basis.T @ basis).tocsc()).solve(basis.T @ effects.T)
            parts.append(coordinates.T.reshape(chains, draws, -1))
        hyperparameters = {name: saved[name] for name in self.hyperpriors}
        return self._draws(np.concatenate(parts, axis=2), hyperparameters, seed)

    def _draws(
        self, latent: Floats, hyperparameters: dict[str, Floats], seed: int
    ) -> MixedModelDraws:
        return MixedModelDraws(
            trend=self.trend,
            names=self.names,
            terms=self.terms,
            response_model=self.response_model,
            latent=latent,
            hyperparameters=hyperparameters,
            seed=seed,
        )


def hyperparameter_names(terms: Sequence[Term], response_model: Response) -> list[str]:
    """Return the names of the terms' parameters, and then that of any unit variance."""
    names = [name for term in terms for name in term.component.parameters]
    if len(set(names)) < len(names):
        raise InputError("A group is given twice.")
    if response_model.is_normal:
        names.append("unit_variance")
    return names


def require_memory_for_draws(run: Run, size: int) -> None:
    """Refuse a run whose draws of `size` variables, with their working copies, exceed memory."""
    count = run.chains * run.draws
    what = f"Holding {count:,} draws of {size:,} coefficients and effects"
    require_memory(32 * count * (int(size) + 2), what, "Ask for fewer draws or chains.")


def _standardising_basis(design: Floats) -> Floats:
    """Return B such that `design @ B` has its dummies as they were, and the rest standardised.

    The dummies then stay sparse. The other columns can be centred only if the dummies span a
    constant, and otherwise they are just scaled.
    """
    is_dummy = np.all((design == 0) | (design == 1), axis=0)
    basis = np.eye(design.shape[1])
    if is_dummy.all():
        return basis
    dummies = design[:, is_dummy]
    others = design[:, ~is_dummy]
    to_constant = np.linalg.lstsq(dummies, np.ones(len(design)))[0]
    spans_constant = np.allclose(dummies @ to_constant, 1)
    centres = others.mean(axis=0) if spans_constant else np.zeros(others.shape[1])
    basis[np.ix_(is_dummy, ~is_dummy)] = -np.outer(to_constant.round(9), centres)
    basis[:, ~is_dummy] /= np.sqrt(np.mean((others - centres) ** 2, axis=0))
    return basis
