"""Which findings contradict which answers, and what to tell the caller about them.

A finding contradicts an answer if it is significant, and also large enough to spoil that answer.
The yardstick for that is a 95% interval whose coverage falls to 90%.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import pandas as pd

from fpcore.errors import listing
from fpcore.population.residual_tests import Departure, Finding

WARNING_LEVEL = 0.01  # the chance of a warning under a true model, over all tests together
ESTIMATOR_LEVEL = 0.07  # the chance that a true model's estimate of a share is passed over

# A 95% interval covers 90% if the error's sd is this multiple of its standard error, 1.96 / 1.645,
_HARMFUL_SD_RATIO = 1.19
# or if the estimate has a bias of this many standard errors.
_HARMFUL_BIAS = 0.65
# Cochran's (1977, section 2.15) rule: a mean is near enough to normal if n > 25 × skewness².
_COCHRAN = 25
# An error in a distribution function below the first bound never matters, and one above the second
# always does.
_SHARE_ERROR_BOUNDS = 0.01, 0.05

# Each test has a share of the level in proportion to these. A given variance is seldom so far wrong
# that its test needs much, and ties need none.
_LEVEL_SHARES = {
    Departure.SHAPE: 2.0,
    Departure.SKEWNESS: 1.0,
    Departure.SKEWNESS_BY_PREDICTION: 1.0,
    Departure.TIES: 0.0,
    Departure.ERROR_SIZE: 0.1,
    Departure.VARIANCE_BY_PREDICTION: 1.0,
    Departure.VARIANCE_BY_DOMAIN: 1.0,
    Departure.DOMAIN_EFFECTS: 1.0,
    Departure.WEIGHTS: 1.0,
}
_OF_SKEWNESS = Departure.SKEWNESS, Departure.SKEWNESS_BY_PREDICTION
# When there are several findings, a warning describes the first of these.
_BY_URGENCY = (
    Departure.WEIGHTS,
    Departure.DOMAIN_EFFECTS,
    Departure.TIES,
    Departure.SKEWNESS,
    Departure.SHAPE,
    Departure.SKEWNESS_BY_PREDICTION,
    Departure.ERROR_SIZE,
    Departure.VARIANCE_BY_DOMAIN,
    Departure.VARIANCE_BY_PREDICTION,
)


class Advice(NamedTuple):
    """What the caller's model offers against a contradiction."""

    correction: str = 'population(design=...) or method="difference"'
    can_adjust: bool = False  # whether it has interval="adjusted"


# A design corrects a posterior or a small-area model only on request.
CORRECTION_ON_REQUEST = 'method="difference", after population(design=...) if there is a design'


class Circumstances(NamedTuple):
    """What decides, besides a finding itself, whether it matters and what would cure it."""

    n: int  # the number of residuals
    domain_size: float  # their mean number in a sampled domain
    is_transformed: bool
    is_positive: bool  # whether every observation is above 0
    advice: Advice


def significant(findings: Sequence[Finding], level: float) -> list[Finding]:
    """Return the findings that are significant at a level for them all, by Bonferroni's rule."""
    total = sum(_LEVEL_SHARES[finding.departure] for finding in findings)
    return [f for f in findings if f.p_value * total <= level * _LEVEL_SHARES[f.departure]]


def spoils_totals(finding: Finding, circumstances: Circumstances) -> bool:
    """Return whether a significant finding is large enough to spoil totals and means.

    A mean averages the errors, so their shape matters only through heavy skew. But the way back
    from a transform rests on the whole normal distribution.
    """
    if finding.departure is Departure.SKEWNESS and _is_too_skewed(finding, circumstances):
        return True
    if finding.departure in (Departure.SHAPE, Departure.TIES, *_OF_SKEWNESS):
        return circumstances.is_transformed and spoils_distribution(finding, circumstances)
    if finding.departure in (Departure.DOMAIN_EFFECTS, Departure.WEIGHTS):
        return True  # The bias is of the order of the test's error, which exceeds the answer's.
    return finding.size > _HARMFUL_SD_RATIO


