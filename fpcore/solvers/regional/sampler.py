"""MCMC for θ, with β, the region effects and the field integrated out.

The sampler alternates between Metropolis-Hastings steps on the k parameters that all regions share
and sweeps over those that each region has for itself. Both are held as coordinates on the whole
line: the shared ones with shape (k,), and the regional ones with shape (m, parameters).
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.covariance import Exponential, Spherical
from fpcore.kernels.vecchia import SingularError
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.laplace import laplace
from fpcore.mcmc.metropolis import Candidates, Metropolis
from fpcore.mcmc.priors import InverseGamma, Prior
from fpcore.runtime.parallel import serial_blas
from fpcore.solvers.regional.layout import REGIONAL, Layout
from fpcore.solvers.regional.likelihoods import Evaluation, likelihood_of
from fpcore.solvers.regional.nuggets import NuggetProposal
from fpcore.solvers.regional.posterior import Posterior, is_parallel

_MOST_ROUNDS = 4  # This many shared steps may be evaluated in one call, to spare Python's time.
_ROUNDS_UP_TO = 1000  # With more observations, that time no longer matters.
_REGIONAL_SPREADS = {"partial_sill": 0.5, "decay": 0.8}  # first guesses of their coordinates' sds


class Unknowns(NamedTuple):
    """What is known of θ beforehand. Each parameter either has a prior or is fixed."""

    priors: dict[str, Prior]
    fixed: dict[str, Floats]  # one value, or one for each sampled region
    guesses: dict[str, float]
    regional: tuple[str, ...]  # the parameters of which each region has its own draw from the prior


def sample(layout: Layout, unknowns: Unknowns, run: Run) -> tuple[Posterior, State]:
    """Return the posterior, and the chains of the free parameters and the rotated coefficients."""
    chains = run.saved
    if chains is None:
        with serial_blas():
            sampler = _Sampler(layout, unknowns)
        chains = run(sampler.chain, is_parallel(layout))
    count = run.chains * run.draws
    draws = {name: chains[name].reshape(count, -1) for name in unknowns.priors}
    for name, values in unknowns.fixed.items():
        draws[name] = np.broadcast_to(values, (count, len(values)))
    priors = {name: unknowns.priors[name] for name in unknowns.regional}
    return Posterior(layout, draws, scale=1.0, priors=priors, seed=run.seed), chains


class _Sampler:
    """What all chains share: the likelihood, and a first approximation of the posterior."""

    def __init__(self, layout: Layout, unknowns: Unknowns) -> None:
        self.layout = layout
        self.likelihood = likelihood_of(layout)
        self.fixed = unknowns.fixed
        regional = {name: unknowns.priors[name] for name in unknowns.regional}
        shared = {name: prior for name, prior in unknowns.priors.items() if name not in regional}
        self.shared = _Coordinates(layout, shared)
        self.regional = _Coordinates(layout, regional)

        self._nugget_proposal: NuggetProposal | None = None
        regional_guess = self.regional.of(unknowns.guesses)
        self._regional_centre = np.tile(regional_guess, (layout.regions, 1))
        self._centre, self._root = self._approximate(self.shared.of(unknowns.guesses))

    def _approximate(self, start: Floats) -> tuple[Floats, Floats]:
        """Return the shared coordinates' mode, and a square root of their covariance."""
        k = len(start)
        state = _ChainState(self, start, self._regional_centre, None)
        # Regional nuggets under one field trade off against the shared parameters. So they join
        # the search, with one more coordinate that at first they all have in common.
        is_coupled = bool(self.regional.priors) and not self.layout.separate
        if is_coupled:
            start = np.append(start, self._regional_centre[0, 0])
        if not len(start):
            return start, np.eye(0)

        def log_density(x: Floats) -> float:
            nuggets = np.full((1, self.layout.regions), x[-1]) if is_coupled else None
            return state.log_density(x[np.newaxis, :k], nuggets)

        mode, root = laplace(log_density, start)
        root = np.linalg.cholesky(root @ root.T)
        if is_coupled:
            self._regional_centre[:] = mode[-1]
            if k:
                return self._pilot(mode[:k], root[:k, :k], np.append(mode[k], root[k, :k]))
        return mode[:k], root[:k, :k]

    def _pilot(self, centre: Floats, root: Floats, coefficients: Floats) -> tuple[Floats, Floats]:
        """Learn the nuggets' proposal by sweeps near the centre, and return a new mode and root.

        `coefficients` are a first guess of the nuggets' regression on the shared coordinates.
        """
        rng = np.random.default_rng(0)
        sizes = np.diff(self.layout.offsets).astype(float)
        proposal = NuggetProposal(centre, root, coefficients, sizes)
        state = _ChainState(self, centre, self._regional_centre, proposal)
        metropolis = self._regional_metropolis(tries=4)
        for shift in np.concatenate([root.T, -root.T]):
            with suppress(SingularError):
                move = np.array([state.shared, centre + shift])
                nuggets, _ = proposal.propose(move, state.regional[:, 0], None)
                state = _ChainState(self, centre + shift, nuggets[1, :, np.newaxis], proposal)
            metropolis.update(state.regional, partial(state.accept_regional, rng=rng), rng)
        proposal.fit()
        self._nugget_proposal = proposal

        def log_density(z: Floats) -> float:
            shared = (centre + root @ z)[np.newaxis]
            return state.log_density(shared, proposal.locations(shared))

        whitened_mode, whitened_root = laplace(log_density, np.zeros(len(centre)))
        mode = centre + root @ whitened_mode
        self._regional_centre = proposal.locations(mode[np.newaxis]).T
        return mode, root @ whitened_root

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        """Yield one chain's draws of the free parameters and the rotated coefficients."""
        layout = self.layout
        has_regional = bool(self.regional.priors)
        is_dense = layout.neighbors is None
        # A step tries more proposals where each costs little beside a sweep or a call.
        tries = 3 if is_dense and has_regional else 2
        shared = Metropolis(self._centre[np.newaxis], self._root[np.newaxis], tries)
        regional = self._regional_metropolis(tries=4 if is_dense or not layout.has_field else 2)
        state = self._starting_state(shared.start(rng)[0], regional.start(rng))
        accept_shared = partial(state.accept_shared, tries=tries, rng=rng)
        accept_regional = partial(state.accept_regional, rng=rng)

        steps_since_sweep = 0
        while True:
            rounds = 1
            state.visited = [state.current]
            if len(state.shared):
                if shared.is_settled and layout.size <= _ROUNDS_UP_TO:
                    rounds = _MOST_ROUNDS
                    if has_regional:
                        steps_to_sweep = state.sweep_interval - steps_since_sweep
                        rounds = int(np.clip(steps_to_sweep, 1, _MOST_ROUNDS))
                shared.update(state.shared[np.newaxis], accept_shared, rng, rounds)
            steps_since_sweep += rounds
            if has_regional and steps_since_sweep >= state.sweep_interval:
                regional.update(state.regional, accept_regional, rng)
                steps_since_sweep = 0
                state.visited[-1] = state.current
            for evaluation in state.visited:
                yield self._draw_at(evaluation, rng)

    def _draw_at(self, evaluation: Evaluation, rng: np.random.Generator) -> State:
        """Return the free parameters of an evaluation's θ, with a draw of β given them."""
        theta = evaluation.theta._asdict()
        values = {name: np.ravel(theta[name])[0] for name in self.shared.priors}
        values |= {name: theta[name] for name in self.regional.priors}
        values["coefficients"] = evaluation.coefficients.draw(rng)
        return values

    def _starting_state(self, shared: Floats, regional: Floats) -> "_ChainState":
        """Return a chain's state at these coordinates, or at the mode if they are singular."""
        proposal = deepcopy(self._nugget_proposal)  # Each chain goes on learning for itself.
        if proposal is not None:
            regional = regional - self._regional_centre + proposal.locations(shared[np.newaxis]).T
        try:
            return _ChainState(self, shared, regional, proposal)
        except SingularError:
            return _ChainState(self, self._centre, self._regional_centre, proposal)

    def _regional_metropolis(self, tries: int) -> Metropolis:
        """Return a new sampler of the regions' own parameters, with a block for each region."""
        centre = self._regional_centre
        # The log of a variance that is estimated from n values has an sd of about √(2 / n).
        nugget_spreads = np.sqrt(3 / (np.diff(self.layout.offsets) + 4))
        spreads = np.ones(centre.shape)
        for column, name in enumerate(self.regional.priors):
            spreads[:, column] = _REGIONAL_SPREADS.get(name, nugget_spreads)
        return Metropolis(centre, spreads[..., np.newaxis] * np.eye(centre.shape[1]), tries)


