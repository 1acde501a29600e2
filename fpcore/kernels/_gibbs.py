"""Gibbs sweeps of a latent Gaussian model, compiled by Numba. Import this at first use.

A symmetric matrix is held as its envelope: row i has the columns first[i] to i, and its column j is
at base[i] + j. The Cholesky factor has the same envelope.
"""

from math import exp, inf, log, pi, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels._numba import numeric


class Cells(NamedTuple):
    """The design in compressed rows with ascending columns, and each row's Σw, Σwy and offset."""

    starts: Integers
    columns: Integers
    values: Floats
    weights: Floats
    sums: Floats
    offsets: Floats


class Envelope(NamedTuple):
    first: Integers
    base: Integers
    positions: Integers  # of the prior precision's entries
    pull: Floats  # the prior precision times the prior mean


class Proposals(NamedTuple):
    """A row for each value of the hyperparameters, of which the first is the present one."""

    entries: Floats  # of the prior precision
    scales: Floats  # of the data's precision
    scores: Floats  # all of the log target that needs no factoring, less the log proposal density
    hurdles: Floats


@numeric
def polya_gamma(b: float, c: float, rng: np.random.Generator) -> float:
    """PG(b, c) is a series of gamma draws. One more, with the right mean and variance, ends it."""
    c = abs(c)
    if c < 0.01:
        mean, variance = 1 / 4 - c * c / 48, 1 / 24 - c * c / 120
    else:
        tanh = 2 / (1 + exp(-c)) - 1
        mean, variance = tanh / (2 * c), (2 * tanh - c * (1 - tanh * tanh)) / (4 * c**3)
    total = 0.0
    for k in range(1 + int(min(c, 40) / 2.5)):
        weight = 1 / (2 * pi * pi * (k + 0.5) ** 2 + c * c / 2)
        total += weight * rng.standard_gamma(b)
        mean, variance = mean - weight, variance - weight * weight
    return total + variance / mean * rng.standard_gamma(b * mean * mean / variance)


@numeric
def assemble(
    cells: Cells,
    base: Integers,
    binary: bool,
    latent: Floats,
    data: Floats,
    target: Floats,
    rng: np.random.Generator,
) -> None:
    """Z'ΩZ and the right-hand side. For a binary response, it first draws Ω given the latent."""
    data[:], target[:] = 0, 0
    starts, columns, values = cells.starts, cells.columns, cells.values
    for i in range(len(cells.weights)):
        omega, pull = cells.weights[i], cells.sums[i]
        if binary:
            eta = cells.offsets[i]
            for a in range(starts[i], starts[i + 1]):
                eta += values[a] * latent[columns[a]]
            omega = polya_gamma(cells.weights[i], eta, rng)
            pull -= cells.weights[i] / 2 + omega * cells.offsets[i]
        for a in range(starts[i], starts[i + 1]):
            row, scaled = np.uint64(base[columns[a]]), omega * values[a]
            target[columns[a]] += values[a] * pull
            for b in range(starts[i], a + np.uint64(1)):
                data[row + columns[b]] += scaled * values[b]


@numeric
def _inner(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    total, first, second = 0.0, np.uint64(i), np.uint64(j)  # unsigned: no check for wrapping
    for k in range(np.uint64(count)):
        total += a[first + k] * b[second + k]
    return total


@numeric
def collapse(
    shape: Envelope,
    data: Floats,
    target: Floats,
    entries: Floats,
    scale: float,
    lower: Floats,
    white: Floats,
) -> float:
    """Factors the latent's precision as LL', and returns the log of its Gaussian integral."""
    first, base, value = shape.first, shape.base, 0.0
    for k in range(len(data)):
        lower[k] = scale * data[k]
    for k in range(len(entries)):
        lower[shape.positions[k]] += entries[k]
    for i in range(len(first)):
        row, start = base[i], first[i]
        for j in range(start, i):
            k = max(start, first[j])
            overlap = _inner(lower, row + k, lower, base[j] + k, j - k)
            lower[row + j] = (lower[row + j] - overlap) / lower[base[j] + j]
        pivot = lower[row + i] - _inner(lower, row + start, lower, row + start, i - start)
        if not 1e-13 * lower[row + i] < pivot < inf:
            return -inf
        lower[row + i] = root = sqrt(pivot)
        solved = _inner(lower, row + start, white, start, i - start)
        white[i] = (scale * target[i] + shape.pull[i] - solved) / root
        value += white[i] ** 2 / 2 - log(root)
    return value


@numeric
def sweep(
    cells: Cells,
    shape: Envelope,
    proposals: Proposals,
    refresh: bool,
    latent: Floats,
    data: Floats,
    target: Floats,
    out: Floats,
    rng: np.random.Generator,
) -> Integers:
    """For each row of `out`: new Ω if `refresh`, a share of the proposals, and a new latent.

    The proposals are judged with the latent integrated out. Returns each sweep's winner.
    """
    entries, scales, scores, hurdles = proposals
    tries, winners, holder = (len(scores) - 1) // len(out), np.empty(len(out), np.intp), 0
    lower, white = np.empty_like(data), np.empty_like(target)
    other, other_white = np.empty_like(data), np.empty_like(target)
    for s in range(len(out)):
        if refresh:
            assemble(cells, shape.base, True, latent, data, target, rng)
        best = scores[holder]
        best += collapse(shape, data, target, entries[holder], scales[holder], lower, white)
        for t in range(1 + s * tries, 1 + (s + 1) * tries):
            score = collapse(shape, data, target, entries[t], scales[t], other, other_white)
            if score + scores[t] - hurdles[t] > best:
                best, holder = score + scores[t], t
                lower, white, other, other_white = other, other_white, lower, white
        for i in range(len(white) if best > -inf else 0):
            white[i] += rng.standard_normal()
        for i in range(len(white) - 1 if best > -inf else -1, -1, -1):
            latent[i] = white[i] / lower[shape.base[i] + i]
            for j in range(shape.first[i], i):
                white[j] -= lower[shape.base[i] + j] * latent[i]
        winners[s] = holder
        for i in range(len(latent)):
            out[s, i] = latent[i]
    return winners
