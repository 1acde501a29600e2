"""The posterior of θ: by MCMC, or in closed form if only a common scale is unknown."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential, Spherical
from fpcore.errors import InputError
from fpcore.kernels._parallel import serial_blas
from fpcore.kernels._vecchia import SingularError
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.metropolis import Candidates, Metropolis, laplace
from fpcore.mcmc.priors import HalfCauchy, InverseGamma, Prior
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Theta
from fpcore.solvers.regional.likelihoods import Evaluation, likelihood_of
from fpcore.solvers.regional.posterior import REGIONAL, Posterior, is_parallel

_LOCAL_SPREADS = {"partial_sill": 0.7, "decay": 1.5}


class Unknowns(NamedTuple):
    """Each parameter has a prior or is fixed, at one value or at one for each sampled region."""

    priors: dict[str, Prior]
    fixed: dict[str, Floats]
    guesses: dict[str, float]
    regional: tuple[str, ...]  # those for which each region has its own draw from the prior


def sample(layout: Layout, unknowns: Unknowns, run: Run) -> tuple[Posterior, State]:
    """The posterior, and the chains of the free parameters and of the rotated coefficients."""
    with serial_blas():
        sampler = _Sampler(layout, unknowns, run.warmup)
    chains, count = run(sampler.chain, is_parallel(layout)), run.chains * run.draws
    draws = {name: chains[name].reshape(count, -1) for name in unknowns.priors}
    draws |= {name: np.broadcast_to(v, (count, len(v))) for name, v in unknowns.fixed.items()}
    priors = {name: unknowns.priors[name] for name in unknowns.regional}
    return Posterior(layout, draws, 1.0, priors, int(run.rng.integers(2**63))), chains


def conjugate(
    layout: Layout, ratios: dict[str, Floats], scale: InverseGamma | float | None, run: Run
) -> tuple[Posterior, State]:
    """Equation 9: each variance is a ratio times the scale, whose prior None is 1 / scale."""
    beta, shape = Factor(layout, theta_of(layout, ratios)).coefficients, (run.chains, run.draws)
    if scale is None or isinstance(scale, InverseGamma):
        a, b = (scale.shape, scale.scale) if scale else (0.0, 0.0)
        a += (len(layout.residuals) + len(layout.prior) - len(beta.mean)) / 2
        if a <= 1:
            raise InputError(
                "There are too few observations for the posterior to have a variance. Observe "
                "more units, or give priors['scale'] a shape above 1."
            )
        scale = InverseGamma(a, b + beta.squares / 2) if b + beta.squares else 0.0
    shares = run.rng.random(shape)
    scales = scale._quantile(shares) if isinstance(scale, Prior) else np.full(shape, scale)
    normals = np.sqrt(scales)[..., np.newaxis] * run.rng.standard_normal((*shape, len(beta.mean)))
    chains = {"coefficients": beta.mean + normals @ beta.root.T, "scale": scales}
    draws = {name: values[np.newaxis] for name, values in ratios.items()}
    return Posterior(layout, draws, scale, {}, 0), chains


def theta_of(layout: Layout, values: dict[str, Floats]) -> Theta:
    nugget, sill, decay = (values[name] * np.ones(layout.regions) for name in REGIONAL)
    return Theta(nugget, sill, decay, float(values["region_variance"].item()))


class _Sampler:
    """It takes turns between one step on the shared parameters and one on each region's own.

    The data tie down the partial sill times a power of the decay, so that product is a shared
    coordinate. So is the level of regional nuggets under one field, against which they trade.
    """

    def __init__(self, layout: Layout, unknowns: Unknowns, warmup: int) -> None:
        self.layout, self.likelihood, self._warmup = layout, likelihood_of(layout), warmup
        self.priors, self._fixed, self.local = unknowns.priors, unknowns.fixed, unknowns.regional
        self.shared = [name for name in self.priors if name not in self.local]
        self.has_level = bool(self.local) and not layout.separate
        self._shear = 0.0
        if {"partial_sill", "decay"} <= {*self.shared} and isinstance(
            self.priors["partial_sill"], InverseGamma | HalfCauchy
        ):
            rough = isinstance(layout.shape, Exponential | Spherical)
            self._shear = 1.0 if rough else min(2 * getattr(layout.shape, "smoothness", 1), 2)

        guesses = {
            name: prior._coordinate(unknowns.guesses[name]) for name, prior in self.priors.items()
        }
        self._local_centre = np.tile([guesses[name] for name in self.local], (layout.regions, 1))
        names = self.shared + ["nugget"] * self.has_level
        start = np.array([guesses[name] for name in names])
        if self._shear:
            start[names.index("partial_sill")] += self._tilt(guesses["decay"])
        first = _State(self, start, self._local_centre)
        mode, root = laplace(lambda x: first.density(x)[0], start) if names else (start, np.eye(0))
        self._guess = mode[np.newaxis], root[np.newaxis]

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        layout = self.layout
        cheap = layout.neighbors is None or layout.shape is None
        shared = Metropolis(*self._guess, 2 if cheap else 1, self._warmup)
        local = Metropolis(*self._local_guess(), 3 if cheap else 1, self._warmup)
        try:
            state = _State(self, shared.start(rng)[0], local.start(rng))
        except SingularError:
            state = _State(self, self._guess[0][0], self._local_centre)
        while True:
            if len(state.shared):
                shared.update(state.shared[np.newaxis], state.judge_shared, rng)
            if self.local:
                local.update(state.local, lambda c: state.judge_local(c, rng), rng)
            theta = state.at.theta._asdict()
            values = {name: np.atleast_1d(theta[name])[0] for name in self.shared}
            values |= {name: theta[name] for name in self.local}
            yield values | {"coefficients": state.at.coefficients.draw(rng)}

    def shared_values(self, x: Floats) -> tuple[dict[str, Floats], float]:
        """The parameters at these coordinates, and their log prior."""
        coordinates = dict(zip(self.shared, x[:, np.newaxis], strict=False))
        if self._shear:
            coordinates["partial_sill"] = coordinates["partial_sill"] - self._tilt(
                coordinates["decay"]
            )
        values = {name: self.priors[name]._value(v) for name, v in coordinates.items()}
        return values, sum(self.priors[name]._log_density(v)[0] for name, v in coordinates.items())

    def local_values(self, x: Floats) -> tuple[dict[str, Floats], Floats]:
        """The same for each region, from coordinates (..., regions, k)."""
        columns = [(name, self.priors[name], x[..., k]) for k, name in enumerate(self.local)]
        values = {name: prior._value(v) for name, prior, v in columns}
        return values, np.asarray(sum(prior._log_density(v) for _, prior, v in columns))

    def theta(self, shared: Floats, local: Floats) -> Theta:
        values = self.shared_values(shared)[0] | self.local_values(local)[0]
        return theta_of(self.layout, self._fixed | values)

    def _tilt(self, decay: Floats | float) -> Floats:
        return self._shear * np.log(self.priors["decay"]._value(np.asarray(decay)))

    def _local_guess(self) -> tuple[Floats, Floats]:
        centre, by_size = self._local_centre, np.sqrt(3 / (np.diff(self.layout.offsets) + 4))
        if self.has_level:
            centre = np.full(centre.shape, self._guess[0][0, -1])
        spreads = np.ones(centre.shape)
        for k, name in enumerate(self.local):
            spreads[:, k] = _LOCAL_SPREADS.get(name, by_size)
        return centre, spreads[..., np.newaxis] * np.eye(len(self.local))


class _State:
    """Where one chain is. The judges move it to the winning candidates."""

    def __init__(self, sampler: _Sampler, shared: Floats, local: Floats) -> None:
        self._sampler, self.shared, self.local = sampler, shared, local
        self.local = self._levelled(shared)
        self.at = sampler.likelihood(sampler.theta(shared, self.local))

    def density(self, x: Floats, known: Evaluation | None = None) -> tuple[float, Evaluation]:
        sampler, theta = self._sampler, self.at.theta
        values, log_prior = sampler.shared_values(x)
        if sampler.has_level:
            nuggets, log_priors = sampler.local_values(self._levelled(x))
            values, log_prior = values | nuggets, log_prior + log_priors.sum()
        changes = {
            name: v * np.ones(len(theta.nugget)) if name in REGIONAL else v.item()
            for name, v in values.items()
        }
        with suppress(SingularError):
            at = known or sampler.likelihood(theta._replace(**changes), self.at)  # type: ignore[arg-type]
            return at.value + log_prior, at
        return -np.inf, self.at

    def judge_shared(self, candidates: Candidates) -> Integers:
        points = candidates.points[:, 0]
        tried = [self.density(points[0], self.at), *map(self.density, points[1:])]
        chosen = candidates.winners(np.array([[value] for value, _ in tried]))
        self.shared, self.at = points[chosen[0]], tried[chosen[0]][1]
        self.local = self._levelled(self.shared)
        return chosen

    def judge_local(self, candidates: Candidates, rng: np.random.Generator) -> Integers:
        sampler, points = self._sampler, candidates.points
        values, log_priors = sampler.local_values(points)
        thetas = [self.at.theta] + [
            self.at.theta._replace(**{name: v[t] for name, v in values.items()})
            for t in range(1, len(points))
        ]
        weighed = candidates._replace(weights=candidates.weights + log_priors)
        chosen, self.at = sampler.likelihood.sweep(self.at, thetas, weighed, rng)
        self.local = points[chosen, np.arange(len(chosen))]
        if sampler.has_level:
            self.shared = np.append(self.shared[:-1], self.local.mean())
        return chosen

    def _levelled(self, shared: Floats) -> Floats:
        if not self._sampler.has_level:
            return self.local
        return np.asarray(self.local - self.local.mean() + shared[-1])
