"""The prediction of observations from the others, singly or a cluster at a time (Dubrule 1983).

The model is y = Xβ + e, where e has the precision matrix Q, and P = Q − QX(X'QX)⁻¹X'Q. When the
units of a cluster g are predicted from all others, their errors are P_gg⁻¹ (Py)_g, with the
covariance P_gg⁻¹. Woodbury's identity splits the work in two. First the cluster is predicted with β
known, which needs Q_gg⁻¹ alone. Then β is estimated again without the cluster.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from fpcore._types import Booleans, Floats, Integers

# The others cannot estimate a combination of coefficients if they hold under this share of its
# sum of squares in the design.
INESTIMABLE = 1e-9
_HIGH_LEVERAGE = 0.99  # The others may be unable to predict a unit that has this leverage.
_PADDED_UP_TO = 32  # Clusters of up to this size are padded to a power of 2, to share a batch.
_ENTRIES_PER_BATCH = 2**21


class LeftOutErrors(NamedTuple):
    """Each observation minus its prediction from others, and the variance of that error."""

    errors: Floats  # (n,)
    variances: Floats  # (n,)

    def filled_from(self, fallback: "LeftOutErrors") -> "LeftOutErrors":
        """Return these errors, with those of `fallback` wherever there is no prediction."""
        exists = np.isfinite(self.errors) & np.isfinite(self.variances) & (self.variances >= 0)
        return LeftOutErrors(
            np.where(exists, self.errors, fallback.errors),
            np.where(exists, self.variances, fallback.variances),
        )


class Clusters:
    """A division of n units into clusters, given by a code from 0 for each unit."""

    def __init__(self, codes: Integers) -> None:
        self.codes = codes
        self.sizes = np.bincount(codes)
        self._order = np.argsort(codes, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @classmethod
    def singly(cls, n: int) -> "Clusters":
        """Return the division in which each unit is a cluster."""
        return cls(np.arange(n))

    def slots(self) -> Integers:
        """Return each unit's position within its cluster."""
        slots = np.empty(len(self.codes), dtype=np.intp)
        slots[self._order] = np.arange(len(slots)) - np.repeat(self._starts, self.sizes)
        return slots

    def totals(self, values: Floats) -> Floats:
        """Return for each unit its cluster's totals of columns (n, k)."""
        occupied = self.sizes > 0
        sums = np.add.reduceat(values[self._order], self._starts[occupied])
        return np.asarray(sums[(np.cumsum(occupied) - 1)[self.codes]])

    def members(self, cluster: int) -> Integers:
        """Return the ascending positions of one cluster's units."""
        start = self._starts[cluster]
        return self._order[start : start + self.sizes[cluster]]

    def batches(self, chosen: Booleans | None = None, depth: int = 1) -> Iterator[Integers]:
        """Yield the units of the `chosen` clusters, or of all, in arrays with a row for a cluster.

        Clusters of like size share an array, whose short rows are padded with −1. An array is kept
        small enough for a square matrix for each cluster, as wide as it is or as the `depth`.
        """
        sizes = self.sizes if chosen is None else self.sizes * chosen
        powers_of_two = 2 ** np.frexp(sizes - 1)[1].astype(np.int64)
        widths = np.where((sizes > 0) & (sizes <= _PADDED_UP_TO), powers_of_two, sizes)
        for width in np.unique(widths[widths > 0]).tolist():
            alike = np.flatnonzero(widths == width)
            step = max(_ENTRIES_PER_BATCH // max(width, depth) ** 2, 1)
            for start in range(0, len(alike), step):
                clusters = alike[start : start + step, np.newaxis]
                slots = np.arange(width)
                units = self._order.take(self._starts[clusters] + slots, mode="clip")
                yield np.where(slots < self.sizes[clusters], units, -1)


def gather(columns: Floats, batch: Integers) -> Floats:
    """Return the rows of columns (n, k) in a batch's layout (clusters, width, k), padded with 0."""
    return np.asarray(columns[batch] * (batch >= 0)[..., np.newaxis])


class LeftOutMemo:
    """A fit's left-out errors: those of single units, and those of the latest clusters."""

    def __init__(self) -> None:
        self._singly: LeftOutErrors | None = None
        self._latest: tuple[Integers, LeftOutErrors] | None = None

    def errors(
        self, codes: Integers | None, compute: Callable[[Clusters | None], LeftOutErrors]
    ) -> LeftOutErrors:
        """Return finite errors, from a function that gives NaN where there is no prediction.

        A unit that the other clusters cannot predict is predicted from all other units. If those
        cannot predict it either, its error and its variance are 0.
        """
        if codes is None or np.bincount(codes).max(initial=0) <= 1:
            if self._singly is None:
                singly = compute(None)
                zeros = np.zeros(len(singly.errors))
                self._singly = singly.filled_from(LeftOutErrors(zeros, zeros))
            return self._singly
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], codes):
            by_cluster = compute(Clusters(codes)).filled_from(self.errors(None, compute))
            latest = self._latest = codes.copy(), by_cluster
        return latest[1]


