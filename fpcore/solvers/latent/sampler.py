"""The MCMC sampler of every latent Gaussian model.

Given Pólya-Gamma variables Ω (Polson, Scott and Windle 2013), a Bernoulli response is normal too.
So each sweep updates the hyperparameters with the latent vector integrated out, and then draws that
vector whole. Where there are many hyperparameters, those of the effects in the tail form a
second block. It changes only the last rows of the Cholesky factor, so its proposals are cheap.
Nearly separated cells get a further step, which `separation.py` describes.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.laplace import laplace
from fpcore.mcmc.metropolis import Candidates, Metropolis
from fpcore.mcmc.priors import Prior
from fpcore.runtime.parallel import serial_blas
from fpcore.solvers.latent.model import LatentModel

if TYPE_CHECKING:
    from fpcore.solvers.latent.separation import SeparatedCells
    from fpcore.solvers.latent.system import System

_SWEEPS_PER_CALL = 10  # A compiled call runs this many if one or two hyperparameters are free.
_PILOT_SWEEPS = 15  # These bring Ω near its posterior before the chains start.
_MOST_IN_ONE_BLOCK = 3
_LEAST_TAIL_TRIES = 4
_MOST_TAIL_TRIES = 24

# These rough costs, in multiplications, decide how the work is shared out.
_CALL_COST = 2e6  # a call from Python
_POLYA_GAMMA_COST = 600  # one variable
_PRIOR_COST = 3e5  # the prior precision of one proposal
_MOST_COST_PER_DRAW = 4e7


def sample(
    model: LatentModel, settings: dict[str, Prior | float], guesses: dict[str, float], run: Run
) -> tuple[Floats, dict[str, Floats]]:
    """Return draws of the latent vector (chains, draws, size), and of each hyperparameter.

    `settings` gives each hyperparameter a prior or a fixed value.
    """
    with serial_blas():
        sampler = _Sampler(model, settings, guesses)
    chains = run(sampler.chain)
    return chains["latent"], sampler.values(chains["coordinates"])


class _Block(NamedTuple):
    """Hyperparameters that are updated together."""

    positions: Integers  # among the free hyperparameters
    tries: int  # the number of proposals in one compiled call


class _Sampler:
    """What all chains share: the equations, a plan of the work, and a Laplace approximation."""

    def __init__(
        self, model: LatentModel, settings: dict[str, Prior | float], guesses: dict[str, float]
    ) -> None:
        from fpcore.solvers.latent.system import System

        self._model = model
        self._settings = settings
        self._is_normal = model.response_model.is_normal
        self._priors = {name: prior for name, prior in settings.items() if isinstance(prior, Prior)}
        self._weight_sum = float(model.weights.sum())
        self._sum_of_squares = float(model.weights @ model.response**2)
        self.sweeps_per_call = _SWEEPS_PER_CALL if len(self._priors) <= 2 else 1
        rng = np.random.default_rng(0)
        self.positions = np.argsort(model.elimination_order())  # of the latent in the equations
        self.system = System.of(model, rng)
        self._plan()
        self.separated = self._separated_cells()
        self.centre, self.root = self._approximate(guesses, rng)

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        """Yield one chain's draws of the latent vector and of the hyperparameters' coordinates."""
        return _Chain(self, rng).states()

    def metropolis(self, block: _Block) -> Metropolis:
        """Return a new sampler of a block, which starts from the Laplace approximation."""
        root = _marginal_root(self.root, block.positions)
        return Metropolis(self.centre[np.newaxis, block.positions], root[np.newaxis], block.tries)

    def values(self, coordinates: Floats) -> dict[str, Floats]:
        """Return every hyperparameter, the fixed ones too, at coordinates of shape (..., free)."""
        free = {name: coordinates[..., k] for k, name in enumerate(self._priors)}
        values: dict[str, Floats] = {}
        for name, setting in self._settings.items():
            if isinstance(setting, Prior):
                values[name] = setting._value(free[name])
            else:
                values[name] = np.full(coordinates.shape[:-1], setting)
        return values

    def sweep(
        self,
        system: "System",
        candidates: Candidates,
        count: int,
        redraw_omega: bool,
        rng: np.random.Generator,
    ) -> tuple[Integers, Floats]:
        """Share the proposals among `count` sweeps, and return each one's choice and latent."""
        from fpcore.kernels.gibbs import Proposals

        entries, scales, scores = self.terms(candidates.points[:, 0])
        scores += candidates.log_weights[:, 0]
        proposals = Proposals(entries, scales, scores, candidates.log_uniforms[:, 0].copy())
        return system.sweep(proposals, count, redraw_omega and not self._is_normal, rng)

    def log_density(self, x: Floats) -> float:
        """Return the log posterior of the coordinates, given the pilot run's Ω."""
        entries, scales, scores = self.terms(x[np.newaxis])
        return float(scores[0] + self.system.log_integral(entries[0], scales[0]))

    def terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return what the kernel needs at each row of coordinates.

        That is the prior precision's entries, the scale of the data's precision, and the part of
        the log posterior that needs no factoring.
        """
        values = self.values(points)
        scales = np.ones(len(points))
        with np.errstate(all="ignore"):
            entries, doubled = self._model.precision(values, len(points))
            if self._is_normal:
                scales /= values["unit_variance"]
                doubled += self._weight_sum * np.log(scales)
                doubled -= scales * self._sum_of_squares
            priors = zip(self._priors.values(), points.T, strict=True)
            scores = doubled / 2 + sum(prior._log_density(x) for prior, x in priors)
        return entries, scales, np.where(scores < np.inf, scores, -np.inf)

    def _approximate(
        self, guesses: dict[str, float], rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the coordinates' mode, and a square root of their covariance."""
        mode = np.array([prior._coordinate(guesses[name]) for name, prior in self._priors.items()])
        root: Floats = np.eye(0)
        if not np.isfinite(self.log_density(mode)):
            raise InputError(
                "The model is singular. Simplify it, or give the coefficients a prior."
            )
        # The mode depends on Ω and Ω on the mode, so a Bernoulli response takes two passes.
        passes = 1 if self._is_normal else 2
        sweeps = 1 if self._is_normal else _PILOT_SWEEPS + 1
        for _ in range(passes):
            staying = Candidates(mode[np.newaxis, np.newaxis], np.zeros((1, 1)), np.zeros((1, 1)))
            self.sweep(self.system, staying, sweeps, redraw_omega=True, rng=rng)
            if len(mode):
                mode, root = laplace(self.log_density, mode)
        return mode, root

    def _separated_cells(self) -> "SeparatedCells | None":
        """Return the cells that need a further step, if Python has a turn after each sweep."""
        from fpcore.solvers.latent.separation import SeparatedCells

        if self._is_normal or self.sweeps_per_call > 1 or not len(self.tail_block.positions):
            return None
        return SeparatedCells.of(self.system)

    def _plan(self) -> None:
        """Choose the blocks, their numbers of proposals, and the thinning.

        Proposals get about as much time as the Pólya-Gamma step, or as a call from Python.
        """
        model = self._model
        components = zip(model.components, model.is_in_head, strict=True)
        outside = [component for component, is_in_head in components if not is_in_head]
        self.tail = self.system.tail()
        tail_names = {name for component in outside for name in component.parameters}
        is_in_tail = np.array([name in tail_names for name in self._priors], dtype=bool)
        tail_positions = np.flatnonzero(is_in_tail)
        if len(self._priors) <= _MOST_IN_ONE_BLOCK or is_in_tail.all():
            is_in_tail[:] = False

        omega_cost = 0
        if not self._is_normal:
            omega_cost = np.sum(_POLYA_GAMMA_COST + 3 * np.diff(model.matrix.indptr) ** 2)
        factoring_cost = self.system.cost
        most_tries = max(2, 2 * np.sum(~is_in_tail))
        tries = int(np.clip((_CALL_COST + omega_cost) / factoring_cost, 2, most_tries))
        self.blocks = [_Block(np.flatnonzero(~is_in_tail), tries * self.sweeps_per_call)]
        cost = omega_cost + 2 * _CALL_COST / self.sweeps_per_call + (1 + tries) * factoring_cost
        tail_cost = self.tail.cost + _PRIOR_COST
        tries = int(np.clip(cost / 4 / tail_cost, _LEAST_TAIL_TRIES, _MOST_TAIL_TRIES))
        self.tail_block = _Block(tail_positions, tries)
        if is_in_tail.any():
            self.blocks.append(self.tail_block)
            cost += _CALL_COST + (1 + tries) * tail_cost
        most_thinning = max(_MOST_COST_PER_DRAW / cost, 1)
        self.thinning = int(np.clip(_information_ratio(model) ** 2 / 3, 1, most_thinning))


