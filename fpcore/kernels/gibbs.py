"""Gibbs sweeps of a latent Gaussian model, compiled by Numba.

The linear predictor is η = Zx + offsets, and the latent vector x has a normal prior with the
precision Q and the mean μ. Given the diagonal weights Ω, x is normal with the precision
scale × Z'ΩZ + Q. For a normal response Ω holds the data's weights. For a binary response it holds
Pólya-Gamma variables, which are drawn in turn (Polson, Scott and Windle 2013).

These arguments mean the same in every function:

- `latent` (size,) is x.
- `data` is the data's part of the precision, Z'ΩZ, stored as an envelope.
- `target` (size,) is the data's part of the right-hand side of the normal equations.
- `shape` is the `Envelope`, which says how `data` and its Cholesky factor are stored.

Numba is slow to load, so import this module only where it is first needed.
"""

from math import exp, inf, log, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels.jit import numeric

# This is the correlation between successive standardised latent vectors under over-relaxation.
_OVERRELAXATION = -0.7
# A pivot below this share of its diagonal entry is rounding error, and the matrix is singular.
_SINGULAR = 1e-13


class Cells(NamedTuple):
    """The model matrix Z in compressed sparse rows, and the data of each row.

    A row stands for a cell: all the units that have the same covariates.
    """

    starts: Integers  # (rows + 1,): where each row begins in `columns` and `values`
    columns: Integers  # ascending within each row
    values: Floats
    weights: Floats  # (rows,): Σw over the cell's units
    sums: Floats  # (rows,): Σwy
    offsets: Floats  # (rows,): the known part of the linear predictor


class Envelope(NamedTuple):
    """The storage of a sparse symmetric matrix, and the place of the prior in it.

    Row i stores the columns from first[i] to i, and entry (i, j) is at base[i] + j of a flat array.
    The Cholesky factor has no entry outside this envelope, so it is stored in the same way.
    """

    first: Integers
    base: Integers
    positions: Integers  # where each entry of the prior precision Q is stored
    pull: Floats  # Qμ, the prior's part of the right-hand side


class Factor(NamedTuple):
    """The factored normal equations of the latent vector, whose precision is LL'."""

    lower: Floats  # L, stored as an envelope
    white: Floats  # L⁻¹ times the right-hand side
    scale: float  # what multiplies the data's precision


class Proposals(NamedTuple):
    """Values of the hyperparameters for independence Metropolis steps, one to a row.

    Row 0 holds the present value.
    """

    entries: Floats  # (rows, entries): the entries of the prior precision Q
    scales: Floats  # what multiplies the data's precision
    scores: Floats  # the log posterior's terms that need no factoring, less log proposal density
    hurdles: Floats  # what the gain in score must exceed for the proposal to be accepted


@numeric
def polya_gamma(c: float) -> tuple[float, float, float]:
    """Return the shift, scale and shape of a shifted gamma distribution that mimics PG(1, c).

    It has the first three cumulants of that Pólya-Gamma distribution (Polson, Scott and Windle
    2013). For PG(b, c), the shift and the shape are b times these.
    """
    c = abs(c)
    if c < 0.05:
        # The closed forms lose their digits near zero, so their Taylor series take over.
        mean = 1 / 4 - c * c / 48
        variance = 1 / 24 - c * c / 120
        third_cumulant = 1 / 60 - c * c / 198
    else:
        tanh = 2 / (1 + exp(-c)) - 1  # tanh(c / 2)
        half_inverse = 0.5 / c
        sech_squared = 1 - tanh * tanh
        mean = tanh * half_inverse
        variance = (4 * tanh - 2 * c * sech_squared) * half_inverse**3
        third_cumulant = (12 * variance - sech_squared * mean * 2) * half_inverse**2
    scale = third_cumulant / (2 * variance)
    gamma_mean = variance / scale
    return mean - gamma_mean, scale, gamma_mean / scale


