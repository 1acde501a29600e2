"""The one sampler of every latent Gaussian model.

Given Pólya-Gamma variables (Polson, Scott and Windle 2013), a binary response is normal too. So
each sweep judges the hyperparameters with the latent vector integrated out, and then draws that
vector whole. Where there are many, those of the effects outside the band form a second block. It
changes only the factor's last rows, so its proposals are cheap.
"""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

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
    from fpcore.solvers.latent.system import System

_SWEEPS_PER_CALL = 10  # with few hyperparameters, which need little tuning
_CALL, _DRAW, _PRIOR = 2e6, 600, 3e5  # their costs, in multiplications
_MOST_PER_DRAW = 4e7
_PILOT_SWEEPS = 15
_MOST_IN_ONE_BLOCK = 3
_TAIL_TRIES = 4, 24


def sample(
    model: LatentModel, settings: dict[str, Prior | float], guesses: dict[str, float], run: Run
) -> tuple[Floats, dict[str, Floats]]:
    """Chains of the latent vector, and of each hyperparameter, the fixed ones too."""
    with serial_blas():
        sampler = _Sampler(model, settings, guesses)
    chains = run(sampler.chain)
    return chains["latent"], sampler.values(chains["coordinates"])


class _Sampler:
    def __init__(
        self,
        model: LatentModel,
        settings: dict[str, Prior | float],
        guesses: dict[str, float],
    ) -> None:
        from fpcore.solvers.latent.system import System

        self._model, self._settings = model, settings
        self._priors = {name: v for name, v in settings.items() if isinstance(v, Prior)}
        self._sweeps = _SWEEPS_PER_CALL if len(self._priors) <= 2 else 1
        self._mass = float(model.weights.sum())
        self._squares = float(model.weights @ model.response**2)
        rng, order = np.random.default_rng(0), model.elimination_order()
        self._start, self._places = System.of(model, order, rng), np.argsort(order)
        self._plan()

        start = np.array([prior._coordinate(guesses[name]) for name, prior in self._priors.items()])
        if not np.isfinite(self._log_density(start)):
            raise InputError(
                "The model is singular. Simplify it, or give the coefficients a prior."
            )
        for _ in range(1 + model.binary):
            self._advance(_staying(start), _PILOT_SWEEPS * model.binary + 1, True, self._start, rng)
            start, root = laplace(self._log_density, start) if len(start) else (start, np.eye(0))
        self._guess = start, root

    def values(self, coordinates: Floats) -> dict[str, Floats]:
        free = {name: coordinates[..., k] for k, name in enumerate(self._priors)}
        return {
            name: v._value(free[name])
            if isinstance(v, Prior)
            else np.full(coordinates.shape[:-1], v)
            for name, v in self._settings.items()
        }

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        whole, tail, (centre, root) = self._start.copy(), self._tail.copy(), self._guess
        steps = [
            Metropolis(centre[np.newaxis, block], _part(root, block)[np.newaxis], tries)
            for block, tries in self._blocks
        ]
        x, due = centre.copy(), 0
        found: list[Floats] = []

        def judge(k: int, system: "System", candidates: Candidates) -> Integers:
            block, tries = self._blocks[k]
            points = np.tile(x, (len(candidates.points), 1, 1))
            points[..., block], walks = candidates.points, len(points) != tries + 1
            sweeps, refresh = 1 if walks else self._sweeps, k == 0 and not walks
            winners, latents = self._advance(
                candidates._replace(points=points), sweeps, refresh, system, rng
            )
            found[:] = latents, points[winners, 0]
            steps[k].remember(candidates.points[winners[:-1]])
            return winners[-1:]

        def update(k: int, system: "System") -> None:
            block = self._blocks[k][0]
            x[block] = steps[k].update(x[np.newaxis, block], partial(judge, k, system), rng)[0]

        for (block, _), step in zip(self._blocks, steps, strict=True):
            x[block] = step.start(rng)[0]
        if not np.isfinite(self._log_density(x)):
            x[:] = centre
        while True:
            update(0, whole)
            if len(steps) > 1 and whole.factor is None:
                update(1, whole)
            elif len(steps) > 1:
                whole.condense(tail)
                update(1, tail)
                whole.follow(tail)
                found[0] = whole.latent[np.newaxis]
            for k in range(due, self._sweeps, self._thinning):
                yield {"latent": found[0][k, self._places], "coordinates": found[1][k]}
            due = (due - self._sweeps) % self._thinning

    def _advance(
        self,
        candidates: Candidates,
        sweeps: int,
        refresh: bool,
        system: "System",
        rng: np.random.Generator,
    ) -> tuple[Integers, Floats]:
        entries, scales, scores = self._terms(candidates.points[:, 0])
        terms = entries, scales, scores + candidates.log_weights[:, 0], candidates.log_uniforms[:, 0].copy()
        return system.sweep(terms, sweeps, refresh and self._model.binary, rng)

    def _terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        values, scales = self.values(points), np.ones(len(points))
        with np.errstate(all="ignore"):
            entries, scores = self._model.precision(values, len(points))
            if not self._model.binary:
                scales /= values["unit_variance"]
                scores = scores + self._mass * np.log(scales) - scales * self._squares
            priors = zip(self._priors.values(), points.T, strict=True)
            scores = scores / 2 + sum(prior._log_density(x) for prior, x in priors)
        return entries, scales, np.where(scores < np.inf, scores, -np.inf)

    def _log_density(self, x: Floats) -> float:
        """Given the Pólya-Gamma variables of the start."""
        (entries,), (scale,), (score,) = self._terms(x[np.newaxis])
        return float(score + self._start.log_integral(entries, scale))

    def _plan(self) -> None:
        """Proposals get about as much time as the Pólya-Gamma step, or as a call from Python."""
        model, factoring, free = self._model, self._start.cost, len(self._priors)
        outside = [
            c for c, inside in zip(model.components, model.banded, strict=True) if not inside
        ]
        last = np.array([any(name in c.parameters for c in outside) for name in self._priors], bool)
        last &= free > _MOST_IN_ONE_BLOCK and not last.all()
        self._tail = self._start.tail(model.edges[1] + sum(c.effect.size for c in outside))

        lengths = np.diff(model.matrix.indptr)
        other = _CALL + model.binary * np.sum(_DRAW + 3 * lengths**2)
        tries = int(np.clip(other / factoring, 2, max(2, 2 * np.sum(~last))))
        self._blocks = [(np.flatnonzero(~last), tries * self._sweeps)]
        cost = other - _CALL + 2 * _CALL / self._sweeps + (1 + tries) * factoring
        if last.any():
            each = self._tail.cost + _PRIOR
            tries = int(np.clip(cost / 4 / each, *_TAIL_TRIES))
            self._blocks.append((np.flatnonzero(last), tries))
            cost += _CALL + (1 + tries) * each
        self._thinning = int(np.clip(_drag(model) ** 2 / 3, 1, max(_MOST_PER_DRAW / cost, 1)))


def _part(root: Floats, block: Integers) -> Floats:
    """A root of those coordinates' covariance."""
    return root if len(block) == len(root) else np.linalg.cholesky(root[block] @ root[block].T)


def _staying(x: Floats) -> Candidates:
    return Candidates(x[np.newaxis, np.newaxis], np.zeros((1, 1)), np.zeros((1, 1)))


def _drag(model: LatentModel) -> float:
    """How much more Ω claims to know than the data do. Rare outcomes need more sweeps per draw."""
    if not model.binary:
        return 1.0
    p = (model.weights @ model.response + 0.5) / (model.weights.sum() + 1) * (1 - 1e-9)
    return float((p - 0.5) / np.log(p / (1 - p)) / (p * (1 - p)))