class _Coordinates:
    """The map between some parameters and the coordinates in which they are sampled.

    The data determine the partial sill times a power of the decay far better than either (Zhang
    2004). So the logarithm of that product takes the place of the partial sill's.
    """

    def __init__(self, layout: Layout, priors: dict[str, Prior]) -> None:
        self.priors = priors
        self._power = 0.0
        if "decay" in priors and isinstance(priors.get("partial_sill"), InverseGamma):
            if isinstance(layout.family, Exponential | Spherical):
                self._power = 1.0
            else:
                self._power = min(2 * getattr(layout.family, "smoothness", 1), 2)

    def of(self, values: dict[str, float]) -> Floats:
        """Return the coordinates of these values, or of nearby ones that the priors allow."""
        x: dict[str, Any] = {
            name: prior._coordinate(values[name]) for name, prior in self.priors.items()
        }
        if self._power:
            decay = self.priors["decay"]._value(np.array(x["decay"]))
            x["partial_sill"] += self._power * np.log(decay)
        return np.array(list(x.values()))

    def parameters(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """Return the parameters at coordinates of shape (..., k), and their log prior density."""
        x = {name: points[..., column] for column, name in enumerate(self.priors)}
        if self._power:
            decay = self.priors["decay"]._value(x["decay"])
            x["partial_sill"] = x["partial_sill"] - self._power * np.log(decay)
        values = {name: prior._value(x[name]) for name, prior in self.priors.items()}
        log_prior = sum(prior._log_density(x[name]) for name, prior in self.priors.items())
        return values, np.asarray(log_prior)


class _ChainState:
    """The position of one chain, which its `accept_` methods move."""

    def __init__(
        self,
        sampler: _Sampler,
        shared: Floats,
        regional: Floats,
        nugget_proposal: NuggetProposal | None,
    ) -> None:
        self._sampler = sampler
        self._nugget_proposal = nugget_proposal
        self.shared = shared
        self.regional = regional
        shared_values, _ = sampler.shared.parameters(shared)
        regional_values, _ = sampler.regional.parameters(regional)
        theta = sampler.layout.theta(sampler.fixed | shared_values | regional_values)
        self.current = sampler.likelihood(theta)
        self.visited = [self.current]  # the state after each round of the last update

    @property
    def sweep_interval(self) -> float:
        """The number of shared steps from one sweep to the next."""
        return 1 if self._nugget_proposal is None else self._nugget_proposal.sweep_interval

    def log_density(self, point: Floats, nuggets: Floats | None) -> float:
        """Return the log posterior at shared coordinates (1, k), and optional nuggets (1, m)."""
        log_densities, _ = self._evaluate(point, nuggets, first_is_current=False)
        return float(log_densities.item())

    def _evaluate(
        self, points: Floats, nuggets: Floats | None, first_is_current: bool
    ) -> tuple[Floats, list[Evaluation]]:
        """Return the log posterior and the likelihood's evaluation at each row of coordinates.

        Without `nuggets`, the regions keep their own parameters. A singular point has the log
        density −∞, and the current evaluation stands in for its own.
        """
        sampler = self._sampler
        theta = self.current.theta
        values, log_priors = sampler.shared.parameters(points)
        ones = np.ones(len(theta.nugget))
        for name in REGIONAL:
            if name in values:
                values[name] = values[name][:, np.newaxis] * ones
        if nuggets is not None:
            nugget_values, nugget_log_priors = sampler.regional.parameters(nuggets[..., np.newaxis])
            values |= nugget_values
            log_priors = log_priors + nugget_log_priors.sum(axis=1)

        known: list[Evaluation | None] = [self.current] if first_is_current else []
        thetas = [theta._replace(**_row(values, row)) for row in range(len(known), len(points))]
        evaluations = known + sampler.likelihood.at_each(thetas, self.current)
        log_likelihoods = [found.log_likelihood if found else -np.inf for found in evaluations]
        log_densities = log_priors + np.array(log_likelihoods)
        return log_densities, [found or self.current for found in evaluations]

    def accept_shared(
        self, candidates: Candidates, tries: int, rng: np.random.Generator
    ) -> Integers:
        """Move the shared parameters, and return the accepted candidate after each round.

        A round has `tries` proposals, except that a random-walk step has only one.
        """
        points = candidates.points[:, 0]
        is_walk = len(points) == 2
        nuggets = None
        nugget_log_densities: Floats = np.zeros(1)
        if self._nugget_proposal is not None:
            nuggets, nugget_log_densities = self._nugget_proposal.propose(
                points, self.regional[:, 0], None if is_walk else rng
            )
        log_densities, evaluations = self._evaluate(points, nuggets, first_is_current=True)
        path = candidates.path(log_densities - nugget_log_densities)
        accepted = path[1:] if is_walk else path[tries::tries]

        self.visited = [evaluations[candidate] for candidate in accepted]
        self.current = self.visited[-1]
        self.shared = points[accepted[-1]]
        if nuggets is not None:
            self.regional = nuggets[accepted[-1], :, np.newaxis]
        return np.array(accepted)

    def accept_regional(self, candidates: Candidates, rng: np.random.Generator) -> Integers:
        """Sweep the regions' own parameters, and return each region's accepted candidate."""
        sampler = self._sampler
        points = candidates.points
        values, log_priors = sampler.regional.parameters(points)
        thetas = [self.current.theta._replace(**_row(values, row)) for row in range(len(points))]
        with_priors = candidates._replace(log_weights=candidates.log_weights + log_priors)
        sweep = sampler.likelihood.sweep(self.current, thetas, with_priors, rng)
        self.current = sweep.evaluation
        self.regional = points[sweep.accepted, np.arange(len(sweep.accepted))]
        if self._nugget_proposal is not None:
            log_densities = sweep.log_likelihoods + log_priors
            self._nugget_proposal.learn(self.shared, points[..., 0], log_densities)
        return sweep.accepted


def _row(values: dict[str, Floats], row: int) -> dict[str, Any]:
    """Return one candidate's value of each parameter."""
    return {name: candidates[row] for name, candidates in values.items()}