class BlockSolution(NamedTuple):
    """The result of solving with each cluster's block Q_gg of a precision matrix."""

    solved: Floats  # Q_gg⁻¹ times the cluster's rows of some columns, of shape (n, k)
    variances: Floats  # the diagonal of Q_gg⁻¹, of shape (n,)


class Precision(Protocol):
    """A form of the precision matrix Q whose blocks are at hand."""

    def solve(self, columns: Floats) -> Floats:
        """Return Q times columns of shape (n, k)."""

    def solve_blocks(self, clusters: Clusters, columns: Floats) -> BlockSolution:
        """Solve for columns (n, k) with each cluster's block of Q."""


def solve_blocks(
    blocks_of: Callable[[Integers], Floats], batches: Iterator[Integers], columns: Floats
) -> BlockSolution:
    """Solve with dense blocks of a precision matrix. Units that are in no batch get NaN.

    `blocks_of` returns a batch's blocks (clusters, width, width), with any values in the padding.
    """
    solved = np.full(columns.shape, np.nan)
    variances = np.full(len(columns), np.nan)
    for batch in batches:
        is_unit = batch >= 0
        is_pair = is_unit[:, :, np.newaxis] & is_unit[:, np.newaxis, :]
        inverses = _inverses(np.where(is_pair, blocks_of(batch), np.eye(batch.shape[1])))
        solved[batch[is_unit]] = (inverses @ gather(columns, batch))[is_unit]
        variances[batch[is_unit]] = np.diagonal(inverses, axis1=1, axis2=2)[is_unit]
    return BlockSolution(solved, variances)


def cluster_gains(batches: Iterator[Integers], gaps: Floats, weighted: Floats) -> Floats:
    """Return each unit's row of A_g (I − W_g'A_g)⁻¹, from `gaps` A and `weighted` W (n, p)."""
    p = gaps.shape[1]
    gains = np.full(gaps.shape, np.nan)
    for batch in batches:
        a = gather(gaps, batch)
        w_transposed = gather(weighted, batch).swapaxes(1, 2)
        width = batch.shape[1]
        if width < p:
            batch_gains = _inverses(np.eye(width) - a @ w_transposed) @ a
        else:
            batch_gains = a @ _inverses(np.eye(p) - w_transposed @ a)
        gains[batch[batch >= 0]] = batch_gains[batch >= 0]
    return gains


def through_gains(clusters: Clusters, gains: Floats, weighted: Floats, solved: Floats) -> Floats:
    """Return u_g + gains_g W_g'u_g for columns u (n, k), which completes Woodbury's identity."""
    completed = solved.copy()
    for column in completed.T:
        sums = clusters.totals(weighted * column[:, np.newaxis])
        column += np.einsum("np,np->n", gains, sums)
    return completed


