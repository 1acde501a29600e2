"""The posterior of θ: by MCMC, or in closed form if only a common scale is unknown."""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential, Spherical
from fpcore.errors import InputError
from fpcore.kernels.vecchia import SingularError
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.metropolis import Candidates, Metropolis, laplace
from fpcore.mcmc.priors import InverseGamma, Prior
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import serial_blas
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.layout import Layout, Theta
from fpcore.solvers.regional.likelihoods import Evaluation, likelihood_of
from fpcore.solvers.regional.nuggets import NuggetLaw
from fpcore.solvers.regional.posterior import REGIONAL, Posterior, is_parallel

_MOST_ROUNDS = 4  # of shared steps in one call, which spares Python's time
_ROUNDS_UP_TO = 1000  # observations
_LOCAL_SPREADS = {"partial_sill": 0.5, "decay": 0.8}


class Unknowns(NamedTuple):
    """Each parameter has a prior or is fixed, at one value or at one for each sampled region."""

    priors: dict[str, Prior]
    fixed: dict[str, Floats]
    guesses: dict[str, float]
    regional: tuple[str, ...]  # those for which each region has its own draw from the prior


def sample(layout: Layout, unknowns: Unknowns, run: Run) -> tuple[Posterior, State]:
    """The posterior, and the chains of the free parameters and of the rotated coefficients."""
    if (chains := run.saved) is None:
        with serial_blas():
            sampler = _Sampler(layout, unknowns)
        chains = run(sampler.chain, is_parallel(layout))
    total = run.chains * run.draws
    draws = {name: chains[name].reshape(total, -1) for name in unknowns.priors}
    draws |= {name: np.broadcast_to(v, (total, len(v))) for name, v in unknowns.fixed.items()}
    priors = {name: unknowns.priors[name] for name in unknowns.regional}
    return Posterior(layout, draws, 1.0, priors, run.seed), chains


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
    count = run.chains * run.draws
    require_memory(64 * count * (len(beta.mean) + 2), f"Holding {count:,} draws", "Ask for fewer.")
    shares = (rng := run.generator()).random(shape)
    scales = scale._quantile(shares) if isinstance(scale, Prior) else np.full(shape, scale)
    normals = np.sqrt(scales)[..., np.newaxis] * rng.standard_normal((*shape, len(beta.mean)))
    chains = {"coefficients": beta.mean + normals @ beta.root.T, "scale": scales}
    draws = {name: values[np.newaxis] for name, values in ratios.items()}
    return Posterior(layout, draws, scale, {}, 0), chains


def theta_of(layout: Layout, values: dict[str, Floats]) -> Theta:
    nugget, sill, decay = (values[name] * np.ones(layout.regions) for name in REGIONAL)
    return Theta(nugget, sill, decay, float(values["region_variance"].item()))


