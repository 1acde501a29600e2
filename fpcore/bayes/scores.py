"""How well a posterior predicts its own sample (Chan-Golston et al. 2020, section IV.III).

Given θ, all else is normal and is integrated out exactly. With P the precision of y, an observation
less its prediction from the others is N((Py)_i / P_ii, 1 / P_ii), and its noise given all of them
is N(σ² (Py)_i, σ² − σ⁴ P_ii).
"""

import numpy as np
import pandas as pd
from scipy import special

from fpcore._types import Floats
from fpcore.errors import InputError
from fpcore.mcmc.summaries import moments
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.posterior import Member, Posterior

_HELD = 2**22
_LEAST_PRECISION = 1e-9  # times the largest: below it, the others say nothing of an observation


def held_out(posterior: Posterior) -> tuple[Floats, Floats]:
    """Errors of predictions from the others, and their sds: (draws, observations)."""
    return posterior.distributions(prediction_errors, _members(posterior))


def prediction_errors(factor: Factor) -> tuple[Floats, Floats]:
    solved, precisions = factor.projection()
    if precisions.min() <= _LEAST_PRECISION * np.median(precisions):
        raise InputError(
            "A coefficient rests on one observation, which the others therefore cannot predict. "
            "Merge factor levels that have one observation, or give the coefficients a prior."
        )
    return solved / precisions, 1 / precisions


def pointwise(posterior: Posterior) -> pd.DataFrame:
    """Each observation's part of each score."""
    members = _members(posterior)
    thetas = np.array([member.theta.nugget for member in members])[:, posterior.layout.rows.regions]
    nuggets = (thetas[:, np.newaxis] * members[0].scales[:, np.newaxis]).reshape(
        -1, thetas.shape[1]
    )
    if not nuggets.all():
        raise InputError("Without noise the observations have no density, so there are no scores.")
    errors, sds = posterior.distributions(prediction_errors, members)
    share = np.minimum(nuggets / sds**2, 1)
    noise, unsure = share * errors, nuggets * (1 - share)

    lpd = special.logsumexp(log_normal(noise, nuggets + unsure), axis=0) - np.log(len(noise))
    expected = log_normal(noise, nuggets) - unsure / (2 * nuggets)
    relative = unsure / nuggets
    penalty = expected.var(axis=0) + np.mean(relative * (relative / 2 + noise**2 / nuggets), axis=0)

    # Importance sampling takes the observation out of θ's posterior too, with weights truncated
    # as by Ionides (2008).
    densities = log_normal(errors, sds**2)
    weights = np.minimum(-densities, special.logsumexp(-densities, axis=0) - np.log(len(noise)) / 2)
    loo = special.logsumexp(weights + densities, axis=0) - special.logsumexp(weights, axis=0)
    misfit, spread = moments(noise, np.sqrt(nuggets + unsure))
    columns = {"loo": -2 * loo, "waic": -2 * (lpd - penalty), "p_waic": penalty}
    return pd.DataFrame(columns | {"G": misfit**2, "P": spread**2})


def totalled(parts: pd.DataFrame) -> "pd.Series[float]":
    sums = parts.sum()
    return pd.Series(
        {
            "loo": sums.loo,
            "loo_se": standard_error(parts.loo),
            "waic": sums.waic,
            "waic_se": standard_error(parts.waic),
            "p_waic": sums.p_waic,
            "D": sums.G + sums.P,
            "G": sums.G,
            "P": sums.P,
        }
    )


def standard_error(parts: "pd.Series[float]") -> float:
    """Of their sum."""
    return float(np.sqrt(len(parts)) * parts.std(ddof=int(len(parts) > 1)))


def log_normal(errors: Floats, variances: Floats) -> Floats:
    return np.asarray(-0.5 * (np.log(2 * np.pi * variances) + errors**2 / variances))


def _members(posterior: Posterior) -> list[Member]:
    most = int(np.clip(_HELD // len(posterior.layout.residuals), 20, 1000))
    return posterior.members(
        posterior.affordable(0, min(100, most), most), {}, posterior.layout.regions
    )
