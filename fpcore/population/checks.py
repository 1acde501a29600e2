"""Whether a sample bears its model out, as judged from the leave-one-out predictions."""

from functools import cached_property

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.population import residual_tests
from fpcore.population.contradictions import (
    ESTIMATOR_LEVEL,
    WARNING_LEVEL,
    Advice,
    Circumstances,
    message,
    remedy,
    significant,
    spoils_distribution,
    spoils_totals,
)
from fpcore.population.left_out_residuals import LeftOutResiduals
from fpcore.population.residual_tests import Departure, Finding, Magnitudes, SampledDomains
from fpcore.predictive.predictor import AdjustsTotals, Predictor

_FEWEST_RESIDUALS = 8  # The approximations to the p-values need this many.


class SampleChecks:
    """The tests of one fitted model by its sample, and what they imply for each kind of answer.

    In every method, `domains` holds the observed units' domains as codes from 0, and
    `survey_weights` their weights. Either may be None, and its tests are then left out.

    A response that is not `is_normal`, such as a binary one, has no tests of shape or variance. It
    `is_transformed` if the caller has put it on a scale other than that of the answers. A census
    has no warnings, for its answers do not rest on the model.

    `correction` is the wording by which a warning tells the caller to ask for the design's help.
    """

    def __init__(
        self,
        response: Floats,
        predictor: Predictor,
        *,
        is_normal: bool = True,
        is_transformed: bool = False,
        is_census: bool = False,
        correction: str = Advice().correction,
    ) -> None:
        self._response = response
        self._predictor = predictor
        self._is_normal = is_normal
        self._is_transformed = is_transformed
        self._is_census = is_census
        self._advice = Advice(correction, isinstance(predictor, AdjustsTotals))

    def supports_distribution(
        self, domains: Integers | None, survey_weights: Floats | None
    ) -> bool:
        """Return whether the model's own estimates of shares and quantiles should be used.

        A missed misfit costs more than a false alarm here, so the tests have a wide level, and no
        departure is too small to count.
        """
        return not significant(self._findings(domains, survey_weights), ESTIMATOR_LEVEL)

    def warning_for_totals(
        self,
        domains: Integers | None,
        domain_labels: "pd.Index | None",
        survey_weights: Floats | None,
        *,
        allows_for_skew: bool = False,
    ) -> str | None:
        """Return the warning for the model's totals and means, if the sample contradicts them.

        An interval that `allows_for_skew`, as the adjusted one does, is not contradicted by skew.
        """
        found = significant(self._findings(domains, survey_weights), WARNING_LEVEL)
        if not found:
            return None
        circumstances = self._circumstances(domains)
        found = [finding for finding in found if spoils_totals(finding, circumstances)]
        if allows_for_skew and not circumstances.is_transformed:
            found = [finding for finding in found if finding.departure is not Departure.SKEWNESS]
        return message(found, circumstances, domain_labels, is_for_totals=True)

    def warning_for_distribution(
        self,
        domains: Integers | None,
        domain_labels: "pd.Index | None",
        survey_weights: Floats | None,
    ) -> str | None:
        """Return the warning for the model's shares and quantiles, if they are contradicted."""
        found = significant(self._findings(domains, survey_weights), WARNING_LEVEL)
        if not found:
            return None
        circumstances = self._circumstances(domains)
        found = [finding for finding in found if spoils_distribution(finding, circumstances)]
        return message(found, circumstances, domain_labels, is_for_totals=False)

    def table(self, domains: Integers | None, survey_weights: Floats | None) -> pd.DataFrame:
        """Return one row for each test that the sample allows, with what it contradicts."""
        findings = self._findings(domains, survey_weights)
        found = significant(findings, WARNING_LEVEL)
        totals = np.zeros(len(findings), dtype=bool)
        shares = np.zeros(len(findings), dtype=bool)
        remedies = [""] * len(findings)
        for finding in found:
            circumstances = self._circumstances(domains)
            row = findings.index(finding)
            totals[row] = spoils_totals(finding, circumstances)
            shares[row] = spoils_distribution(finding, circumstances)
            if totals[row] or shares[row]:
                remedies[row] = remedy(finding, circumstances, is_for_totals=not shares[row])
        columns = {
            "statistic": np.array([finding.statistic for finding in findings], dtype=float),
            "p_value": np.array([finding.p_value for finding in findings], dtype=float),
            "contradicts_totals": totals,
            "contradicts_shares": shares,
            "remedy": np.array(remedies, dtype=object),
        }
        tests = pd.Index([finding.departure.value for finding in findings], name="test")
        return pd.DataFrame(columns, index=tests)

    def _findings(self, domains: Integers | None, survey_weights: Floats | None) -> list[Finding]:
        """Run every test that the sample allows."""
        if self._is_census or len(self._response) < _FEWEST_RESIDUALS:
            return []
        residuals = self._residuals
        if residuals.n < _FEWEST_RESIDUALS:
            return []
        findings = list(self._findings_of_whole_sample)
        if domains is not None:
            sampled = SampledDomains.of(domains[residuals.rows])
            if len(sampled.codes) > 1:
                if self._magnitudes is not None:
                    test = residual_tests.variance_by_domain
                    findings.append(test(residuals, self._magnitudes, sampled))
                findings.append(residual_tests.domain_effects(residuals, sampled))
        if survey_weights is not None:
            weights = survey_weights[residuals.rows]
            findings.append(residual_tests.dependence_on_weights(residuals, weights))
        return [finding for finding in findings if finding is not None]

    @cached_property
    def _residuals(self) -> LeftOutResiduals:
        return LeftOutResiduals(self._response, self._predictor)

    @cached_property
    def _magnitudes(self) -> Magnitudes | None:
        """The absolute residuals, if the model's variance is to be tested."""
        return Magnitudes.of(self._residuals) if self._is_normal else None

    @cached_property
    def _findings_of_whole_sample(self) -> list[Finding | None]:
        """The results of the tests that need neither domains nor weights."""
        residuals = self._residuals
        findings: list[Finding | None] = []
        if self._is_normal and not residuals.has_empirical_errors:
            findings.append(residual_tests.shape(residuals))
            findings.append(residual_tests.skewness(residuals))
            findings.append(residual_tests.skewness_by_prediction(residuals))
            findings.append(residual_tests.ties(residuals))
            findings.append(residual_tests.error_size(residuals))
        if self._magnitudes is not None:
            has_power = getattr(self._predictor, "estimates_variance_power", False)
            test = residual_tests.variance_by_prediction
            findings.append(test(residuals, self._magnitudes, has_power))
        return findings

    def _circumstances(self, domains: Integers | None) -> Circumstances:
        residuals = self._residuals
        domain_count = 1 if domains is None else np.count_nonzero(np.bincount(domains))
        return Circumstances(
            n=residuals.n,
            domain_size=len(self._response) / domain_count,
            is_transformed=self._is_transformed or residuals.is_transformed,
            is_positive=bool(self._response.min() > 0),
            advice=self._advice,
        )