@dataclass(frozen=True, eq=False)
class DeletedTrend:
    """The estimates of β without each cluster, in a basis where their full information is I."""

    clusters: Clusters
    weighted: Floats  # W = QX, of shape (n, p)
    gaps: Floats  # A = Q_gg⁻¹ W_g, each unit's covariates less their kriging from other clusters
    design: Floats  # X, with any rows that stand for a prior on β after the n units'

    @cached_property
    def gains(self) -> Floats:
        """Each unit's row of A_g (I − W_g'A_g)⁻¹, or NaN if its mean cannot be estimated."""
        orthonormal, to_orthonormal = np.linalg.qr(self.design)
        orthonormal = orthonormal[: len(self.gaps)]
        # Only a cluster whose leverages add up to 1 can hold all that is known of a coefficient.
        leverages = np.bincount(self.clusters.codes, np.square(orthonormal).sum(axis=1))
        is_doubtful = leverages > 1 - INESTIMABLE
        gains = cluster_gains(self.clusters.batches(~is_doubtful), self.gaps, self.weighted)
        for cluster in np.flatnonzero(is_doubtful).tolist():
            units = self.clusters.members(cluster)
            gains[units] = self._estimable_gains(units, orthonormal[units], to_orthonormal)
        return gains

    def _estimable_gains(
        self, units: Integers, orthonormal: Floats, to_orthonormal: Floats
    ) -> Floats:
        """Return the gains of one cluster, without which the information may be singular."""
        _, roots, directions = np.linalg.svd(orthonormal, full_matrices=False)
        lost = directions[roots**2 > 1 - INESTIMABLE].T
        information = np.eye(len(to_orthonormal)) - self.weighted[units].T @ self.gaps[units]
        if lost.size:
            # No estimable mean depends on the lost directions, so any information serves for them.
            null_space = np.linalg.qr(np.linalg.solve(to_orthonormal, lost))[0]
            information += null_space @ null_space.T
        gains = self.gaps[units] @ _inverses(information)
        gains[np.square(orthonormal @ lost).sum(axis=1) > INESTIMABLE**2] = np.nan
        return gains

    def errors(self, given_trend: LeftOutErrors) -> LeftOutErrors:
        """Return the errors with β estimated again, from those with β at its full estimate."""
        columns = given_trend.errors.reshape(len(self.gaps), -1)
        errors = through_gains(self.clusters, self.gains, self.weighted, columns)
        variances = given_trend.variances + np.einsum("np,np->n", self.gains, self.gaps)
        return LeftOutErrors(errors.reshape(given_trend.errors.shape), variances)


def left_out_errors(
    clusters: Clusters,
    precision: Precision,
    design: Floats,
    p_y: Floats,
    prior_root: Floats | None = None,
) -> LeftOutErrors:
    """Return the errors of predicting each cluster from the others, or NaN where they cannot.

    `p_y` is Q times the residuals from the estimate of β. It has the shape (n,), or (n, k) for
    several responses, and so have the errors. If β has a normal prior with the precision R'R,
    `prior_root` is R.
    """
    p = design.shape[1]
    prior_root = np.empty((0, p)) if prior_root is None else prior_root
    solved = np.empty(design.shape)
    step = max(4 * _ENTRIES_PER_BATCH // len(design), 1)
    for start in range(0, p, step):
        solved[:, start : start + step] = precision.solve(design[:, start : start + step])
    try:
        lower = np.linalg.cholesky(design.T @ solved + prior_root.T @ prior_root)
    except np.linalg.LinAlgError:  # Rounding has left nothing of some coefficient's information.
        return LeftOutErrors(np.full(p_y.shape, np.nan), np.full(len(p_y), np.nan))
    basis = np.linalg.inv(lower).T
    if clusters.sizes.max() == 1:
        singly = _single_errors(clusters, precision, solved, basis, p_y)
        if singly is not None:
            return singly
    weighted = solved @ basis
    within = precision.solve_blocks(clusters, np.column_stack([weighted, p_y]))
    all_rows = np.concatenate([design, prior_root]) @ basis
    trend = DeletedTrend(clusters, weighted, within.solved[:, :p], all_rows)
    return trend.errors(LeftOutErrors(within.solved[:, p:].reshape(p_y.shape), within.variances))


def _single_errors(
    units: Clusters, precision: Precision, solved: Floats, basis: Floats, p_y: Floats
) -> LeftOutErrors | None:
    """Return the errors (Py)_i / P_ii of single units, without any further array of shape (n, p).

    `solved` is QX, and X times `basis` has the information I. The result is None if some unit's
    leverage is near 1, for the others may then be unable to predict it.
    """
    within = precision.solve_blocks(units, p_y.reshape(len(p_y), -1))
    parts = np.array_split(solved, 1 + solved.size // _ENTRIES_PER_BATCH)
    squares = np.concatenate([np.square(part @ basis).sum(axis=1) for part in parts])
    leverages = within.variances * squares
    if not np.all(leverages < _HIGH_LEVERAGE):
        return None
    errors = within.solved / (1 - leverages[:, np.newaxis])
    return LeftOutErrors(errors.reshape(p_y.shape), within.variances / (1 - leverages))


def _inverses(matrices: Floats) -> Floats:
    """Invert a stack of matrices, with NaN for any that rounding has made singular."""
    if matrices.shape[-1] == 1:
        inverses = np.full(matrices.shape, np.nan)
        np.divide(1, matrices, inverses, where=matrices != 0)
        return inverses
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.full(matrices.shape, np.nan)
        return np.array([_inverses(matrix) for matrix in matrices])
