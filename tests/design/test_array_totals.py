"""The variances and covariances of the totals of any per-row values, against dense formulas."""

import numpy as np
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore.design.base import Members

N, SAMPLE_SIZE = 200, 30
VALUES = np.random.default_rng(0).normal(size=(SAMPLE_SIZE, 2))
ROWS = np.arange(SAMPLE_SIZE)
TOTALS = fp.Design({"row": ROWS}, sizes=N)._totals


def covariance_of_totals(columns):
    return N**2 * (1 - SAMPLE_SIZE / N) / SAMPLE_SIZE * np.cov(columns.T)


def test_values_count_as_zero_outside_their_domain():
    estimates = TOTALS.totals(VALUES, Members(ROWS, ROWS % 3, 3))
    for domain in range(3):
        inside = VALUES * (domain == ROWS % 3)[:, None]
        assert_allclose(estimates.values[domain], N * inside.mean(axis=0))
        assert_allclose(estimates.variances[domain], np.diag(covariance_of_totals(inside)))


def test_a_covariance_follows_from_the_variances_of_a_sum_and_a_difference():
    columns = VALUES @ [[1, 1], [1, -1]]
    of_sum, of_difference = TOTALS.totals(columns, Members.whole_sample(SAMPLE_SIZE)).variances[0]
    assert_allclose((of_sum - of_difference) / 4, covariance_of_totals(VALUES)[0, 1])
