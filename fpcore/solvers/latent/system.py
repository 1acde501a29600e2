"""The latent vector's normal equations, laid out for the compiled sweeps. Import at first use."""

from dataclasses import dataclass, replace

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels import gibbs as _gibbs
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.model import LatentModel


@dataclass(eq=False)
class System:
    """Z'ΩZ, its right-hand side and the latent vector, all in the order of elimination."""

    cells: _gibbs.Cells
    shape: _gibbs.Envelope
    entries: Integers | slice  # those of the model's prior precision that belong here
    latent: Floats
    data: Floats
    target: Floats
    factor: _gibbs.Factor | None = None  # from the last sweep, unless that was singular

    @classmethod
    def of(cls, model: LatentModel, order: Integers, rng: np.random.Generator) -> "System":
        """With the latent vector at 0."""
        matrix, size = model.matrix[:, order], len(order)
        matrix.sort_indices()
        columns, rows = np.sort(np.argsort(order)[np.array(model.pattern)], axis=0)
        first, lengths = np.arange(size), np.diff(matrix.indptr)
        np.minimum.at(first, rows, columns)
        leading = matrix.indices[np.repeat(matrix.indptr[:-1], lengths)]
        np.minimum.at(first, matrix.indices, leading.astype(np.intp))
        base, length = _packed(first)
        require_memory(80 * length, "Crossing so many levels", "Use fewer groups.")

        pull = np.zeros(size)
        pull[: model.edges[1]] = model.prior[:, :-1].T @ model.prior[:, -1]
        shape = _gibbs.Envelope(first, base, base[rows] + columns, pull[order])
        weights, sums = (model.by_cell(model.weights * v) for v in (1, model.response))
        alike = np.lexsort((np.floor(np.log2(weights)), lengths))  # so that branches are foreseen
        matrix, offsets = matrix[alike], model.of_cells(model.offsets)
        design = matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data
        cells = _gibbs.Cells(*design, weights[alike], sums[alike], offsets[alike])
        state = np.zeros(size), np.empty(length), np.empty(size)
        _gibbs.assemble(cells, base, model.binary, *state, rng)
        return cls(cells, shape, slice(None), *state)

    def copy(self) -> "System":
        return replace(
            self, latent=self.latent.copy(), data=self.data.copy(), target=self.target.copy()
        )

    @property
    def cost(self) -> float:
        """Of one factorisation, in multiplications."""
        counts = np.arange(1, len(self.latent) + 1)
        widths = counts - self.shape.first
        return float(np.sum(widths * np.cumsum(widths) / counts) + 30 * len(self.data))

    def log_integral(self, entries: Floats, scale: float) -> float:
        work = np.empty_like(self.data), np.empty_like(self.target)
        return float(_gibbs.collapse(self.shape, self.data, self.target, entries, scale, *work))

    def sweep(
        self,
        terms: tuple[Floats, Floats, Floats, Floats],
        count: int,
        refresh: bool,
        rng: np.random.Generator,
    ) -> tuple[Integers, Floats]:
        """Each sweep's winner and latent vector. The terms are those of `Proposals`."""
        proposals = _gibbs.Proposals(np.ascontiguousarray(terms[0][:, self.entries]), *terms[1:])
        out, state = np.empty((count, len(self.latent))), (self.latent, self.data, self.target)
        winners, factor, is_sound = _gibbs.sweep(
            self.cells, self.shape, proposals, refresh, *state, out, rng
        )
        self.factor = factor if is_sound else None
        return winners, out

    def tail(self, size: int) -> "System":
        """Room for the last coordinates alone. No entry of the prior may link them to the rest."""
        first, base, positions, pull = self.shape
        start = len(first) - size
        own_first = np.maximum(first[start:] - start, 0)
        own_base, length = _packed(own_first)
        rows = np.searchsorted(base + first, positions, "right") - 1
        entries = np.flatnonzero(rows >= start)
        own = own_base[rows[entries] - start] + (positions - base[rows])[entries] - start
        shape = _gibbs.Envelope(own_first, own_base, own, pull[start:])
        return System(self.cells, shape, entries, np.zeros(size), np.empty(length), np.empty(size))

    def condense(self, tail: "System") -> None:
        """Fills the tail's equations, with all other coordinates integrated out."""
        assert self.factor is not None
        _gibbs.condense(
            self.shape, self.data, self.target, self.factor, tail.shape, tail.data, tail.target
        )
        tail.latent[:] = self.latent[-len(tail.latent) :]

    def follow(self, tail: "System") -> None:
        """Takes the tail's latent vector, and shifts the rest by as much as their mean shifts."""
        assert self.factor is not None
        _gibbs.follow(self.shape, self.factor.lower, tail.latent, self.latent)


def _packed(first: Integers) -> tuple[Integers, int]:
    """The envelope's `base`, and its number of entries."""
    widths = np.arange(len(first)) - first + 1
    return np.cumsum(widths) - widths - first, int(widths.sum())
