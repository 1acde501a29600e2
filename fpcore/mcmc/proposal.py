"""A mixture of t laws for each of several blocks of coordinates, fitted to a chain's past."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from fpcore._types import Floats

_FREEDOM = 6
_PARTS = 3
_POINTS_PER_PART = 12  # times the dimension, below which one law serves
_MOST_POINTS = 1500
_MOST_ENTRIES = 2**18
_STEPS = 12
_MEMORY = 8  # the last law counts as so many draws in the next
_SAFETY = 0.15  # the share of the one law that covers all


@dataclass(frozen=True, eq=False)
class Proposal:
    """The first part covers all the others."""

    centres: Floats  # (parts, blocks, k)
    roots: Floats  # (parts, blocks, k, k)
    shares: Floats  # (parts, blocks)

    @classmethod
    def single(cls, centre: Floats, root: Floats) -> "Proposal":
        return cls(centre[np.newaxis], root[np.newaxis], np.ones((1, len(centre))))

    def steps(self, count: int, rng: np.random.Generator) -> Floats:
        """Normal ones, as wide as the whole."""
        normals = rng.standard_normal((count, *self.centres.shape[1:], 1))
        return np.asarray((self.roots[0] @ normals)[..., 0])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        _, blocks, k = self.centres.shape
        part = (rng.random((count, 1, blocks)) > self.shares.cumsum(axis=0)[:-1]).sum(axis=1)
        z = rng.standard_normal((count, blocks, k))
        z *= np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, blocks, 1)))
        chosen = part, np.arange(blocks)
        return np.asarray(self.centres[chosen] + np.einsum("tbij,tbj->tbi", self.roots[chosen], z))

    def log_density(self, points: Floats) -> Floats:
        """Up to a constant, for points (t, blocks, k)."""
        return np.asarray(np.logaddexp.reduce(self._by_part(points), axis=0))

    def refitted(self, points: Floats) -> "Proposal":
        """By EM, from slices along the longest axis."""
        count, blocks, k = points.shape
        points = points[:: max(count // _MOST_POINTS, count * blocks // _MOST_ENTRIES) + 1]
        whole = self._fitted(points, np.ones((1, *points.shape[:2])), 1.0)
        if k < 2 or len(points) < _PARTS * _POINTS_PER_PART * k:
            return whole
        axes = np.linalg.svd(whole.roots[0])[0][..., 0]
        ranks = np.einsum("tbi,bi->tb", points - whole.centres, axes)
        ranks = ranks.argsort(axis=0).argsort(axis=0) * _PARTS // len(points)
        belonging: Floats = 1.0 * np.equal.outer(np.arange(_PARTS), ranks)
        for _ in range(_STEPS):
            parts = whole._fitted(points, belonging, 0.5)
            belonging = special.softmax(parts._by_part(points), axis=0)
        shares = np.concatenate([_SAFETY * whole.shares, (1 - _SAFETY) * parts.shares])
        centres = np.concatenate([whole.centres, parts.centres])
        return Proposal(centres, np.concatenate([1.6 * whole.roots, 0.95 * parts.roots]), shares)

    def _fitted(self, points: Floats, belonging: Floats, memory: float) -> "Proposal":
        sizes = belonging.sum(axis=1) + 1e-9
        centres = (
            np.einsum("ptb,tbi->pbi", belonging + 1e-9 / len(points), points)
            / sizes[..., np.newaxis]
        )
        gaps = points.swapaxes(0, 1) - centres[:, :, np.newaxis]
        squares = (gaps * belonging.swapaxes(1, 2)[..., np.newaxis]).swapaxes(2, 3) @ gaps
        squares += memory * _MEMORY * self.roots[0] @ self.roots[0].swapaxes(1, 2)
        roots = np.linalg.cholesky(squares / (sizes + _MEMORY)[..., np.newaxis, np.newaxis])
        return Proposal(centres, roots, sizes / sizes.sum(axis=0))

    def _by_part(self, points: Floats) -> Floats:
        inverses, constants = self._whitening
        z = (points.swapaxes(0, 1) - self.centres[:, :, np.newaxis]) @ inverses
        squares = np.einsum("pbti,pbti->ptb", z, z)
        return np.asarray(constants - (_FREEDOM + z.shape[-1]) / 2 * np.log1p(squares / _FREEDOM))

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        constants = np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        return np.linalg.inv(self.roots).swapaxes(2, 3), constants[:, np.newaxis]
