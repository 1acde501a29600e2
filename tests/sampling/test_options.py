"""Replacements by stratum, overriding a sample's design, and labelled arguments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fpcore as fp
from fpcore import sampling

from common import XY, assert_same, survey

FRAME = survey(100, 100).assign(h=["a"] * 95 + ["b"] * 5, block=lambda t: t.index % 7)
SHUFFLED = FRAME.sample(frac=1, random_state=0)


def replacement_strata(replacements):
    sample = sampling.grts(
        FRAME, {"a": 10, "b": 3}, XY, strata="h", replacements=replacements, rng=0
    )
    return "".join(FRAME.h[sample.replacements])


def test_replacements_by_stratum():
    assert replacement_strata({"b": 1, "a": 4}) == "aaaab"
    assert replacement_strata({"b": 2}) == "bb"
    with pytest.warns(fp.FpcoreWarning, match="Stratum 'b' has too few units"):
        assert replacement_strata(5) == "aaaaabb"
    with pytest.raises(fp.InputError, match="Stratum 'c' has replacements"):
        replacement_strata({"c": 1})


def test_the_options_of_a_design_override_the_samplers():
    sample = sampling.grts(FRAME, 30, XY, rng=0)
    total = sample.design().total("z")
    heavier = sample.design(weights=1.1 * sample.weights).total("z")
    assert_same(heavier, (1.1 * total.estimate, 1.1 * total.se))
    for options in ({"replicates": 20, "rng": 0}, {"clusters": "block"}):
        expected = fp.Design(sample.table, probabilities=sample.probabilities, **options)
        assert_same(sample.design(**options).total("z"), expected.total("z"))
    assert "local" in sampling.pps(FRAME, 30, "area", rng=0).design(coords=XY).total("z").method


def test_a_series_of_sizes_is_matched_by_label():
    sample = sampling.pps(SHUFFLED, 10, FRAME.area, rng=0)
    assert_allclose(sample.frame_probabilities, 10 * SHUFFLED.area / FRAME.area.sum())


def test_balance_does_not_depend_on_the_order_of_the_frame():
    sample = sampling.grts(FRAME, 15, XY, size="area", rng=0)
    expected = sampling.spatial_balance(FRAME, sample, XY)
    for frame in (SHUFFLED, SHUFFLED.reset_index()):
        assert_allclose(sampling.spatial_balance(frame, sample, XY), expected)
    mask = FRAME.site.isin(sample.table.site)
    for chosen in (sample.table.index, mask, np.flatnonzero(mask[SHUFFLED.index])):
        assert_allclose(sampling.spatial_balance(SHUFFLED, chosen, XY, size=FRAME.area), expected)