def spoils_distribution(finding: Finding, circumstances: Circumstances) -> bool:
    """Return whether a significant finding is large enough to spoil shares and quantiles.

    Each departure is turned into the largest error that it puts into a distribution function.
    """
    if finding.departure in (Departure.DOMAIN_EFFECTS, Departure.WEIGHTS):
        return True
    if finding.departure in (Departure.SHAPE, Departure.TIES):
        error = finding.size
    elif finding.departure in _OF_SKEWNESS:
        # Edgeworth's first term peaks at φ(0) × skewness / 6.
        error = 0.399 * abs(finding.size) / 6
    else:
        error = 0.242 * abs(finding.size - 1)  # The slope of Φ(x / sd) in sd peaks at φ(1).
    # A share near one half, which rests on the mean of n units, has the error φ(0) / √n.
    standard_error = 0.399 / sqrt(circumstances.domain_size)
    least, most = _SHARE_ERROR_BOUNDS
    return error > min(max(_HARMFUL_BIAS * standard_error, least), most)


def _is_too_skewed(finding: Finding, circumstances: Circumstances) -> bool:
    return circumstances.n < _COCHRAN * finding.size**2


def message(
    contradictions: Sequence[Finding],
    circumstances: Circumstances,
    labels: "pd.Index | None",
    is_for_totals: bool,
) -> str | None:
    """Return one warning that describes the most urgent contradiction and names its remedy."""
    if not contradictions:
        return None
    finding = min(contradictions, key=lambda finding: _BY_URGENCY.index(finding.departure))
    cure = remedy(finding, circumstances, is_for_totals)
    return (
        f"The sample contradicts the model: {description(finding, labels)}. This answer and its "
        f"interval may be wrong. {cure[0].upper()}{cure[1:]}. fit.check() shows all the tests."
    )


def description(finding: Finding, labels: "pd.Index | None") -> str:
    """Return a clause that says what a test found."""
    domain = "one domain"
    if labels is not None and finding.domain is not None:
        domain = f"domain {listing([labels[finding.domain]])}"
    size = finding.size
    match finding.departure:
        case Departure.SHAPE:
            return "its errors are not normal"
        case Departure.SKEWNESS:
            return f"its errors have a skewness of {size:.2g}"
        case Departure.SKEWNESS_BY_PREDICTION:
            return "the skew of its errors changes with its predictions"
        case Departure.TIES:
            return f"{finding.statistic:,.0f} observations have the same value"
        case Departure.ERROR_SIZE:
            return f"its errors are {size:.2f} times as large as it expects"
        case Departure.VARIANCE_BY_PREDICTION:
            return (
                f"its errors {'grow' if finding.statistic > 0 else 'shrink'} with its predictions"
            )
        case Departure.VARIANCE_BY_DOMAIN:
            return f"the variance of its errors differs by domain, and is high in {domain}"
        case Departure.DOMAIN_EFFECTS:
            side = "low" if size > 0 else "high"
            return f"its errors differ by domain, and it predicts too {side} in {domain}"
        case Departure.WEIGHTS:
            return f"its errors {'rise' if size > 0 else 'fall'} with the survey weights"


def remedy(finding: Finding, circumstances: Circumstances, is_for_totals: bool) -> str:
    """Return a clause that says what to do about a finding."""
    correct = f"use {circumstances.advice.correction}"
    can_take_logs = circumstances.is_positive and not circumstances.is_transformed
    match finding.departure:
        case Departure.WEIGHTS:
            return f"add what the weights depend on to the formula, or {correct}"
        case Departure.DOMAIN_EFFECTS:
            return f"add the domain to the formula, or {correct}"
        case Departure.VARIANCE_BY_DOMAIN:
            return f"fit the domains apart with strata=, or {correct}"
        case Departure.ERROR_SIZE:
            return f"let the model estimate its variances, or {correct}"
        case Departure.VARIANCE_BY_PREDICTION if finding.statistic > 0 and can_take_logs:
            return f'fit with transform="log" or a regression\'s variance_power=, or {correct}'
        case Departure.VARIANCE_BY_PREDICTION:
            return f"fit with strata=, or {correct}"
        case Departure.SKEWNESS if is_for_totals and not circumstances.is_transformed:
            can_adjust = circumstances.advice.can_adjust
            return f'ask for interval="adjusted", or {correct}' if can_adjust else correct
        case Departure.SKEWNESS if finding.size > 0 and can_take_logs:
            return f'fit with transform="log", or {correct}'
        case _:
            return correct
