"""The maximum of a pseudo-likelihood, and normal draws about it for predictions.

The likelihood is equation 11 of Parker, Janicki and Holan (2019). It is maximised in standard
units: the covariates, and a normal response's residuals, have a variance of 1. Its parameters θ are
β, then the sd of any area effects, and then the log of any unit variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from fpcore._types import Floats
from fpcore.errors import InputError, warn
from fpcore.mcmc.chains import Run
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fits import MaximumFit
from fpcore.smallarea.mixed_model import MixedModel, hyperparameter_names, require_memory_for_draws
from fpcore.smallarea.mixed_model_draws import MixedModelDraws, antithetic_normals, symmetric_root
from fpcore.smallarea.model import SmallAreaModel
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Ignorable
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.terms import Term, area_terms
from fpcore.solvers.latent.maximum import MarginalPseudoLikelihood, Maximum
from fpcore.solvers.latent.model import LatentModel
from fpcore.solvers.linear.trend import Trend

_BOUNDARY = 1e-5  # an sd of the area effects that counts as 0


class _Solution(NamedTuple):
    """The estimates and the draws about them, in standard units."""

    maximum: Maximum
    covariance: Floats  # of β
    variances: dict[str, float]  # the estimates, by name
    latent: Floats  # draws of β and the area effects, of shape (draws, size)
    variance_draws: dict[str, Floats]  # each of shape (draws,)


class _Effects(NamedTuple):
    """How the area effects are drawn, in standard units.

    A draw is `means` + `sds` × a standard normal + `slopes` × the error of β, which has the
    `covariance`. `area_sds` holds each draw's sd of the effects, for unsampled areas.
    """

    means: Floats
    sds: Floats
    slopes: Floats
    covariance: Floats
    area_sds: Floats


def maximum_fit(
    model: SmallAreaModel[Any], sample: AreaSample, weights: Floats, area_weights: Floats, run: Run
) -> MaximumFit:
    """Maximise the pseudo-likelihood with those weights of the units and of the areas."""
    terms = area_terms(sample)
    if terms and len(area_weights) < 2:
        raise InputError("Sandwich errors need two areas or more. For none, give area=None.")
    matrix = ModelMatrix(sample)
    trend, latent_model = _standardised(matrix, terms, weights)
    require_memory_for_draws(run, latent_model.edges[-1])
    names = hyperparameter_names(terms, sample.response_model)
    if trend.exact:
        solution = _exact_solution(latent_model, names, run)
    else:
        solution = _solve(latent_model, area_weights, names, run)

    scale = trend.spread
    drawn = MixedModelDraws(
        trend=trend,
        names=matrix.names,
        terms=terms,
        response_model=sample.response_model,
        latent=np.multiply(solution.latent, scale, out=solution.latent)[np.newaxis],
        hyperparameters={
            name: scale**2 * solution.variance_draws[name][np.newaxis] for name in names
        },
        seed=run.seed,
        offset=matrix.offset,
    )
    beta = solution.maximum.parameters[: len(matrix.names)]
    log_jacobian = log(scale) * float(area_weights[sample.codes] @ weights)
    return MaximumFit(
        model=model,
        _title="maximum pseudo-likelihood",
        _notes=[],
        _matrix=matrix,
        _drawn=drawn,
        _rule=Ignorable(),
        _run=run,
        _coefficients=trend.coefficients + scale * trend.basis @ beta,
        _covariance=scale**2 * trend.basis @ solution.covariance @ trend.basis.T,
        _variances={name: scale**2 * solution.variances[name] for name in names},
        log_likelihood=solution.maximum.log_likelihood - log_jacobian,
        _converged=solution.maximum.converged,
        _likelihood_weights=weights,
    )


def _standardised(
    matrix: ModelMatrix, terms: Sequence[Term], weights: Floats
) -> tuple[Trend, LatentModel]:
    """Return the trend that defines the standard units, and the model in those units."""
    response_model = matrix.sample.response_model
    x = matrix.observed
    y = matrix.sample.data.response
    offsets = matrix.observed_offset
    latent_model = MixedModel.of(
        y, x, matrix.names, terms, response_model=response_model, weights=weights, offsets=offsets
    ).latent_model
    if response_model.is_normal:
        y = y - offsets
    trend = Trend.of(x, y, matrix.names).oriented()
    trend = replace(trend, basis=sqrt(len(y)) * trend.basis)
    if not response_model.is_normal:  # The response itself must stay as it is.
        trend = Trend(np.zeros(x.shape[1]), trend.basis, 1.0, False)
    columns = trend.columns(x, y)
    return trend, replace(latent_model, design=columns[:, :-1], response=columns[:, -1])


def _exact_solution(latent_model: LatentModel, names: list[str], run: Run) -> _Solution:
    """Return the solution where the trend fits every observation, and no variance is left."""
    count = run.chains * run.draws
    p = latent_model.design.shape[1]
    return _Solution(
        maximum=Maximum(np.zeros(p), np.zeros((p, p)), np.inf, True),
        covariance=np.zeros((p, p)),
        variances=dict.fromkeys(names, 0.0),
        latent=np.zeros((count, latent_model.edges[-1])),
        variance_draws={name: np.zeros(count) for name in names},
    )


def _solve(
    latent_model: LatentModel, area_weights: Floats, names: list[str], run: Run
) -> _Solution:
    """Find the maximum, and draw β and the area effects about it. `names` are the variances'."""
    count = run.chains * run.draws
    p = latent_model.design.shape[1]
    likelihood = MarginalPseudoLikelihood(latent_model, area_weights)
    maximum = likelihood.maximise()
    theta = maximum.parameters
    covariance = maximum.covariance[:p, :p]
    normals = antithetic_normals((count, latent_model.edges[-1]), run.generator())
    latent = np.empty(normals.shape)
    variances = {}
    variance_draws = {}

    if "area_variance" in names:
        effects = _area_effects(likelihood, theta, covariance, run)
        beta_errors = normals[:, :p] @ symmetric_root(effects.covariance).T
        given_beta = effects.means + effects.sds * normals[:, p:]
        latent[:, p:] = given_beta + beta_errors @ effects.slopes.T
        variance_draws["area_variance"] = effects.area_sds**2
        if abs(theta[p]) > _BOUNDARY:
            variances["area_variance"] = float(theta[p]) ** 2
        else:
            variances["area_variance"] = 0.0
            covariance = effects.covariance
            warn(
                "The area variance is estimated as 0, on the boundary, so the predictions have "
                "no area effects. The errors allow for those that the sample cannot rule out, "
                "but may still be too small. To average over the variance, use method='bayes'."
            )
    else:
        beta_errors = normals[:, :p] @ symmetric_root(covariance).T
    latent[:, :p] = theta[:p] + beta_errors

    if "unit_variance" in names:
        variances["unit_variance"] = float(np.exp(theta[-1]))
        variance_draws["unit_variance"] = np.full(count, variances["unit_variance"])
    return _Solution(maximum, covariance, variances, latent, variance_draws)