@numeric
def _draw_omegas(cells: Cells, latent: Floats, rng: np.random.Generator) -> Floats:
    """Draw each cell's weight ω from PG(Σw, η), by the approximation of `polya_gamma`.

    Each step has a loop of its own, so that the processor can overlap the work on several cells.
    """
    starts = cells.starts
    columns = cells.columns
    values = cells.values
    weights = cells.weights
    count = len(weights)

    etas = np.empty(count)
    for i in range(count):
        eta = cells.offsets[i]
        for a in range(starts[i], starts[i + 1]):
            eta += values[a] * latent[columns[a]]
        etas[i] = eta

    shifts = np.empty(count)
    scales = np.empty(count)
    shapes = np.empty(count)
    for i in range(count):
        shifts[i], scales[i], shapes[i] = polya_gamma(etas[i])

    omegas = np.empty(count)
    for i in range(count):
        omegas[i] = weights[i] * shifts[i] + scales[i] * rng.standard_gamma(weights[i] * shapes[i])
    return omegas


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
    """Set `data` to Z'ΩZ, and `target` to the data's part of the right-hand side.

    For a normal response that part is Z'(Σwy). For a binary response, Ω is first drawn given the
    latent vector, and the part is Z'(κ − Ω offsets) with κ = Σwy − Σw / 2. `base` is the
    envelope's.
    """
    data[:] = 0
    target[:] = 0
    starts = cells.starts
    columns = cells.columns
    values = cells.values
    weights = cells.weights
    sums = cells.sums
    offsets = cells.offsets
    omegas = _draw_omegas(cells, latent, rng) if binary else weights
    for i in range(len(weights)):
        omega = omegas[i]
        working_sum = sums[i] - weights[i] / 2 - omega * offsets[i] if binary else sums[i]
        for a in range(starts[i], starts[i + 1]):
            row_base = np.uint64(base[columns[a]])
            weighted_value = omega * values[a]
            target[columns[a]] += values[a] * working_sum
            for b in range(starts[i], a + np.uint64(1)):
                data[row_base + columns[b]] += weighted_value * values[b]


@numeric
def inner(a: Floats, i: int, b: Floats, j: int, count: int) -> float:
    """Return the inner product of a[i : i + count] and b[j : j + count]."""
    # Unsigned positions spare Numba its check for negative indices, so the loop is vectorised.
    a_start = np.uint64(i)
    b_start = np.uint64(j)
    total = 0.0
    for k in range(np.uint64(count)):
        total += a[a_start + k] * b[b_start + k]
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
    """Integrate out the latent vector, and return the log of the integral without its constant.

    The precision is scale × Z'ΩZ + Q = LL', where Q has the given `entries`, and the right-hand
    side is r = scale × target + Qμ. This sets `lower` to L and `white` to L⁻¹r, and returns
    |L⁻¹r|² / 2 − log |L|. It returns −∞ if the precision is singular.
    """
    first = shape.first
    base = shape.base
    for k in range(len(data)):
        lower[k] = scale * data[k]
    for k in range(len(entries)):
        lower[shape.positions[k]] += entries[k]

    log_integral = 0.0
    for i in range(len(first)):
        row = base[i]
        start = first[i]
        for j in range(start, i):
            k = max(start, first[j])
            overlap = inner(lower, row + k, lower, base[j] + k, j - k)
            lower[row + j] = (lower[row + j] - overlap) / lower[base[j] + j]
        pivot = lower[row + i] - inner(lower, row + start, lower, row + start, i - start)
        if not _SINGULAR * lower[row + i] < pivot < inf:
            return -inf
        diagonal = sqrt(pivot)
        lower[row + i] = diagonal
        solved = inner(lower, row + start, white, start, i - start)
        white[i] = (scale * target[i] + shape.pull[i] - solved) / diagonal
        log_integral += white[i] ** 2 / 2 - log(diagonal)
    return log_integral