class _Sampler:
    """It takes turns between steps on the shared parameters and on each region's own."""

    def __init__(self, layout: Layout, unknowns: Unknowns) -> None:
        self.layout, self.likelihood, self.fixed = layout, likelihood_of(layout), unknowns.fixed
        priors, own = unknowns.priors, unknowns.regional
        self.shared = _Chart(layout, {k: v for k, v in priors.items() if k not in own})
        self.local = _Chart(layout, {name: priors[name] for name in own})
        self.is_coupled = bool(own) and not layout.separate  # regional nuggets under one field

        centre, start = (chart.coordinates(unknowns.guesses) for chart in (self.local, self.shared))
        self._centre, k = np.tile(centre, (layout.regions, 1)), len(start)
        self._law: NuggetLaw | None = None
        state = _State(self, start, self._centre, None)

        def log_density(x: Floats) -> float:
            """Coupled nuggets have one more coordinate, which at first they share."""
            nuggets = np.full((1, layout.regions), x[-1]) if self.is_coupled else None
            return float(state.tried(x[np.newaxis, :k], nuggets)[0].item())

        start = np.append(start, centre[: self.is_coupled])
        root: Floats = np.eye(0)
        if len(start):
            start, root = laplace(log_density, start)
            root = np.linalg.cholesky(root @ root.T)
        if self.is_coupled:
            self._centre[:] = start[-1]
            if k:
                start, root = self._pilot(start[:k], root[:k, :k], np.append(start[k], root[k, :k]))
        self._guess = start[np.newaxis, :k], root[np.newaxis, :k, :k]

    def _pilot(self, centre: Floats, root: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Learns the nuggets' law from sweeps around the centre, and then a better centre."""
        rng, sizes = np.random.default_rng(0), np.diff(self.layout.offsets).astype(float)
        self._law = law = NuggetLaw(centre, root, levels, sizes)
        state, steps = _State(self, centre, self._centre, law), self._local_steps(4)
        for shift in np.concatenate([root.T, -root.T]):
            with suppress(SingularError):
                local = law.along(np.array([state.shared, centre + shift]), state.local[:, 0], None)
                state = _State(self, centre + shift, local[0][1, :, np.newaxis], law)
            steps.update(state.local, partial(state.judge_local, rng=rng), rng)
        law.fit()

        def log_density(z: Floats) -> float:
            shared = (centre + root @ z)[np.newaxis]
            return float(state.tried(shared, law.levels(shared))[0].item())

        mode, spread = laplace(log_density, np.zeros(len(centre)))
        self._centre = law.levels((centre + root @ mode)[np.newaxis]).T
        return centre + root @ mode, root @ spread

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        layout, own = self.layout, list(self.local.priors)
        is_dense, has_field = layout.neighbors is None, layout.shape is not None
        tries = 3 if is_dense and own else 2
        shared = Metropolis(*self._guess, tries)
        local = self._local_steps(4 if is_dense or not has_field else 2)
        state, waited = self._start(shared.start(rng)[0], local.start(rng)), 0
        while True:
            rounds, state.passed = 1, [state.at]
            if len(state.shared):
                if shared.is_settled and len(layout.residuals) <= _ROUNDS_UP_TO:
                    rounds = (
                        int(np.clip(state.pause - waited, 1, _MOST_ROUNDS)) if own else _MOST_ROUNDS
                    )
                judge = partial(state.judge_shared, tries=tries, rng=rng)
                shared.update(state.shared[np.newaxis], judge, rng, rounds)
            if own and (waited := waited + rounds) >= state.pause:
                local.update(state.local, partial(state.judge_local, rng=rng), rng)
                waited, state.passed[-1] = 0, state.at
            for at in state.passed:
                theta = at.theta._asdict()
                values = {name: np.ravel(theta[name])[0] for name in self.shared.priors}
                values |= {name: theta[name] for name in own}
                yield values | {"coefficients": at.coefficients.draw(rng)}

    def _start(self, shared: Floats, local: Floats) -> "_State":
        if (law := deepcopy(self._law)) is not None:
            local = local - self._centre + law.levels(shared[np.newaxis]).T
        try:
            return _State(self, shared, local, law)
        except SingularError:
            return _State(self, self._guess[0][0], self._centre, law)

    def _local_steps(self, tries: int) -> Metropolis:
        centre, by_size = self._centre, np.sqrt(3 / (np.diff(self.layout.offsets) + 4))
        spreads = np.ones(centre.shape)
        for k, name in enumerate(self.local.priors):
            spreads[:, k] = _LOCAL_SPREADS.get(name, by_size)
        return Metropolis(centre, spreads[..., np.newaxis] * np.eye(centre.shape[1]), tries)


class _Chart:
    """Coordinates for some parameters.

    The data tie down the partial sill times a power of the decay, so that product is one of them.
    """

    def __init__(self, layout: Layout, priors: dict[str, Prior]) -> None:
        self.priors, self._shear = priors, 0.0
        if "decay" in priors and isinstance(priors.get("partial_sill"), InverseGamma):
            rough = isinstance(layout.shape, Exponential | Spherical)
            self._shear = 1.0 if rough else min(2 * getattr(layout.shape, "smoothness", 1), 2)

    def coordinates(self, values: dict[str, float]) -> Floats:
        x: dict[str, Any] = {
            name: prior._coordinate(values[name]) for name, prior in self.priors.items()
        }
        if self._shear:
            x["partial_sill"] += self._shear * np.log(
                self.priors["decay"]._value(np.array(x["decay"]))
            )
        return np.array(list(x.values()))

    def __call__(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """The parameters at coordinates (..., k), and their log prior."""
        x = {name: points[..., k] for k, name in enumerate(self.priors)}
        if self._shear:
            decay = self.priors["decay"]._value(x["decay"])
            x["partial_sill"] = x["partial_sill"] - self._shear * np.log(decay)
        values = {name: prior._value(x[name]) for name, prior in self.priors.items()}
        densities = (prior._log_density(x[name]) for name, prior in self.priors.items())
        return values, np.asarray(sum(densities))


class _State:
    """Where one chain is. The judges move it to the winning candidates."""

    def __init__(
        self, sampler: _Sampler, shared: Floats, local: Floats, law: NuggetLaw | None
    ) -> None:
        self._sampler, self.shared, self.local, self._law = sampler, shared, local, law
        values = sampler.fixed | sampler.shared(shared)[0] | sampler.local(local)[0]
        self.at = sampler.likelihood(theta_of(sampler.layout, values))
        self.passed = [self.at]  # the states of the last update

    @property
    def pause(self) -> float:
        """Steps from one sweep to the next."""
        return 1 if self._law is None else self._law.pause

    def tried(
        self, points: Floats, nuggets: Floats | None, known: bool = False
    ) -> tuple[Floats, list[Evaluation]]:
        """Log densities and evaluations at these coordinates. The first may be `known`."""
        sampler, theta = self._sampler, self.at.theta
        values, densities = sampler.shared(points)
        ones = np.ones(len(theta.nugget))
        values = {k: v[:, np.newaxis] * ones if k in REGIONAL else v for k, v in values.items()}
        if nuggets is not None:
            own, more = sampler.local(nuggets[..., np.newaxis])
            values, densities = values | own, densities + more.sum(axis=1)
        rows = range(known, len(points))
        moved = [theta._replace(**{name: v[t] for name, v in values.items()}) for t in rows]
        found = [self.at] * known + sampler.likelihood.each(moved, self.at)
        densities = densities + np.array([at.value if at else -np.inf for at in found])
        return densities, [at or self.at for at in found]

    def judge_shared(
        self, candidates: Candidates, tries: int, rng: np.random.Generator
    ) -> Integers:
        """The holder after each round of so many tries, or after a walk's one."""
        points, nuggets, is_walk = candidates.points[:, 0], None, len(candidates.points) == 2
        proposed: Floats = np.zeros(1)
        if self._law is not None:
            nuggets, proposed = self._law.along(points, self.local[:, 0], None if is_walk else rng)
        densities, found = self.tried(points, nuggets, True)
        chosen = candidates.holders(densities - proposed)[1 if is_walk else tries :: tries]
        self.passed = [found[t] for t in chosen]
        self.shared, self.at = points[chosen[-1]], self.passed[-1]
        if nuggets is not None:
            self.local = nuggets[chosen[-1], :, np.newaxis]
        return np.array(chosen)

    def judge_local(self, candidates: Candidates, rng: np.random.Generator) -> Integers:
        sampler, points, theta = self._sampler, candidates.points, self.at.theta
        values, log_priors = sampler.local(points)
        thetas = [
            theta._replace(**{k: v[t] for k, v in values.items()}) for t in range(len(points))
        ]
        weighed = candidates._replace(weights=candidates.weights + log_priors)
        chosen, self.at, densities = sampler.likelihood.sweep(self.at, thetas, weighed, rng)
        self.local = points[chosen, np.arange(len(chosen))]
        if self._law is not None:
            self._law.learn(self.shared, points[..., 0], densities + log_priors)
        return chosen