def _area_effects(
    likelihood: MarginalPseudoLikelihood, theta: Floats, covariance: Floats, run: Run
) -> _Effects:
    """Return the area effects at the maximum, with errors that allow for their estimated sd.

    The errors are root mean squares over all the sds that the likelihood allows. So they stay
    right where the estimate of that sd is 0. The first release held the sd at its estimate.
    """
    count = run.chains * run.draws
    estimates, sds, slopes = likelihood.effects(theta)
    if is_first_release(run):
        area_sd = abs(theta[len(covariance)])
        area_sds = np.full(count, area_sd if area_sd > _BOUNDARY else 0.0)
        return _Effects(estimates, sds, slopes, covariance, area_sds)

    mean_squares = np.zeros(estimates.shape)
    mean_slopes = np.zeros(slopes.shape)
    grid, probabilities = likelihood.plausible_sds(theta)
    for area_sd, probability in zip(grid, probabilities, strict=True):
        means, sds, slopes = likelihood.effects(likelihood.with_sd(theta, area_sd))
        mean_squares += probability * (sds**2 + (means - estimates) ** 2)
        mean_slopes += probability * slopes
    covariance = likelihood.at_least_modelled(covariance, theta, sqrt(probabilities @ grid**2))
    # Evenly spaced quantiles, shuffled, stand for the sd's distribution better than random draws.
    midpoints = (np.arange(count) + 0.5) / count
    quantiles = grid[np.searchsorted(np.cumsum(probabilities), midpoints)]
    area_sds = np.random.default_rng([run.seed, 4]).permutation(quantiles)
    return _Effects(estimates, np.sqrt(mean_squares), mean_slopes, covariance, area_sds)
