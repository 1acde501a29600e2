"""From the maximum of a pseudo-likelihood to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.mcmc.chains import Run
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fit import MaximumFit
from fpcore.smallarea.mixed_model import MixedModel, MixedModelDraws, require_draws_fit
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Ignorable
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.terms import Term, Values
from fpcore.solvers.latent.maximum import MarginalPseudoLikelihood, Maximum
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.linear.trend import Trend

_BOUNDARY = 1e-5  # an sd of the area effects that counts as 0


class _Effects(NamedTuple):
    """How the area effects are drawn, in units of the trend's spread.

    A draw is `means` + `sds` × a standard normal + `slopes` × the error of β, which has the
    `covariance`. `area_sds` holds each draw's sd of the effects, for unsampled areas.
    """

    means: Floats
    sds: Floats
    slopes: Floats
    covariance: Floats
    area_sds: Floats


def maximise(
    model: object,
    sample: AreaSample,
    terms: Sequence[Term],
    weights: Floats,
    outer: Floats,
    run: Run,
) -> MaximumFit:
    """Return the fit, given the weights of units and the `outer` weights of areas.

    Its predictions use normal draws about the maximum.
    """
    if terms and len(outer) < 2:
        raise InputError("Sandwich errors need two areas or more. For none, give area=None.")
    design = ModelMatrix(sample)
    trend, arrays = _standardised(design, terms, weights)
    require_draws_fit(run, arrays.edges[-1])
    p = len(design.names)
    unit = trend.spread
    latent = np.zeros((run.chains * run.draws, arrays.edges[-1]))
    names = ["area_variance"] * len(terms) + ["unit_variance"] * (not sample.binary)
    variances = dict.fromkeys(names, 0.0)
    values: Values = {name: np.zeros((1, len(latent))) for name in names}
    maximum = Maximum(np.zeros(p), np.zeros((p, p)), np.inf, True)
    covariance = maximum.covariance

    if not trend.exact:
        likelihood = MarginalPseudoLikelihood(arrays, outer)
        maximum = likelihood.maximise()
        theta = maximum.parameters
        covariance = maximum.covariance[:p, :p]
        normals = paired_normals(latent.shape, run.generator())
        errors = normals[:, :p] @ root_of(covariance).T
        if terms:
            effects = _effects(likelihood, theta, covariance, run)
            errors = normals[:, :p] @ root_of(effects.covariance).T
            draws = effects.means + effects.sds * normals[:, p:] + errors @ effects.slopes.T
            latent[:, p:] = unit * draws
            values["area_variance"][:] = (unit * effects.area_sds) ** 2
            if abs(theta[p]) > _BOUNDARY:
                variances["area_variance"] = float(unit * theta[p]) ** 2
            else:
                covariance = effects.covariance
                warn(
                    "The area variance is estimated as 0, on the boundary, so the predictions have "
                    "no area effects. The errors allow for those that the sample cannot rule out, "
                    "but may still be too small. To average over the variance, use method='bayes'."
                )
        latent[:, :p] = unit * (theta[:p] + errors)
        if not sample.binary:
            variances["unit_variance"] = unit**2 * float(np.exp(theta[-1]))
            values["unit_variance"][:] = variances["unit_variance"]

    drawn = MixedModelDraws(
        trend, design.names, terms, latent[np.newaxis], values, run.seed, offset=design.offset
    )
    return MaximumFit(
        model=model,
        _title="maximum pseudo-likelihood",
        _notes=[],
        _design=design,
        _drawn=drawn,
        _rule=Ignorable(not sample.binary),
        _transform=None,
        _run=run,
        _coefficients=trend.coefficients + unit * trend.basis @ maximum.parameters[:p],
        _covariance=unit**2 * trend.basis @ covariance @ trend.basis.T,
        _variances=variances,
        log_likelihood=maximum.log_likelihood - log(unit) * float(outer[sample.codes] @ weights),
        _converged=maximum.converged,
    )


def _standardised(
    design: ModelMatrix, terms: Sequence[Term], weights: Floats
) -> tuple[Trend, LatentModel]:
    """Return the trend, and the model with covariates and a normal response of variance 1."""
    binary = design.sample.binary
    x = design.observed
    y = design.sample.data.response
    offsets = design.observed_offset
    arrays = MixedModel.of(
        y, x, design.names, terms, binary=binary, weights=weights, offsets=offsets
    ).model
    if not binary:
        y = y - offsets
    trend = Trend.of(x, y, design.names).oriented()
    trend = replace(trend, basis=sqrt(len(y)) * trend.basis)
    if binary:
        trend = Trend(np.zeros(x.shape[1]), trend.basis, 1.0, False)
    columns = trend.columns(x, y)
    return trend, replace(arrays, design=columns[:, :-1], response=columns[:, -1])


def _effects(
    likelihood: MarginalPseudoLikelihood, theta: Floats, covariance: Floats, run: Run
) -> _Effects:
    """Return the area effects at the maximum, with errors that allow for their estimated sd.

    The errors are root mean squares over all the sds that the likelihood allows. So they stay
    right where the estimate of that sd is 0.
    """
    count = run.chains * run.draws
    centres, sds, slopes = likelihood.effects(theta)
    if is_first_release(run):  # which held the sd at its estimate
        estimate = abs(theta[len(covariance)])
        area_sds = np.full(count, estimate if estimate > _BOUNDARY else 0.0)
        return _Effects(centres, sds, slopes, covariance, area_sds)
    squares = np.zeros(centres.shape)
    mean_slopes = np.zeros(slopes.shape)
    grid, shares = likelihood.plausible_sds(theta)
    for sd, share in zip(grid, shares, strict=True):
        means, sds, slopes = likelihood.effects(likelihood.with_sd(theta, sd))
        squares += share * (sds**2 + (means - centres) ** 2)
        mean_slopes += share * slopes
    covariance = likelihood.at_least_modelled(covariance, theta, sqrt(shares @ grid**2))
    quantiles = grid[np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count)]
    area_sds = np.random.default_rng([run.seed, 4]).permutation(quantiles)
    return _Effects(centres, np.sqrt(squares), mean_slopes, covariance, area_sds)


def paired_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Rows in opposite pairs, so that their mean is 0."""
    half = rng.standard_normal((shape[0] // 2, *shape[1:]))
    return rng.permutation(np.concatenate([half, -half, np.zeros((shape[0] % 2, *shape[1:]))]))


def root_of(covariance: Floats) -> Floats:
    values, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0)) @ axes.T)
