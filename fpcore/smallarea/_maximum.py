"""From the maximum of a pseudo-likelihood to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from math import log, sqrt

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.mcmc.chains import Run
from fpcore.smallarea._design import Design
from fpcore.smallarea._first_release import is_first_release
from fpcore.smallarea._fit import MaximumFit
from fpcore.smallarea._nonsample import Ignorable
from fpcore.smallarea._regression import Drawn, Regression, require_draws_fit
from fpcore.smallarea._sample import Sample
from fpcore.smallarea._terms import Term
from fpcore.solvers.latent.maximum import PseudoLikelihood
from fpcore.solvers.trend import Trend


def maximise(
    model: object, sample: Sample, terms: Sequence[Term], weights: Floats, outer: Floats, run: Run
) -> MaximumFit:
    """Return the fit. Its predictions use normal draws about the maximum."""
    design = Design(sample)
    binary = sample.binary
    offsets = design.observed_offset if binary else None
    y = sample.data.response if binary else sample.data.response - design.observed_offset
    x, names, (n, p) = design.observed, design.names, design.observed.shape
    if terms and len(outer) < 2:
        raise InputError("Sandwich errors need two areas or more. For none, give area=None.")
    trend = Trend.of(x, y, names).oriented()
    trend = replace(trend, basis=sqrt(n) * trend.basis)
    if binary:
        trend = Trend(np.zeros(p), trend.basis, 1.0, False)
    arrays = Regression.of(
        y, x, names, terms, binary=binary, weights=weights, offsets=offsets
    ).model
    columns, unit = trend.columns(x, y), trend.spread
    size, variances = (
        arrays.edges[-1],
        dict.fromkeys(["area_variance"] * len(terms) + ["unit_variance"] * (not binary), 0.0),
    )
    beta: Floats = np.zeros(p)
    covariance: Floats = np.zeros((p, p))
    value, converged = np.inf, True
    require_draws_fit(run, size)
    latent = np.zeros((run.chains * run.draws, size))
    area_variances = None
    if not trend.exact:
        likelihood = PseudoLikelihood(
            replace(arrays, design=columns[:, :-1], response=columns[:, -1]), outer
        )
        theta, covariance, value, converged = likelihood.maximise()
        beta, covariance = unit * theta[:p], unit**2 * covariance[:p, :p]
        value -= log(unit) * float(outer[sample.codes] @ weights)
        normals = paired_normals(latent.shape, run.generator())
        errors = normals[:, :p] @ root_of(covariance).T
        latent[:, :p] = beta + errors
        if terms:
            variances["area_variance"] = float(unit * theta[p]) ** 2 * bool(abs(theta[p]) > 1e-5)
            means, sds, slopes = likelihood.effects(theta)
            if not is_first_release(run):  # which held the area variance at its estimate
                sds, slopes, area_sds = _over_area_sds(likelihood, theta, len(latent), run)
                area_variances = (unit * area_sds[np.newaxis]) ** 2
            latent[:, p:] = unit * (means + sds * normals[:, p:]) + errors @ slopes.T
        if not binary:
            variances["unit_variance"] = unit**2 * float(np.exp(theta[-1]))
    values = {name: np.full((1, len(latent)), v) for name, v in variances.items()}
    if area_variances is not None:
        values["area_variance"] = area_variances
    drawn = Drawn(trend, names, terms, latent[np.newaxis], values, run.seed, offset=design.offset)
    estimates = trend.coefficients + trend.basis @ beta, trend.basis @ covariance @ trend.basis.T
    known = (
        "maximum pseudo-likelihood",
        list[str](),
        design,
        drawn,
        Ignorable(not binary),
        None,
        run,
    )
    return MaximumFit(model, *known, *estimates, variances, float(value), converged)


def _over_area_sds(
    likelihood: PseudoLikelihood, theta: Floats, count: int, run: Run
) -> tuple[Floats, Floats, Floats]:
    """Return the area effects' errors and slopes in β, and `count` draws of the effects' sd.

    The errors are root mean squares about the effects at the maximum, over all the sds that the
    likelihood allows. So they stay right where the estimate of that sd is 0.
    """
    centres, _, slopes = likelihood.effects(theta)
    squares = np.zeros(centres.shape)
    mean_slopes = np.zeros(slopes.shape)
    grid, shares = likelihood.plausible_sds(theta)
    for sd, share in zip(grid, shares, strict=True):
        means, sds, slopes = likelihood.effects(likelihood.with_sd(theta, sd))
        squares += share * (sds**2 + (means - centres) ** 2)
        mean_slopes += share * slopes
    quantiles = grid[np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)]
    rng = np.random.default_rng([run.seed, 4])
    return np.sqrt(squares), mean_slopes, rng.permutation(quantiles)


def paired_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Rows in opposite pairs, so that their mean is 0."""
    half = rng.standard_normal((shape[0] // 2, *shape[1:]))
    return rng.permutation(np.concatenate([half, -half, np.zeros((shape[0] % 2, *shape[1:]))]))


def root_of(covariance: Floats) -> Floats:
    values, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0)) @ axes.T)
