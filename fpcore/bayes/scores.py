"""How well a posterior predicts its own sample (Chan-Golston et al. 2020, section IV.III).

Given θ, all else is normal and is integrated out exactly. Let P be the precision of y, and σ² the
nugget. An observation less its prediction from the others is (Py)_i / P_ii, with the variance
1 / P_ii. Its noise, given all observations, is N(σ² (Py)_i, σ² − σ⁴ P_ii).
"""

import numpy as np
import pandas as pd
from scipy import special

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.mcmc.summaries import moments
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.posterior import Posterior, ThetaDraw

_HELD_ENTRIES = 2**22
# If an observation's P_ii is below this share of the median, the others say nothing about it.
_LEAST_PRECISION = 1e-9


def leave_one_out(posterior: Posterior) -> tuple[Floats, Floats]:
    """Return the leave-one-out errors and their sds given θ, of shape (draws, observations)."""
    return posterior.mixture(prediction_errors, _representatives(posterior))


def prediction_errors(factor: Factor) -> tuple[Floats, Floats]:
    """Return the leave-one-out errors and their variances under one θ."""
    projected, precisions = factor.projection()
    if precisions.min() <= _LEAST_PRECISION * np.median(precisions):
        raise InputError(
            "A coefficient rests on one observation, which the others therefore cannot predict. "
            "Merge factor levels that have one observation, or give the coefficients a prior."
        )
    return projected / precisions, 1 / precisions


def pointwise_scores(posterior: Posterior) -> pd.DataFrame:
    """Return each observation's contribution to each score, in the order of the layout."""
    thetas = _representatives(posterior)
    layout = posterior.layout
    unscaled = np.array([draw.theta.nugget for draw in thetas])[:, layout.rows.regions]
    nuggets = (unscaled[:, np.newaxis] * thetas[0].scales[:, np.newaxis]).reshape(-1, layout.size)
    if not nuggets.all():
        raise InputError("Without noise the observations have no density, so there are no scores.")
    errors, sds = posterior.mixture(prediction_errors, thetas)
    noise_shares = np.minimum(nuggets / sds**2, 1)
    noise_means = noise_shares * errors
    noise_variances = nuggets * (1 - noise_shares)

    lpd, p_waic = _waic_terms(noise_means, noise_variances, nuggets)
    # Gelfand and Ghosh (1998) compare each observation with a replicate of it.
    misfits, replicate_sds = moments(noise_means, np.sqrt(nuggets + noise_variances))
    return pd.DataFrame(
        {
            "loo": -2 * _loo_log_densities(log_normal(errors, sds**2)),
            "waic": -2 * (lpd - p_waic),
            "p_waic": p_waic,
            "G": misfits**2,
            "P": replicate_sds**2,
        }
    )


def _waic_terms(means: Floats, variances: Floats, nuggets: Floats) -> tuple[Floats, Floats]:
    """Return each observation's log predictive density, and the variance of its log-likelihood.

    The arguments have the shape (draws, observations), and describe the noise given θ.
    """
    lpd = special.logsumexp(log_normal(means, nuggets + variances), axis=0) - np.log(len(means))
    expected_log_likelihoods = log_normal(means, nuggets) - variances / (2 * nuggets)
    ratios = variances / nuggets
    between_draws = expected_log_likelihoods.var(axis=0)
    within_draws = np.mean(ratios * (ratios / 2 + means**2 / nuggets), axis=0)
    return lpd, between_draws + within_draws


def _loo_log_densities(log_densities: Floats) -> Floats:
    """Return leave-one-out log densities, from those given θ, of shape (draws, observations).

    Importance sampling takes each observation out of θ's posterior too. The weights are truncated
    at √draws times their mean (Ionides 2008).
    """
    cap = special.logsumexp(-log_densities, axis=0) - np.log(len(log_densities)) / 2
    log_weights = np.minimum(-log_densities, cap)
    weighted_sums = special.logsumexp(log_weights + log_densities, axis=0)
    return np.asarray(weighted_sums - special.logsumexp(log_weights, axis=0))


def total_scores(pointwise: pd.DataFrame) -> "pd.Series[float]":
    """Return the scores of the whole sample, with the standard errors of two of them."""
    sums = pointwise.sum()
    return pd.Series(
        {
            "loo": sums.loo,
            "loo_se": standard_error_of_sum(pointwise.loo),
            "waic": sums.waic,
            "waic_se": standard_error_of_sum(pointwise.waic),
            "p_waic": sums.p_waic,
            "D": sums.G + sums.P,
            "G": sums.G,
            "P": sums.P,
        }
    )


def standard_error_of_sum(terms: "pd.Series[float]") -> float:
    """Return the standard error of a sum of independent terms, or 0 if there is only one."""
    if len(terms) == 1:
        return 0.0
    return float(np.sqrt(len(terms)) * terms.std())


def log_normal(errors: Floats, variances: Floats) -> Floats:
    """Return the log density of normal errors with mean 0."""
    return np.asarray(-0.5 * (np.log(2 * np.pi * variances) + errors**2 / variances))


def _representatives(posterior: Posterior) -> list[ThetaDraw]:
    """Return as many draws of θ for the scores as memory and time allow, from 20 to 1,000."""
    most = int(np.clip(_HELD_ENTRIES // posterior.layout.size, 20, 1000))
    count = posterior.affordable(rows=0, least=min(100, most), most=most)
    return posterior.representatives(count, {}, posterior.layout.regions)
