"""The latent vector's normal equations, laid out for the compiled Gibbs sweeps.

This module loads Numba, so it is imported only when a sampler starts.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.kernels import bordered, gibbs
from fpcore.kernels.bordered import Pattern
from fpcore.runtime.machine import require_memory
from fpcore.solvers.latent.effects import Sparse
from fpcore.solvers.latent.fill import filled
from fpcore.solvers.latent.model import LatentModel

# These rough costs of factoring are in multiplications within a dense inner product.
_SCATTERED_COST = 5  # a multiplication within a sparse column
_ENTRY_COST = 10  # filling and scaling an entry
_LOOP_COST = 100  # starting the loops that apply one column to another


@dataclass(eq=False)
class System:
    """The data's precision Z'ΩZ, its right-hand side and the latent vector, in elimination order.

    Ω holds the cells' weights, or for a Bernoulli response their Pólya-Gamma variables. Matrices
    are stored as `pattern` says, with a sparse head and a dense tail.
    """

    cells: gibbs.Cells
    pattern: Pattern
    prior: gibbs.NormalPrior
    entries: Integers | slice  # the entries of the model's prior precision that belong here
    latent: Floats
    omegas: Floats
    data_precision: Floats
    right_side: Floats
    factor: gibbs.Factor | None = None  # from the last sweep, unless that was singular

    @classmethod
    def of(cls, model: LatentModel, rng: np.random.Generator) -> "System":
        """Return a model's equations, with the latent vector at 0."""
        order = model.elimination_order()
        size = len(order)
        pattern = _pattern(filled(model.links(model.head)), size)
        length = len(pattern.rows) + size * (size - len(model.head))
        require_memory(80 * length, "Crossing so many levels", "Use fewer groups.")
        cells = _cells(model, model.matrix[:, order], pattern)
        latent = np.zeros(size)
        omegas = cells.weights.copy()
        data_precision = np.empty(length)
        right_side = np.empty(size)
        draws_omega = not model.response_model.is_normal
        gibbs.assemble(cells, pattern, draws_omega, latent, omegas, data_precision, right_side, rng)
        prior = _prior(model, order, pattern)
        return cls(cells, pattern, prior, slice(None), latent, omegas, data_precision, right_side)

    def copy(self) -> "System":
        """Return equations that another chain can change without touching these."""
        return replace(
            self,
            latent=self.latent.copy(),
            omegas=self.omegas.copy(),
            data_precision=self.data_precision.copy(),
            right_side=self.right_side.copy(),
        )

    @property
    def cost(self) -> float:
        """The rough cost of one factorisation, in multiplications."""
        heights = np.diff(self.pattern.starts).astype(float)
        tail = self.pattern.size - len(heights)
        of_head = _SCATTERED_COST * heights @ heights / 2 + (_LOOP_COST + 2 * tail) * heights.sum()
        of_tail = tail**2 * (len(heights) / 2 + tail / 3 + _LOOP_COST / 8)
        return float(of_head + of_tail + _ENTRY_COST * len(self.data_precision))

    @property
    def head_size(self) -> int:
        """The number of coordinates in the head."""
        return len(self.pattern.starts) - 1

    def log_integral(self, entries: Floats, scale: float) -> float:
        """Return the log of the Gaussian integral over the latent vector.

        `entries` are those of the prior precision, and `scale` multiplies the data's precision.
        """
        lower = np.empty_like(self.data_precision)
        whitened = np.empty_like(self.right_side)
        value = gibbs.collapse(
            self.pattern,
            self.prior,
            self.data_precision,
            self.right_side,
            entries,
            scale,
            lower,
            whitened,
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
            self.pattern,
            self.prior,
            proposals._replace(entries=own_entries),
            redraw_omega,
            self.latent,
            self.omegas,
            self.data_precision,
            self.right_side,
            latents,
            rng,
        )
        self.factor = factor if is_nonsingular else None
        return accepted, latents

    def tail(self) -> "System":
        """Return empty equations for the tail's coordinates alone, which `condense` fills.

        No entry of the prior precision links those coordinates to the head.
        """
        size = self.pattern.size - self.head_size
        corner = len(self.data_precision) - size**2
        positions, pull = self.prior
        entries = np.flatnonzero(positions >= corner)
        return System(
            cells=self.cells,
            pattern=_pattern(sparse.csc_array((0, 0)), size),
            prior=gibbs.NormalPrior(positions[entries] - corner, pull[self.head_size :]),
            entries=entries,
            latent=np.zeros(size),
            omegas=np.empty(0),
            data_precision=np.empty(size**2),
            right_side=np.empty(size),
        )

    def condense(self, tail: "System") -> None:
        """Fill the tail's equations, with all other coordinates integrated out."""
        assert self.factor is not None
        tail.data_precision, tail.right_side = gibbs.condense(
            self.pattern, self.data_precision, self.right_side, self.factor
        )
        tail.latent[:] = self.latent[self.head_size :]

    def follow(self, tail: "System") -> None:
        """Take the tail's latent vector, and shift the head as its conditional mean shifts."""
        assert self.factor is not None
        change = np.zeros_like(self.latent)
        change[self.head_size :] = tail.latent - self.latent[self.head_size :]
        bordered.solve_upper_head(self.pattern, self.factor.lower, change)
        self.latent += change


