"""The difference estimator of totals (Särndal, Swensson and Wretman 1992, section 6.3).

It is the model's estimate plus Σ (w − 1) e over the sample, where e is a unit's value minus its
prediction from the other observations. That sum estimates the model's error on the unobserved
units, so the result is nearly unbiased over repeated samples even if the model is wrong.
"""

from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Booleans, Floats
from fpcore.errors import listing, warn
from fpcore.estimate import Results
from fpcore.intervals import (
    adjusted_interval,
    inverse_sizes_of,
    normal_interval,
    normal_quantile,
    wilson_interval,
)
from fpcore.population.answer import Answer
from fpcore.population.design_errors import DesignErrors
from fpcore.population.evidence import SampleEvidence
from fpcore.population.harmful_models import warn_of_harm
from fpcore.population.query import Query
from fpcore.population.weighted_units import WeightedRows


def difference_totals(
    model: Answer,
    evidence: SampleEvidence,
    query: Query,
    *,
    sample: WeightedRows,
    unobserved_mass: Floats,
    index: "pd.Index[Any] | None",
) -> Answer:
    """Correct the model's totals by the sample's errors, and give them the design's variance.

    `unobserved_mass` is the sum of the absolute weights over each domain's unobserved units.
    """
    design = evidence.design_for(query)
    sizes = sample.totals(1.0) + unobserved_mass
    whole_sample = sample
    sample = without_complete_domains(sample, unobserved_mass)
    estimates = model.results.estimate.copy()
    for distributions, factors in evidence.predictions(design):
        estimates += sample.totals(factors * evidence.errors(distributions))

    if unobserved_mass.any() and sizes.sum() > 0:
        warn_of_harm(evidence, design, whole_sample, estimates.sum() / sizes.sum())

    residuals = evidence.errors(evidence.left_out(design))
    errors = DesignErrors(design, sample, residuals[:, np.newaxis])
    variances = errors.floored(model.results.se[:, np.newaxis] ** 2)

    # Nothing shows how far the model is off in a domain without a sample. All its units may share
    # an error as large as one unit's.
    is_unsampled = (errors.sample_sizes == 0) & (unobserved_mass > 0)
    variances[:, 0] += is_unsampled * unobserved_mass**2 * np.average(residuals**2)
    warn_of_unsampled_domains(is_unsampled, index)

    if query.interval == "normal":
        results = normal_interval(estimates[:, np.newaxis], variances, query.level)
    else:
        results = skewed_interval(estimates[:, np.newaxis], variances, errors, query.level)
        if np.isin(evidence.observed, (0, 1)).all() and sample.weights.min() >= 0:
            results = _as_wide_as_wilsons(
                results, errors, evidence.observed, sizes, unobserved_mass == 0, query.level
            )
    return Answer(
        results=results.column(0),
        method=f"difference estimator after {model.method} ({errors.description})",
        degrees_of_freedom=errors.degrees_of_freedom.astype(float),
        covariance=errors.covariance() if query.joint else None,
    )


def skewed_interval(
    estimates: Floats, variances: Floats, errors: DesignErrors, level: float
) -> Results:
    """Return Student's interval for totals of shape (domains, 1), adjusted for skew."""
    freedom = np.where(errors.sample_sizes[:, np.newaxis] > 0, errors.effective_freedom, np.inf)
    return adjusted_interval(estimates, variances, freedom, errors.skew(), level)


def _as_wide_as_wilsons(
    results: Results,
    errors: DesignErrors,
    observed: Floats,
    sizes: Floats,
    is_complete: Booleans,
    level: float,
) -> Results:
    """Widen intervals for the totals of a response of 0 and 1 to hold Wilson's (1927).

    A sample with few of one value has small residuals, and one with none may have no residual at
    all. The width must then come from the sample's size. `sizes` are the domains' total weights.
    """
    sizes = np.maximum(sizes, 1e-300)[:, np.newaxis]
    ones = errors.counts(observed[:, np.newaxis] == 1)
    is_one_sided = (ones == 0) | (ones == errors.sample_sizes[:, np.newaxis])
    shares = np.clip(results.estimate / sizes, 0, 1)
    variances = (results.se / sizes) ** 2
    least = is_one_sided * errors.inverse_kish_sizes(is_complete)
    inverse_sizes = np.maximum(inverse_sizes_of(shares, variances), least)
    wilson = wilson_interval(shares, variances, inverse_sizes, np.array(normal_quantile(level)))
    return results._replace(
        lower=np.minimum(results.lower, sizes * wilson.lower),
        upper=np.maximum(results.upper, sizes * wilson.upper),
    )


def without_complete_domains(sample: WeightedRows, unobserved_mass: Floats) -> WeightedRows:
    """Give no weight to the units of fully observed domains, which need no correction."""
    return sample._replace(weights=sample.weights * (unobserved_mass[sample.domains] > 0))


def warn_of_unsampled_domains(is_unsampled: Booleans, index: "pd.Index[Any] | None") -> None:
    """Warn of the domains in which no observed unit can correct the model."""
    if not is_unsampled.any():
        return
    subject = "The population" if index is None else f"Domain {listing(index[is_unsampled])}"
    warn(
        f"{subject} has no sampled unit with a weight, so its estimate is the model's alone, and "
        "its interval is wide. Merge domains, or ask for method='model' if you trust the model."
    )
