"""Gibbs sweeps of a latent Gaussian model, compiled by Numba. Import this at first use.

A symmetric matrix is held as its envelope: row i has the columns first[i] to i, and its column j is
at base[i] + j. The Cholesky factor has the same envelope.
"""

from math import exp, inf, log, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.jit import numeric

_OVERSHOOT = -0.7  # the correlation of successive standardised latents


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


class Factor(NamedTuple):
    """L of the latent's precision LL', L⁻¹ times the right-hand side, and the data's scale."""

    lower: Floats
    white: Floats
    scale: float


class Proposals(NamedTuple):
    """A row for each value of the hyperparameters, of which the first is the present one."""

    entries: Floats  # of the prior precision
    scales: Floats  # of the data's precision
    scores: Floats  # all of the log target that needs no factoring, less the log proposal density
    hurdles: Floats


@numeric
def polya_gamma(c: float) -> tuple[float, float, float]:
    """The shift, scale and shape of the gamma law that has PG(1, c)'s first three cumulants.

    For PG(b, c), the shift and the shape are b times these.
    """
    c = abs(c)
    if c < 0.05:
        mean, variance, third = 1 / 4 - c * c / 48, 1 / 24 - c * c / 120, 1 / 60 - c * c / 198
    else:
        tanh, half = 2 / (1 + exp(-c)) - 1, 0.5 / c
        flat = 1 - tanh * tanh
        mean, variance = tanh * half, (4 * tanh - 2 * c * flat) * half**3
        third = (12 * variance - flat * mean * 2) * half**2
    scale = third / (2 * variance)
    mass = variance / scale
    return mean - mass, scale, mass / scale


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
    weights, sums, offsets = cells.weights, cells.sums, cells.offsets
    shifts, scales, omegas = np.empty(len(weights)), np.empty(len(weights)), weights.copy()
    for i in range(len(weights) if binary else 0):
        eta = offsets[i]
        for a in range(starts[i], starts[i + 1]):
            eta += values[a] * latent[columns[a]]
        omegas[i] = eta
    for i in range(len(weights) if binary else 0):
        shifts[i], scales[i], omegas[i] = polya_gamma(omegas[i])
    for i in range(len(weights) if binary else 0):
        omegas[i] = weights[i] * shifts[i] + scales[i] * rng.standard_gamma(weights[i] * omegas[i])
    for i in range(len(weights)):
        omega = omegas[i]
        pull = sums[i] - weights[i] / 2 - omega * offsets[i] if binary else sums[i]
        for a in range(starts[i], starts[i + 1]):
            row, scaled = np.uint64(base[columns[a]]), omega * values[a]
            target[columns[a]] += values[a] * pull
            for b in range(starts[i], a + np.uint64(1)):
                data[row + columns[b]] += scaled * values[b]


@numeric
def inner(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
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
            overlap = inner(lower, row + k, lower, base[j] + k, j - k)
            lower[row + j] = (lower[row + j] - overlap) / lower[base[j] + j]
        pivot = lower[row + i] - inner(lower, row + start, lower, row + start, i - start)
        if not 1e-13 * lower[row + i] < pivot < inf:
            return -inf
        lower[row + i] = root = sqrt(pivot)
        solved = inner(lower, row + start, white, start, i - start)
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
) -> tuple[Integers, Factor, bool]:
    """For each row of `out`: new Ω if `refresh`, a share of the proposals, and a new latent.

    The proposals are judged with the latent integrated out. After a new Ω, the latent is
    over-relaxed (Adler 1981), which undoes the drag of Ω. Returns each sweep's winner, the last
    one's factor, and whether that exists.
    """
    entries, scales, scores, hurdles = proposals
    tries, winners, holder = (len(scores) - 1) // len(out), np.empty(len(out), np.intp), 0
    lower, white = np.empty_like(data), np.empty_like(target)
    other, other_white = np.empty_like(data), np.empty_like(target)
    first, base, noise, best = shape.first, shape.base, np.empty_like(target), -inf
    for s in range(len(out)):
        if refresh:
            assemble(cells, shape.base, True, latent, data, target, rng)
        best = scores[holder]
        best += collapse(shape, data, target, entries[holder], scales[holder], lower, white)
        for i in range(len(latent)):
            noise[i] = -white[i]
        for i in range(len(latent) if refresh else 0):
            for j in range(first[i], i + 1):
                noise[j] += lower[base[i] + j] * latent[i]
        memory = _OVERSHOOT if refresh and best > -inf else 0.0
        for i in range(len(latent)):
            noise[i] = (memory * noise[i] if memory else 0.0) + sqrt(
                1 - memory**2
            ) * rng.standard_normal()
        for t in range(1 + s * tries, 1 + (s + 1) * tries):
            score = collapse(shape, data, target, entries[t], scales[t], other, other_white)
            if score + scores[t] - hurdles[t] > best:
                best, holder = score + scores[t], t
                lower, white, other, other_white = other, other_white, lower, white
        for i in range(len(white) - 1 if best > -inf else -1, -1, -1):
            latent[i] = value = (white[i] + noise[i]) / lower[base[i] + i]
            for j in range(first[i], i):
                noise[j] -= lower[base[i] + j] * value
        winners[s] = holder
        for i in range(len(latent)):
            out[s, i] = latent[i]
    return winners, Factor(lower, white, scales[holder]), best > -inf


@numeric
def condense(
    shape: Envelope,
    data: Floats,
    target: Floats,
    factor: Factor,
    tail: Envelope,
    tail_data: Floats,
    tail_target: Floats,
) -> None:
    """The Schur complement of the last rows, without their prior."""
    first, base, (lower, white, scale) = shape.first, shape.base, factor
    start = len(first) - len(tail.first)
    for i in range(start, len(first)):
        for j in range(max(first[i], start), i + 1):
            k = min(max(first[i], first[j]), start)
            overlap = inner(lower, base[i] + k, lower, base[j] + k, start - k)
            tail_data[tail.base[i - start] + j - start] = data[base[i] + j] - overlap / scale
        k = min(first[i], start)
        tail_target[i - start] = target[i] - inner(lower, base[i] + k, white, k, start - k) / scale


@numeric
def follow(shape: Envelope, lower: Floats, tail: Floats, latent: Floats) -> None:
    """Sets the last coordinates, and keeps the others' distance from their conditional mean."""
    start, pushes = len(latent) - len(tail), np.zeros(len(latent))
    for i in range(len(latent) - 1, -1, -1):
        step = tail[i - start] - latent[i] if i >= start else pushes[i] / lower[shape.base[i] + i]
        latent[i] += step
        for j in range(shape.first[i], i):
            pushes[j] -= lower[shape.base[i] + j] * step
