"""Each design-based estimator, its interval and its refusals of bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fpcore as fp

from common import XY, assert_same, survey

FRAME = survey(900, 900)
SAMPLE = FRAME[:90].assign(w=lambda t: 8 * t.area, one=1.0, constant=7.3, none=0)
DESIGN = fp.Design(SAMPLE, weights="w")


def test_a_domain_has_its_own_degrees_of_freedom():
    mean = fp.Design(SAMPLE.assign(few=SAMPLE.index < 3), weights="w").mean("z", by="few")
    assert_allclose((mean.upper - mean.estimate) / mean.se, stats.t.ppf(0.975, [86, 2]))


def test_a_domain_of_one_unit_has_no_standard_error():
    with pytest.warns(fp.FpcoreWarning, match="Domain True has one sampled unit"):
        mean = fp.Design(SAMPLE.assign(few=SAMPLE.index < 1), weights="w").mean("z", by="few")
    assert (mean.estimate[1], mean.se[1], mean.lower[1]) == (SAMPLE.z[0], np.inf, -np.inf)


def test_a_mean_over_a_known_size():
    total, sizes = DESIGN.total("z", by="kind"), FRAME.kind.value_counts()
    expected = total.estimate / sizes[total.index], total.se / sizes[total.index]
    assert_same(DESIGN.mean("z", by="kind", size=sizes), expected)
    assert_allclose(DESIGN.mean("z", size=900).estimate, SAMPLE.w @ SAMPLE.z / 900)


def test_proportions():
    shares = (
        fp.Design(SAMPLE.assign(east=SAMPLE.x > 0.5), weights="w")
        .proportion("kind", by="east")
        .to_pandas()
    )
    east = SAMPLE[SAMPLE.x > 0.5]
    assert_allclose(shares.estimate[True], east.groupby("kind").w.sum() / east.w.sum())
    none, every = fp.Design(SAMPLE).mean("none"), DESIGN.cdf("z", at=99)
    assert_allclose(
        [none.estimate, none.lower, none.upper], [0, 0, stats.binomtest(0, 90).proportion_ci().high]
    )
    assert 0.9 < every.lower < every.estimate == every.upper == 1


def test_quantiles_invert_the_cdf():
    shares = [0, 0.1, 0.5, 0.9, 1]
    result = DESIGN.quantile("z", shares, by="kind").to_pandas()
    for kind, part in SAMPLE.groupby("kind"):
        assert_allclose(
            result.estimate[kind],
            np.quantile(part.z, shares, weights=part.w, method="inverted_cdf"),
        )


@pytest.mark.parametrize("options", [{}, {"coords": XY}, {"replicates": 20, "rng": 0}])
def test_a_constant_and_a_census_are_exact(options):
    assert_same(fp.Design(SAMPLE, weights="w", **options).mean("constant"), (7.3, 0), rtol=0)
    census = fp.Design(SAMPLE, sizes=90, **options)
    assert_same(census.total("z"), (SAMPLE.z.sum(), 0))
    for result in (census.cdf("z", at=5), census.quantile("z", 0.3)):
        assert result.lower == result.estimate == result.upper


def test_design_effects_and_effective_sizes():
    assert_allclose(fp.Design(SAMPLE, sizes=900).design_effect("z"), 1)
    doubled = fp.Design(pd.concat([SAMPLE, SAMPLE]), clusters="site")
    assert_allclose(doubled.design_effect("z"), 179 / 89)
    by_kind = SAMPLE.groupby("kind").w
    assert_allclose(
        DESIGN.effective_size(by="kind"), by_kind.sum() ** 2 / by_kind.agg(lambda w: w @ w)
    )


def test_greg_against_dense_algebra():
    x, w = np.c_[SAMPLE.one, SAMPLE.cover], SAMPLE.w.to_numpy()
    g = 1 + x @ np.linalg.solve(x.T * w @ x, [900, FRAME.cover.sum()] - w @ x)
    y = pd.get_dummies(SAMPLE.kind).to_numpy() * SAMPLE[["z"]].to_numpy()
    residuals = (g * w)[:, None] * (y - x @ np.linalg.solve(x.T * w @ x, x.T * w @ y))
    for design in (
        DESIGN.calibrate("~ cover", FRAME),
        DESIGN.calibrate("~ cover", totals={"cover": FRAME.cover.sum(), "Intercept": 900}),
    ):
        assert_same(
            pickle.loads(pickle.dumps(design)).total("z", by="kind"),
            (g * w @ y, np.sqrt(90) * residuals.std(axis=0, ddof=1)),
        )
    assert_allclose(DESIGN.weights, w)


@pytest.mark.parametrize("options", [{}, {"coords": XY}, {"replicates": 50, "rng": 0}])
def test_poststratification_is_greg_on_a_factor(options):
    design = fp.Design(SAMPLE, weights="w", **options)
    expected = design.calibrate("~ kind", FRAME).mean("z")
    assert_same(design.poststratify("kind", FRAME).mean("z"), expected)
    assert_same(design.poststratify("kind", counts=FRAME.kind.value_counts()).mean("z"), expected)
    assert design.calibrate("~ cover", FRAME).total("cover").se < 1e-9


@pytest.mark.slow
def test_intervals_cover_over_repeated_samples():
    rng, hits = np.random.default_rng(0), []
    truths = FRAME.z.mean(), FRAME.z.sum(), (FRAME.z <= 4).mean(), FRAME.z.median()
    for _ in range(300):
        design = fp.sampling.pps(FRAME, 80, "area", rng=rng).design()
        results = (
            design.mean("z"),
            design.poststratify("kind", FRAME).total("z"),
            design.cdf("z", 4),
            design.quantile("z", 0.5),
        )
        hits.append([r.lower <= truth <= r.upper for r, truth in zip(results, truths, strict=True)])
    assert np.all((np.mean(hits, axis=0) > 0.91) & (np.mean(hits, axis=0) < 0.99))


def test_negative_calibrated_weights_warn():
    with pytest.warns(fp.FpcoreWarning, match="at or below 0"):
        DESIGN.calibrate("~ cover", totals={"Intercept": 900, "cover": 2000})


BAD = {
    "'none' is zero or negative": lambda: fp.Design(SAMPLE, weights="none"),
    "'cover' is zero or negative": lambda: fp.Design(SAMPLE, weights="cover"),
    "infinite": lambda: fp.Design(SAMPLE.assign(w=np.inf), weights="w"),
    "exceeds 1": lambda: fp.Design(SAMPLE, probabilities="w"),
    "smaller than the number sampled": lambda: fp.Design(SAMPLE, sizes=89),
    "differs from others": lambda: fp.Design(SAMPLE, sizes="w"),
    "sizes for every stage": lambda: fp.Design(SAMPLE, clusters=("kind", "site"), sizes=9),
    "only one unit": lambda: fp.Design(SAMPLE[:1], weights="w", lonely="adjust"),
    "cannot average": lambda: fp.Design(SAMPLE, replicates=9, lonely="average"),
    "no rows": lambda: fp.Design(SAMPLE[:0]),
    "variance must be": lambda: fp.Design(SAMPLE, variance="jackknife"),
    "needs joint": lambda: fp.Design(SAMPLE, variance="horvitz-thompson"),
    "single-stage": lambda: fp.Design(SAMPLE, clusters="kind", coords=XY),
    "A total needs": lambda: fp.Design(SAMPLE).total("z"),
    "smaller than the sample": lambda: DESIGN.mean("z", size=89),
    "denominator of 0": lambda: DESIGN.ratio("z", "none"),
    "between 0 and 1": lambda: DESIGN.quantile("z", 50),
    "exactly the keys 'Intercept', 'cover'": lambda: DESIGN.calibrate(
        "~ cover", totals={"cover": 1}
    ),
    "no response": lambda: DESIGN.calibrate("z ~ cover", FRAME),
    "collinear": lambda: DESIGN.calibrate("~ cover + I(2 * cover)", FRAME),
    "poststratum 'swamp'": lambda: DESIGN.poststratify("kind", counts={"swamp": 3}),
    "Poststratum 'fen', 'marsh'": lambda: DESIGN.poststratify("kind", counts={"bog": 300}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(fp.InputError, match=message):
        BAD[message]()


def test_standard_deviation_and_exceedance():
    rng = np.random.default_rng(0)
    y, w = rng.exponential(size=60), rng.uniform(1, 5, 60)
    design = fp.Design({"y": y, "w": w}, weights="w")
    squares = (y - np.average(y, weights=w)) ** 2
    sd = np.sqrt(np.average(squares, weights=w))
    z = w * (squares - sd**2) / (2 * sd * w.sum())
    result = design.standard_deviation("y")
    np.testing.assert_allclose([result.estimate, result.se], [sd, np.sqrt(60 * z.var(ddof=1))])
    above = design.exceedance("y", 1)
    assert above.estimate == pytest.approx(np.average(y > 1, weights=w))
    assert above.lower == pytest.approx(1 - design.cdf("y", 1).upper)