@numeric
def _overrelax(
    shape: Envelope,
    lower: Floats,
    white: Floats,
    latent: Floats,
    noise: Floats,
    rng: np.random.Generator,
) -> None:
    """Set `noise` to standard normals that are negatively correlated with the present latent.

    The standardised latent vector is L'x − white. It is moved by an autoregressive step, which
    leaves the standard normal distribution unchanged (Adler 1981).
    """
    for i in range(len(latent)):
        noise[i] = -white[i]
    for i in range(len(latent)):
        for j in range(shape.first[i], i + 1):
            noise[j] += lower[shape.base[i] + j] * latent[i]
    innovation_sd = sqrt(1 - _OVERRELAXATION**2)
    for i in range(len(latent)):
        noise[i] = _OVERRELAXATION * noise[i] + innovation_sd * rng.standard_normal()


@numeric
def _set_latent(
    shape: Envelope, lower: Floats, white: Floats, noise: Floats, latent: Floats
) -> None:
    """Solve L'x = white + noise for the latent vector x. This overwrites `noise`."""
    for i in range(len(latent) - 1, -1, -1):
        row = shape.base[i]
        value = (white[i] + noise[i]) / lower[row + i]
        latent[i] = value
        for j in range(shape.first[i], i):
            noise[j] -= lower[row + j] * value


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
    """Run one Gibbs sweep for each row of `out` (sweeps, size), and store its latent vector there.

    A sweep draws new Pólya-Gamma weights Ω if `refresh` is set. It then tries its share of the
    proposals, with the latent vector integrated out, and lastly draws a new latent vector. After a
    new Ω that draw is over-relaxed, which offsets the autocorrelation that Ω brings.

    Returns the row of `proposals` that each sweep ends on, the last sweep's factor, and whether
    that factor is valid, which it is not if the precision was singular.
    """
    entries, scales, scores, hurdles = proposals
    tries_per_sweep = (len(scores) - 1) // len(out)
    chosen = np.empty(len(out), np.intp)
    current = 0
    current_score = -inf
    lower = np.empty_like(data)
    white = np.empty_like(target)
    trial_lower = np.empty_like(data)
    trial_white = np.empty_like(target)
    noise = np.empty_like(target)
    for step in range(len(out)):
        if refresh:
            assemble(cells, shape.base, True, latent, data, target, rng)
        current_score = scores[current]
        current_score += collapse(
            shape, data, target, entries[current], scales[current], lower, white
        )
        if refresh and current_score > -inf:
            _overrelax(shape, lower, white, latent, noise, rng)
        else:
            for i in range(len(latent)):
                noise[i] = rng.standard_normal()

        first_trial = 1 + step * tries_per_sweep
        for trial in range(first_trial, first_trial + tries_per_sweep):
            log_integral = collapse(
                shape, data, target, entries[trial], scales[trial], trial_lower, trial_white
            )
            if log_integral + scores[trial] - hurdles[trial] > current_score:
                current = trial
                current_score = log_integral + scores[trial]
                lower, trial_lower = trial_lower, lower
                white, trial_white = trial_white, white

        if current_score > -inf:
            _set_latent(shape, lower, white, noise, latent)
        chosen[step] = current
        for i in range(len(latent)):
            out[step, i] = latent[i]
    return chosen, Factor(lower, white, scales[current]), current_score > -inf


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
    """Set the equations of the last coordinates, the tail, with all others integrated out.

    `tail_data` receives the Schur complement, stored as `tail` says, and `tail_target` its
    right-hand side. Both leave out the tail's own prior, and are divided by the factor's scale.
    """
    first = shape.first
    base = shape.base
    lower, white, scale = factor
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
    """Set the last coordinates of `latent` to `tail`, and move the others along with them.

    Each of the others moves by as much as its mean given the tail does, which back substitution
    with the Cholesky factor `lower` finds.
    """
    start = len(latent) - len(tail)
    right_side = np.zeros(len(latent))
    for i in range(len(latent) - 1, -1, -1):
        row = shape.base[i]
        change = tail[i - start] - latent[i] if i >= start else right_side[i] / lower[row + i]
        latent[i] += change
        for j in range(shape.first[i], i):
            right_side[j] -= lower[row + j] * change