def _pattern(head: Sparse, size: int) -> Pattern:
    """Return the storage for `size` coordinates, given the pattern of the head's factor."""
    columns = np.repeat(np.arange(head.shape[0]), np.diff(head.indptr))
    off_diagonal = np.flatnonzero(head.indices != columns)
    rows = head.indices[off_diagonal]
    by_row = off_diagonal[np.argsort(rows, kind="stable")]
    return Pattern(
        size=size,
        starts=head.indptr.astype(np.uint64),
        rows=head.indices.astype(np.uint32),
        row_starts=np.cumsum([0, *np.bincount(rows, minlength=head.shape[0])]).astype(np.uint64),
        row_columns=columns[by_row].astype(np.uint64),
        row_positions=by_row.astype(np.uint64),
    )


def _positions(pattern: Pattern, rows: Integers, columns: Integers) -> Integers:
    """Return where these entries are stored. No column may exceed its row."""
    size = pattern.size
    head = len(pattern.starts) - 1
    heights = np.diff(pattern.starts).astype(np.intp)
    stored = np.repeat(np.arange(head), heights) * size + pattern.rows
    in_head = np.searchsorted(stored, columns * size + rows)
    # The border holds the links from the head to the tail transposed.
    border_rows = np.where(columns < head, columns, rows)
    border_columns = np.where(columns < head, rows, columns) - head
    in_border = len(stored) + border_rows * (size - head) + border_columns
    return np.where(rows < head, in_head, in_border)


def _prior(model: LatentModel, order: Integers, pattern: Pattern) -> gibbs.NormalPrior:
    """Return the place of the prior in the equations."""
    columns, rows = np.sort(np.argsort(order)[np.array(model.pattern)], axis=0)
    pull = np.zeros(len(order))  # the prior precision times the prior mean
    pull[: model.design.shape[1]] = model.prior[:, :-1].T @ model.prior[:, -1]
    return gibbs.NormalPrior(_positions(pattern, rows, columns), pull[order])


def _cells(model: LatentModel, matrix: Sparse, pattern: Pattern) -> gibbs.Cells:
    """Return the cells' rows of Z, with their weights, weighted responses and offsets."""
    weights = model.by_cell(model.weights)
    sums = model.by_cell(model.weights * model.response)
    # With like cells side by side, the processor predicts the kernel's branches well.
    order = np.lexsort((np.floor(np.log2(weights)), np.diff(matrix.indptr)))
    matrix = matrix[order]
    matrix.sort_indices()
    return gibbs.Cells(
        starts=matrix.indptr.astype(np.uint64),
        columns=matrix.indices.astype(np.uint32),
        values=matrix.data,
        pairs=_positions(pattern, *_pairs(matrix[:, : len(model.head)])).astype(np.uint64),
        weights=weights[order],
        sums=sums[order],
        offsets=model.of_cells(model.offsets)[order],
    )


def _pairs(matrix: Sparse) -> tuple[Integers, Integers]:
    """Return the columns of each entry and of each one up to it in its row, in that order."""
    columns = matrix.indices.astype(np.intp)
    entries = np.arange(len(columns))
    row_starts = np.repeat(matrix.indptr[:-1], np.diff(matrix.indptr))
    partners = entries - row_starts + 1
    later = np.repeat(entries, partners)
    earlier = np.arange(len(later)) + np.repeat(entries + 1 - np.cumsum(partners), partners)
    return columns[later], columns[earlier]
