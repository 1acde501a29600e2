"""The one sampler of every latent Gaussian model.

Given Pólya-Gamma variables (Polson, Scott and Windle 2013), a binary response is normal too. So
each sweep judges the hyperparameters with the latent vector integrated out, and then draws that
vector whole.
"""

from collections.abc import Iterator

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.errors import InputError
from fpcore.kernels._parallel import serial_blas
from fpcore.kernels._runtime import require_memory
from fpcore.mcmc.chains import Run, State
from fpcore.mcmc.metropolis import Candidates, Metropolis, laplace
from fpcore.mcmc.priors import Prior
from fpcore.solvers.latent.model import LatentModel

_SWEEPS_PER_CALL = 10  # with few hyperparameters, which need little tuning
_CALL, _DRAW = 2e6, 600  # their costs, in multiplications
_MOST_PER_DRAW = 4e7
_PILOT_SWEEPS = 15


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
        from fpcore.kernels import _gibbs

        self._gibbs, self._model, self._settings = _gibbs, model, settings
        self._priors = {name: v for name, v in settings.items() if isinstance(v, Prior)}
        self._sweeps = _SWEEPS_PER_CALL if len(self._priors) <= 2 else 1
        self._mass = float(model.weights.sum())
        self._squares = float(model.weights @ model.response**2)
        self._lay_out()

        start = np.array([prior._coordinate(guesses[name]) for name, prior in self._priors.items()])
        rng, size = np.random.default_rng(0), len(self._places)
        self._start = np.zeros(size), np.empty(self._length), np.empty(size)
        _gibbs.assemble(self._cells, self._shape.base, model.binary, *self._start, rng)
        if not np.isfinite(self._log_density(start)):
            raise InputError(
                "The model is singular. Simplify it, or give the coefficients a prior."
            )
        for _ in range(1 + model.binary):
            self._advance(_staying(start), _PILOT_SWEEPS * model.binary + 1, True, self._start, rng)
            start, root = laplace(self._log_density, start) if len(start) else (start, np.eye(0))
        self._guess = start[np.newaxis], root[np.newaxis]

    def values(self, coordinates: Floats) -> dict[str, Floats]:
        free = {name: coordinates[..., k] for k, name in enumerate(self._priors)}
        return {
            name: v._value(free[name])
            if isinstance(v, Prior)
            else np.full(coordinates.shape[:-1], v)
            for name, v in self._settings.items()
        }

    def chain(self, rng: np.random.Generator) -> Iterator[State]:
        state, tries = tuple(map(np.copy, self._start)), self._tries * self._sweeps
        steps = Metropolis(*self._guess, tries)
        found: list[Floats] = []

        def judge(candidates: Candidates) -> Integers:
            walks = len(candidates.points) != tries + 1
            winners, latents = self._advance(
                candidates, 1 if walks else self._sweeps, not walks, state, rng
            )
            found[:] = latents[:, self._places], candidates.points[winners, 0]
            steps.remember(candidates.points[winners[:-1]])
            return winners[-1:]

        x, due = steps.start(rng), 0
        if not np.isfinite(self._log_density(x[0])):
            x = self._guess[0]
        while True:
            x = steps.update(x, judge, rng)
            for k in range(due, self._sweeps, self._thinning):
                yield {"latent": found[0][k], "coordinates": found[1][k]}
            due = (due - self._sweeps) % self._thinning

    def _advance(
        self,
        candidates: Candidates,
        sweeps: int,
        refresh: bool,
        state: tuple[Floats, ...],
        rng: np.random.Generator,
    ) -> tuple[Integers, Floats]:
        entries, scales, scores = self._terms(candidates.points[:, 0])
        scores, hurdles = scores + candidates.weights[:, 0], candidates.hurdles[:, 0].copy()
        proposals, out = (
            self._gibbs.Proposals(entries, scales, scores, hurdles),
            np.empty((sweeps, len(state[0]))),
        )
        (latent, data, target), refresh = state, refresh and self._model.binary
        return self._gibbs.sweep(
            self._cells, self._shape, proposals, refresh, latent, data, target, out, rng
        ), out

    def _terms(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        values, scales = self.values(points), np.ones(len(points))
        with np.errstate(all="ignore"):
            entries, scores = self._model.precision(values, len(points))
            if not self._model.binary:
                scales /= values["unit_variance"]
                scores = scores + self._mass * np.log(scales) - scales * self._squares
            priors = zip(self._priors.values(), points.T, strict=True)
            scores = scores / 2 + sum(prior._log_density(x) for prior, x in priors)
        return np.ascontiguousarray(entries), scales, np.where(scores < np.inf, scores, -np.inf)

    def _log_density(self, x: Floats) -> float:
        """Given the Pólya-Gamma variables of the start."""
        (entries,), (scale,), (score,) = self._terms(x[np.newaxis])
        _, data, target = self._start
        work = np.empty_like(data), np.empty_like(target)
        return float(score + self._gibbs.collapse(self._shape, data, target, entries, scale, *work))

    def _lay_out(self) -> None:
        model, order = self._model, self._model.elimination_order()
        self._places, matrix, size = np.argsort(order), model.matrix[:, order], len(order)
        matrix.sort_indices()
        columns, rows = np.sort(self._places[np.array(model.pattern)], axis=0)
        first, lengths = np.arange(size), np.diff(matrix.indptr)
        np.minimum.at(first, rows, columns)
        leading = matrix.indices[np.repeat(matrix.indptr[:-1], lengths)]
        np.minimum.at(first, matrix.indices, leading.astype(np.intp))
        widths = np.arange(size) - first + 1
        base, self._length = np.cumsum(widths) - widths - first, int(widths.sum())
        require_memory(80 * self._length, "Crossing so many levels", "Use fewer groups.")
        # Proposals get about as much time as the Pólya-Gamma step, or as a call from Python.
        factoring = np.sum(widths * np.cumsum(widths) / np.arange(1, size + 1)) + 30 * self._length
        other = _CALL + model.binary * np.sum(_DRAW + 3 * lengths**2)
        self._tries = int(np.clip(other / factoring, 2, max(2, 2 * len(self._priors))))
        cost = other - _CALL + 2 * _CALL / self._sweeps + (1 + self._tries) * factoring
        self._thinning = int(np.clip(_drag(model) ** 2 / 3, 1, max(_MOST_PER_DRAW / cost, 1)))

        pull = np.zeros(size)
        pull[: model.edges[1]] = model.prior[:, :-1].T @ model.prior[:, -1]
        self._shape = self._gibbs.Envelope(first, base, base[rows] + columns, pull[order])
        weights, sums = (model.by_cell(model.weights * v) for v in (1, model.response))
        alike = np.lexsort((np.floor(np.log2(weights)), lengths))  # so that branches are foreseen
        matrix, offsets = matrix[alike], model.of_cells(model.offsets)
        design = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
        self._cells = self._gibbs.Cells(*design, weights[alike], sums[alike], offsets[alike])


def _staying(x: Floats) -> Candidates:
    return Candidates(x[np.newaxis, np.newaxis], np.zeros((1, 1)), np.zeros((1, 1)))


def _drag(model: LatentModel) -> float:
    """How much more Ω claims to know than the data do. Rare outcomes need more sweeps per draw."""
    if not model.binary:
        return 1.0
    p = (model.weights @ model.response + 0.5) / (model.weights.sum() + 1) * (1 - 1e-9)
    return float((p - 0.5) / np.log(p / (1 - p)) / (p * (1 - p)))
