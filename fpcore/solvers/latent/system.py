"""The latent vector's normal equations, laid out for the compiled Gibbs sweeps.

This module loads Numba, so it is imported only when a sampler starts.
"""

from dataclasses import dataclass, replace

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels import gibbs
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.effects import Sparse
from fpcore.solvers.latent.model import LatentModel


@dataclass(eq=False)
class System:
    """The data's precision Z'ΩZ, its right-hand side and the latent vector, in elimination order.

    Ω holds the cells' weights, or for a Bernoulli response their Pólya-Gamma variables. Matrices
    are stored by their envelope: each row from its first nonzero column up to the diagonal.
    """

    cells: gibbs.Cells
    envelope: gibbs.Envelope
    entries: Integers | slice  # the entries of the model's prior precision that belong here
    latent: Floats
    data_precision: Floats
    right_side: Floats
    factor: gibbs.Factor | None = None  # from the last sweep, unless that was singular

    @classmethod
    def of(cls, model: LatentModel, order: Integers, rng: np.random.Generator) -> "System":
        """Return a model's equations in this order, with the latent vector at 0."""
        matrix = model.matrix[:, order]
        matrix.sort_indices()
        envelope, length = _envelope(model, matrix, order)
        cells = _cells(model, matrix)
        latent = np.zeros(len(order))
        data_precision = np.empty(length)
        right_side = np.empty(len(order))
        draws_omega = not model.response_model.is_normal
        gibbs.assemble(cells, envelope.base, draws_omega, latent, data_precision, right_side, rng)
        return cls(cells, envelope, slice(None), latent, data_precision, right_side)

    def copy(self) -> "System":
        """Return equations that another chain can change without touching these."""
        return replace(
            self,
            latent=self.latent.copy(),
            data_precision=self.data_precision.copy(),
            right_side=self.right_side.copy(),
        )

    @property
    def cost(self) -> float:
        """The rough cost of one factorisation, in multiplications."""
        row_numbers = np.arange(1, len(self.latent) + 1)
        widths = row_numbers - self.envelope.first
        inner_products = np.sum(widths * np.cumsum(widths) / row_numbers)
        return float(inner_products + 30 * len(self.data_precision))

    def log_integral(self, entries: Floats, scale: float) -> float:
        """Return the log of the Gaussian integral over the latent vector.

        `entries` are those of the prior precision, and `scale` multiplies the data's precision.
        """
        lower = np.empty_like(self.data_precision)
        whitened = np.empty_like(self.right_side)
        value = gibbs.collapse(
            self.envelope, self.data_precision, self.right_side, entries, scale, lower, whitened
        )
        return float(value)

    def sweep(
        self, proposals: gibbs.Proposals, count: int, redraw_omega: bool, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        """Run `count` sweeps, and return each one's accepted proposal and latent vector."""
        own_entries = np.ascontiguousarray(proposals.entries[:, self.entries])
        latents = np.empty((count, len(self.latent)))
        accepted, factor, is_nonsingular = gibbs.sweep(
            self.cells,
            self.envelope,
            proposals._replace(entries=own_entries),
            redraw_omega,
            self.latent,
            self.data_precision,
            self.right_side,
            latents,
            rng,
        )
        self.factor = factor if is_nonsingular else None
        return accepted, latents

    def tail(self, size: int) -> "System":
        """Return empty equations for the last `size` coordinates, which `condense` fills.

        No entry of the prior precision may link those coordinates to the others.
        """
        first, base, positions, prior_shift = self.envelope
        start = len(first) - size
        tail_first = np.maximum(first[start:] - start, 0)
        tail_base, length = _packed(tail_first)
        rows = np.searchsorted(base + first, positions, "right") - 1
        columns = positions - base[rows]
        entries = np.flatnonzero(rows >= start)
        tail_positions = tail_base[rows[entries] - start] + columns[entries] - start
        return System(
            cells=self.cells,
            envelope=gibbs.Envelope(tail_first, tail_base, tail_positions, prior_shift[start:]),
            entries=entries,
            latent=np.zeros(size),
            data_precision=np.empty(length),
            right_side=np.empty(size),
        )

    def condense(self, tail: "System") -> None:
        """Fill the tail's equations, with all other coordinates integrated out."""
        assert self.factor is not None
        gibbs.condense(
            self.envelope,
            self.data_precision,
            self.right_side,
            self.factor,
            tail.envelope,
            tail.data_precision,
            tail.right_side,
        )
        tail.latent[:] = self.latent[-len(tail.latent) :]

    def follow(self, tail: "System") -> None:
        """Take the tail's latent vector, and shift the rest as their conditional mean shifts."""
        assert self.factor is not None
        gibbs.follow(self.envelope, self.factor.lower, tail.latent, self.latent)


def _envelope(model: LatentModel, matrix: Sparse, order: Integers) -> tuple[gibbs.Envelope, int]:
    """Return the envelope that holds both the prior precision and Z'ΩZ, and its length."""
    columns, rows = np.sort(np.argsort(order)[np.array(model.pattern)], axis=0)
    first = np.arange(len(order))
    np.minimum.at(first, rows, columns)
    # A cell links each of its coordinates to the first of them.
    leading = matrix.indices[np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr))]
    np.minimum.at(first, matrix.indices, leading.astype(np.intp))
    base, length = _packed(first)
    require_memory(80 * length, "Crossing so many levels", "Use fewer groups.")

    prior_shift = np.zeros(len(order))  # the prior precision times the prior mean
    prior_shift[: model.design.shape[1]] = model.prior[:, :-1].T @ model.prior[:, -1]
    return gibbs.Envelope(first, base, base[rows] + columns, prior_shift[order]), length


def _cells(model: LatentModel, matrix: Sparse) -> gibbs.Cells:
    """Return the cells' rows of Z, with their weights, weighted responses and offsets."""
    weights = model.by_cell(model.weights)
    sums = model.by_cell(model.weights * model.response)
    # With like cells side by side, the processor predicts the kernel's branches well.
    order = np.lexsort((np.floor(np.log2(weights)), np.diff(matrix.indptr)))
    matrix = matrix[order]
    return gibbs.Cells(
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.uint32),
        matrix.data,
        weights[order],
        sums[order],
        model.of_cells(model.offsets)[order],
    )


def _packed(first: Integers) -> tuple[Integers, int]:
    """Return the `base` that puts entry (i, j) at base[i] + j, and the number of entries."""
    widths = np.arange(len(first)) - first + 1
    return np.cumsum(widths) - widths - first, int(widths.sum())
