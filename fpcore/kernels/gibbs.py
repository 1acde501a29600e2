"""Gibbs sweeps of a latent Gaussian model, compiled by Numba.

The linear predictor is η = Zx + offsets, and the latent vector x has a normal prior with the
precision Q and the mean μ. Given the diagonal weights Ω, x is normal with the precision
scale × Z'ΩZ + Q. For a normal response Ω holds the data's weights. For a binary response it holds
Pólya-Gamma variables, which are drawn in turn (Polson, Scott and Windle 2013).

These arguments mean the same in every function:

- `latent` (size,) is x.
- `omegas` (rows,) is the diagonal of Ω.
- `data` is the data's part of the precision, Z'ΩZ, in a flat array.
- `target` (size,) is the data's part of the right-hand side of the normal equations.
- `pattern` says how `data` and the Cholesky factor are stored.

Numba is slow to load, so import this module only where it is first needed.
"""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.kernels import bordered
from fpcore.kernels.bordered import Pattern
from fpcore.kernels.jit import numeric

# This is the correlation between successive standardised latent vectors under over-relaxation.
_OVERRELAXATION = -0.7


class Cells(NamedTuple):
    """The model matrix Z in compressed sparse rows, and the data of each row.

    A row stands for a cell: all the units that have the same covariates.
    """

    starts: Integers  # (rows + 1,): where each row begins in `columns` and `values`
    columns: Integers  # ascending within each row
    values: Floats
    pairs: Integers  # where `data` holds each pair of a row's columns in the head, row after row
    weights: Floats  # (rows,): Σw over the cell's units
    sums: Floats  # (rows,): Σwy
    offsets: Floats  # (rows,): the known part of the linear predictor


class NormalPrior(NamedTuple):
    """The place of the latent vector's prior in the normal equations."""

    positions: Integers  # where each entry of the prior precision Q is stored
    pull: Floats  # Qμ, the prior's part of the right-hand side


class Factor(NamedTuple):
    """The factored normal equations of the latent vector, whose precision is LL'."""

    lower: Floats  # L, stored as `data` is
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
def _draw_omegas(cells: Cells, latent: Floats, omegas: Floats, rng: np.random.Generator) -> None:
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

    for i in range(count):
        omegas[i] = weights[i] * shifts[i] + scales[i] * rng.standard_gamma(weights[i] * shapes[i])


@numeric
def assemble(
    cells: Cells,
    pattern: Pattern,
    binary: bool,
    latent: Floats,
    omegas: Floats,
    data: Floats,
    target: Floats,
    rng: np.random.Generator,
) -> None:
    """Set `data` to Z'ΩZ, and `target` to the data's part of the right-hand side.

    For a normal response that part is Z'(Σwy). For a binary response, Ω is first drawn given the
    latent vector, and the part is Z'(κ − Ω offsets) with κ = Σwy − Σw / 2.
    """
    data[:] = 0
    target[:] = 0
    starts = cells.starts
    columns = cells.columns
    values = cells.values
    weights = cells.weights
    sums = cells.sums
    offsets = cells.offsets
    if binary:
        _draw_omegas(cells, latent, omegas, rng)
    links = bordered.border(pattern, data)
    head = np.uint32(len(pattern.starts) - 1)
    one = np.uint64(1)
    pair = np.uint64(0)
    for i in range(len(weights)):
        omega = omegas[i]
        working_sum = sums[i] - weights[i] / 2 - omega * offsets[i] if binary else sums[i]
        stop = starts[i + 1]
        first_in_tail = starts[i]
        while first_in_tail < stop and columns[first_in_tail] < head:
            first_in_tail += one

        for a in range(starts[i], stop):
            column = columns[a]
            weighted_value = omega * values[a]
            target[column] += values[a] * working_sum
            if a < first_in_tail:
                for b in range(starts[i], a + one):
                    data[cells.pairs[pair]] += weighted_value * values[b]
                    pair += one
            for b in range(first_in_tail, stop if a < first_in_tail else a + one):
                links[column, np.uint32(columns[b] - head)] += weighted_value * values[b]


@numeric
def collapse(
    pattern: Pattern,
    prior: NormalPrior,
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
    for k in range(len(data)):
        lower[k] = scale * data[k]
    for k in range(len(entries)):
        lower[prior.positions[k]] += entries[k]
    for i in range(len(target)):
        white[i] = scale * target[i] + prior.pull[i]
    logdet = bordered.factor(pattern, lower, white)
    if logdet == inf:
        return -inf
    return bordered.inner(white, 0, white, 0, len(white)) / 2 - logdet


@numeric
def _overrelax(
    pattern: Pattern,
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
    bordered.multiply_upper(pattern, lower, latent, noise)
    innovation_sd = sqrt(1 - _OVERRELAXATION**2)
    for i in range(len(latent)):
        noise[i] = _OVERRELAXATION * (noise[i] - white[i]) + innovation_sd * rng.standard_normal()


@numeric
def sweep(
    cells: Cells,
    pattern: Pattern,
    prior: NormalPrior,
    proposals: Proposals,
    refresh: bool,
    latent: Floats,
    omegas: Floats,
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
            assemble(cells, pattern, True, latent, omegas, data, target, rng)
        current_score = scores[current]
        current_score += collapse(
            pattern, prior, data, target, entries[current], scales[current], lower, white
        )
        if refresh and current_score > -inf:
            _overrelax(pattern, lower, white, latent, noise, rng)
        else:
            for i in range(len(latent)):
                noise[i] = rng.standard_normal()

        first_trial = 1 + step * tries_per_sweep
        for trial in range(first_trial, first_trial + tries_per_sweep):
            log_integral = collapse(
                pattern,
                prior,
                data,
                target,
                entries[trial],
                scales[trial],
                trial_lower,
                trial_white,
            )
            if log_integral + scores[trial] - hurdles[trial] > current_score:
                current = trial
                current_score = log_integral + scores[trial]
                lower, trial_lower = trial_lower, lower
                white, trial_white = trial_white, white

        if current_score > -inf:
            for i in range(len(latent)):
                latent[i] = white[i] + noise[i]
            bordered.solve_upper(pattern, lower, latent)
        chosen[step] = current
        for i in range(len(latent)):
            out[step, i] = latent[i]
    return chosen, Factor(lower, white, scales[current]), current_score > -inf


@numeric
def condense(
    pattern: Pattern, data: Floats, target: Floats, factor: Factor
) -> tuple[Floats, Floats]:
    """Return `data` and `target` for the tail alone, with the head integrated out.

    They are the Schur complement and its right-hand side. Both leave out the tail's own prior, and
    are divided by the factor's scale.
    """
    head = len(pattern.starts) - 1
    explained, explained_side = bordered.explained_by_head(pattern, factor.lower, factor.white)
    complement = bordered.border(pattern, data)[head:] - explained / factor.scale
    return complement.ravel(), target[head:] - explained_side / factor.scale
