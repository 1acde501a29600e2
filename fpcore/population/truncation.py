"""Warnings of results that rest on the ceiling which a negative Box-Cox power needs."""

import numpy as np

from fpcore._types import Floats
from fpcore.errors import listing, warn
from fpcore.estimate import Results
from fpcore.population.weighted_units import WeightedUnits
from fpcore.predictive.distributions import UnitDistributions
from fpcore.predictive.response import BoxCox

_MOST_AT_CEILING = 0.05  # the share of a total that draws no warning


def warn_of_truncated_totals(
    transform: BoxCox,
    response: Floats,
    distributions: UnitDistributions,
    counts: Floats,
    units: WeightedUnits,
) -> None:
    """Warn of totals that owe a material part to units at the ceiling.

    `response` is the sample's. `distributions` and `counts` describe the unobserved rows. The
    comparison is of totals of |weight| × (y + shift), in which nothing cancels.
    """
    domains = units.nonsample.domains
    masses = np.abs(units.nonsample.weights) * counts
    means = distributions._replace(transform=transform).moments()[0] + transform.shift
    observed = np.abs(units.sample.weights) * (response + transform.shift)
    totals = np.bincount(domains, masses * means, units.size)
    totals += np.bincount(units.sample.domains, observed, units.size)

    on_model_scale = distributions._replace(transform=None)
    at_ceiling = transform.ceiling * on_model_scale.exceedance(transform.model_ceiling)
    is_affected = np.bincount(domains, masses * at_ceiling, units.size) > _MOST_AT_CEILING * totals
    if not is_affected.any():
        return
    where = ""
    if units.index is not None:
        where = f" in the domains {listing(units.index[is_affected], 3)}"
    warn(
        f"Under the negative Box-Cox power {transform.power:.3g} the response has no mean, "
        f"so predictions are truncated at {transform.ceiling - transform.shift:.6g}. More "
        f"than {_MOST_AT_CEILING:.0%} of the estimate{where} comes from units at that "
        "limit. Prefer quantiles and shares, or use transform='log'."
    )


def warn_of_truncated_quantiles(transform: BoxCox, quantiles: Results) -> None:
    """Warn if a quantile on the model's scale, or its upper limit, reaches the ceiling."""
    if np.any(np.fmax(quantiles.estimate, quantiles.upper) >= transform.model_ceiling):
        warn(
            f"Under the negative Box-Cox power {transform.power:.3g}, predictions are truncated at "
            f"{transform.ceiling - transform.shift:.6g}. A quantile or its upper limit reaches "
            "that value, so read it as that much or more."
        )