class _Chain:
    """The state of one chain: its equations, its hyperparameters and their Metropolis steps."""

    def __init__(self, sampler: _Sampler, rng: np.random.Generator) -> None:
        self._sampler = sampler
        self._rng = rng
        self._whole = sampler.system.copy()
        self._tail = sampler.tail.copy()
        self._x = sampler.centre.copy()
        self._steps = [sampler.metropolis(block) for block in sampler.blocks]
        for block, metropolis in zip(sampler.blocks, self._steps, strict=True):
            self._x[block.positions] = metropolis.start(rng)[0]
        self._separated_step = sampler.metropolis(sampler.tail_block) if sampler.separated else None
        if not np.isfinite(sampler.log_density(self._x)):
            self._x[:] = sampler.centre
        # These have a row for each sweep of the last compiled call.
        self._latents: Floats = np.empty(0)
        self._coordinates: Floats = np.empty(0)

    def states(self) -> Iterator[State]:
        """Yield the thinned states of the chain, without end."""
        sampler = self._sampler
        next_kept = 0
        while True:
            self._update(0, self._whole)
            if len(sampler.blocks) > 1:
                self._update_tail()
            if self._separated_step is not None:
                positions = sampler.tail_block.positions
                start = self._x[np.newaxis, positions]
                self._separated_step.update(start, self._accept_separated, self._rng)
            for sweep in range(next_kept, sampler.sweeps_per_call, sampler.thinning):
                latent = self._latents[sweep, sampler.positions]
                yield {"latent": latent, "coordinates": self._coordinates[sweep]}
            next_kept = (next_kept - sampler.sweeps_per_call) % sampler.thinning

    def _update_tail(self) -> None:
        """Update the second block, on the tail's equations alone if the last factor is sound."""
        if self._whole.factor is None:
            self._update(1, self._whole)
            return
        self._whole.condense(self._tail)
        self._update(1, self._tail)
        self._whole.follow(self._tail)
        self._latents = self._whole.latent[np.newaxis]

    def _update(self, number: int, system: "System") -> None:
        """Take a Metropolis-Hastings step on one block, which draws the latent vector too."""
        positions = self._sampler.blocks[number].positions
        accept = partial(self._accept, number, system)
        moved = self._steps[number].update(self._x[np.newaxis, positions], accept, self._rng)
        self._x[positions] = moved[0]

    def _accept(self, number: int, system: "System", candidates: Candidates) -> Integers:
        """Run the sweeps over one block's candidates, and return the last one accepted."""
        block = self._sampler.blocks[number]
        points = np.tile(self._x, (len(candidates.points), 1, 1))
        points[..., block.positions] = candidates.points
        is_walk = len(points) != block.tries + 1
        # The step for separated cells leaves Ω out of date, so then a walk must redraw it too.
        keeps_omega = is_walk and self._separated_step is None
        accepted, self._latents = self._sampler.sweep(
            system,
            candidates._replace(points=points),
            count=1 if is_walk else self._sampler.sweeps_per_call,
            redraw_omega=number == 0 and not keeps_omega,
            rng=self._rng,
        )
        self._coordinates = points[accepted, 0]
        self._steps[number].remember(candidates.points[accepted[:-1]])
        return accepted[-1:]

    def _accept_separated(self, candidates: Candidates) -> Integers:
        """Move the tail and its hyperparameters under the separated cells' exact likelihood."""
        from fpcore.solvers.latent.separation import TailPosterior

        sampler = self._sampler
        whole = self._whole
        assert sampler.separated is not None
        posterior = TailPosterior(sampler.separated, whole, sampler.tail)
        points = np.tile(self._x, (len(candidates.points), 1))
        points[:, sampler.tail_block.positions] = candidates.points[:, 0]
        entries, _, scores = sampler.terms(points)
        normals = [posterior.normal(row) for row in entries]
        if normals[0] is None:
            return np.zeros(1, dtype=np.intp)

        tail = whole.latent[whole.head_size :]
        standardised = posterior.slice_steps(normals[0], normals[0].standardise(tail), self._rng)
        scores += [posterior.log_density(normal, standardised) for normal in normals]
        accepted = candidates.path(scores)[-1]
        tail[:] = (normals[accepted] or normals[0]).at(standardised)
        self._x = points[accepted]
        self._latents = whole.latent[np.newaxis]
        self._coordinates = points[[accepted]]
        return np.array([accepted])


def _marginal_root(root: Floats, positions: Integers) -> Floats:
    """Return a square root of some coordinates' covariance, given one of all of them."""
    if len(positions) == len(root):
        return root
    return np.linalg.cholesky(root[positions] @ root[positions].T)


def _information_ratio(model: LatentModel) -> float:
    """Return the ratio of the Pólya-Gamma precision to the Fisher information.

    It is large for rare outcomes, which mix slowly and so need more sweeps for each draw.
    """
    if model.response_model.is_normal:
        return 1.0
    p = (model.weights @ model.response + 0.5) / (model.weights.sum() + 1)
    p *= 1 - 1e-9  # This avoids 0 / 0 at exactly one half.
    return float((p - 0.5) / np.log(p / (1 - p)) / (p * (1 - p)))
