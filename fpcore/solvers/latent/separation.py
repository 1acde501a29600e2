"""A further step for a binary response, where some cells have almost only 0s or only 1s.

The likelihood of such nearly separated cells bounds their linear predictor on one side only, as for
the largest survey weights if none of those units is a case. Their Pólya-Gamma variables still claim
to know it well, so the chain creeps (Johndrow et al. 2019), and so do the variances that depend on
it. This step keeps the exact likelihood of those few cells, and the Pólya-Gamma variables of all
others. Given the head, it moves the tail by elliptical slice sampling (Murray, Adams and MacKay
2010), and then the tail's hyperparameters with the standardised tail held.
"""

from dataclasses import dataclass
from math import cos, inf, pi, sin
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fpcore._types import Floats, Integers
from fpcore.kernels import bordered
from fpcore.solvers.latent.effects import Sparse
from fpcore.solvers.latent.system import System

_FEW = 5  # Cells are nearly separated if the rarer outcome occurs less often than this among them.
_MOST_SHARE = 0.1  # At most this share of the cells keep their exact likelihood.
_LARGEST_TAIL = 200  # A larger tail costs too much to factor again.
_SLICE_STEPS = 3


@dataclass(frozen=True, eq=False)
class SeparatedCells:
    """The nearly separated cells, with their rows of the model matrix Z."""

    positions: Integers  # among the system's cells
    of_head: Sparse  # (cells, head)
    of_tail: Floats  # (cells, tail)
    weights: Floats  # Σw
    sums: Floats  # Σwy
    offsets: Floats

    @classmethod
    def of(cls, system: System) -> "SeparatedCells | None":
        """Return the cells of the tail's columns that have few 0s or few 1s, or None if none do."""
        cells = system.cells
        head = system.head_size
        if not 0 < system.pattern.size - head <= _LARGEST_TAIL:
            return None
        matrix = sparse.csr_array(
            (cells.values, cells.columns.astype(np.intp), cells.starts.astype(np.intp)),
            shape=(len(cells.weights), system.pattern.size),
        )
        involves = sparse.csc_array(matrix[:, head:], dtype=bool)
        involves.eliminate_zeros()
        ones = np.asarray(cells.sums @ involves)
        zeros = np.asarray((cells.weights - cells.sums) @ involves)
        rarer_counts = np.minimum(ones, zeros)
        is_separated = np.zeros(len(cells.weights), dtype=bool)
        for column in np.argsort(rarer_counts, kind="stable")[: np.sum(rarer_counts < _FEW)]:
            extended = is_separated.copy()
            extended[involves.indices[involves.indptr[column] : involves.indptr[column + 1]]] = True
            if extended.mean() <= _MOST_SHARE:
                is_separated = extended
        positions = np.flatnonzero(is_separated)
        if not len(positions):
            return None
        rows = matrix[positions]
        return cls(
            positions=positions,
            of_head=rows[:, :head],
            of_tail=np.asarray(rows[:, head:].toarray(), dtype=float),
            weights=cells.weights[positions],
            sums=cells.sums[positions],
            offsets=cells.offsets[positions],
        )


class Normal(NamedTuple):
    """The tail's normal distribution without the separated cells. Its precision is LL'."""

    lower: Floats  # L
    white: Floats  # L' times the mean
    log_integral: float  # the hyperparameters' log likelihood, without the prior's determinant

    def at(self, standardised: Floats) -> Floats:
        """Return the tail that has these standardised values."""
        return np.asarray(blas.dtrsv(self.lower, self.white + standardised, lower=1, trans=1))

    def standardise(self, tail: Floats) -> Floats:
        """Return the standardised values of a tail."""
        return np.asarray(tail @ self.lower - self.white)


class TailPosterior:
    """The tail's posterior, given the head and the Pólya-Gamma variables of all other cells.

    It is a normal distribution times the separated cells' likelihood. `whole` has the chain's
    state, and `tail` says where the tail's prior belongs. Once the tail has moved, the separated
    cells' Pólya-Gamma variables are out of date, and must be drawn again before they are used.
    """

    def __init__(self, cells: SeparatedCells, whole: System, tail: System) -> None:
        self._cells = cells
        self._entries = tail.entries
        self._positions = tail.prior.positions
        head = whole.latent[: whole.head_size]
        self._offsets = cells.offsets + cells.of_head @ head

        omegas = whole.omegas[cells.positions]
        links, corner = np.split(bordered.border(whole.pattern, whole.data_precision), [len(head)])
        self._precision = corner - (cells.of_tail.T * omegas) @ cells.of_tail
        working_sums = cells.sums - cells.weights / 2 - omegas * self._offsets
        self._right_side = whole.right_side[len(head) :] + tail.prior.pull
        self._right_side -= head @ links + working_sums @ cells.of_tail

    def normal(self, entries: Floats) -> Normal | None:
        """Return the normal part under the prior precision's entries, or None if it is singular."""
        precision = self._precision.copy()
        precision.flat[self._positions] += entries[self._entries]
        lower, failed = lapack.dpotrf(precision, lower=1)
        if failed or not np.isfinite(lower[-1, -1]):
            return None
        white = blas.dtrsv(lower, self._right_side, lower=1)
        return Normal(lower, white, float(white @ white / 2 - np.log(lower.diagonal()).sum()))

    def log_likelihood(self, tail: Floats) -> float:
        """Return the separated cells' log likelihood."""
        cells = self._cells
        eta = self._offsets + cells.of_tail @ tail
        return float(cells.sums @ eta - cells.weights @ np.logaddexp(0, eta))

    def log_density(self, normal: Normal | None, standardised: Floats) -> float:
        """Return what depends on the hyperparameters when the standardised tail is held."""
        if normal is None:
            return -inf
        return normal.log_integral + self.log_likelihood(normal.at(standardised))

    def slice_steps(self, normal: Normal, standardised: Floats, rng: np.random.Generator) -> Floats:
        """Return the standardised tail after a few steps of elliptical slice sampling."""
        log_likelihood = self.log_likelihood(normal.at(standardised))
        for _ in range(_SLICE_STEPS):
            level = log_likelihood - rng.standard_exponential()
            other = rng.standard_normal(len(standardised))
            angle = rng.uniform(0, 2 * pi)
            # The bracket shrinks towards the angle 0, which is the present point.
            bracket = [angle - 2 * pi, angle]
            while True:
                proposed = cos(angle) * standardised + sin(angle) * other
                log_likelihood = self.log_likelihood(normal.at(proposed))
                if not log_likelihood < level:
                    break
                bracket[angle > 0] = angle
                angle = rng.uniform(bracket[0], bracket[1])
            standardised = proposed
        return standardised
