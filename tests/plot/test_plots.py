"""Each plot draws the numbers that it was given."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import fpcore as fp
from fpcore.cli import main

from common import FIXED, XY, kriging, survey

matplotlib.use("agg")
TABLE = (
    survey().sample(frac=1, random_state=0).assign(kind=lambda t: t.kind.replace("bog", "$\\bog$"))
)
FIT = kriging(covariance=FIXED).fit(TABLE)


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_a_map_puts_each_value_at_its_unit():
    dots = fp.plot.map(FIT.population(), "exceedance", XY, above=5).collections[0]
    expected = FIT.population().units(above=5).exceedance
    assert dict(zip(dots.get_offsets()[:, 0], dots.get_array(), strict=True)) == dict(
        zip(TABLE.x, expected, strict=True)
    )


def test_many_units_become_pixels():
    x, y = np.random.default_rng(0).random((2, 50_000))
    image = fp.plot.map({"x": x, "y": y / 2, "v": x}, "v", XY).images[0].get_array()
    assert image.shape[1] == pytest.approx(2 * image.shape[0], abs=2)
    np.testing.assert_allclose(image.mean(axis=0), np.linspace(0, 1, image.shape[1]), atol=0.02)


def test_charts_show_their_values():
    sample = fp.sampling.grts(TABLE, 20, XY, replacements=3, rng=0)
    np.testing.assert_array_equal(
        fp.plot.sample(sample).collections[1].get_offsets(), sample.table[list(XY)]
    )
    lags, curve = fp.plot.variogram(fp.semivariogram(TABLE, "z", XY), FIXED).lines[0].get_data()
    np.testing.assert_allclose(curve, 2.5 - 2 * np.exp(-lags / 0.3))
    shares = FIT.population().cdf([3, 5, 7], by="kind", draws=20)
    np.testing.assert_array_equal(
        np.ravel([line.get_ydata() for line in fp.plot.cdf(shares).lines]), shares.estimate
    )
    means = FIT.population().mean(by="kind")
    np.testing.assert_array_equal(
        fp.plot.intervals(means).lines[0].get_xdata(), np.sort(means.estimate)
    )
    held_out = FIT.leave_one_out()
    np.testing.assert_allclose(
        fp.plot.residuals(FIT)[1].collections[0].get_offsets()[:, 1],
        np.sort(held_out.residual / held_out.se),
    )
    summary = fp.simulate.compare(TABLE, "cover", XY, n=20, trials=9, rng=0)
    np.testing.assert_array_equal(fp.plot.study(summary)[1].lines[1].get_xdata(), summary.rmse)


@pytest.mark.parametrize(
    "model",
    [
        fp.Regression("z ~ cover", strata="kind"),
        fp.ResidualKriging("z ~ cover", XY),
        fp.smallarea.NestedError("z ~ cover", "kind"),
        fp.bayes.TwoStage("z ~ cover", ratios={}),
        fp.bayes.Regression("z ~ cover"),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.filterwarnings("ignore:The area variance is estimated as 0")
def test_residuals_are_standardised(model):
    assert fp.plot.residuals(model.fit(TABLE))[0].collections[0].get_offsets()[
        :, 1
    ].std() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_the_command_line_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    model = "t.csv --formula z~cover --coords x,y"
    commands = [
        "sample t.csv -n 9 --coords x,y --method simple",
        f"estimate {model}",
        f"estimate {model} --quantity cdf --at 3,5 --draws 9",
        f"fit {model} -o fit",
        "predict fit t.csv",
        "study t.csv --variable cover --coords x,y -n 9 --trials 5",
    ]
    for number, command in enumerate(commands):
        assert main([*command.split(), "--plot", f"{number}.png"]) == 0
        assert pyplot.imread(f"{number}.png").std() > 0.02
    assert main([*commands[0].split(), "--plot", "t.csv"]) == 2


def test_a_map_of_a_streamed_population_is_refused():
    fit = kriging(covariance=FIXED).fit(TABLE.dropna(subset="z"))
    unobserved = TABLE[TABLE.z.isna()]
    population = fit.population(nonsample=[unobserved[:100], unobserved[100:]])
    with pytest.raises(fp.InputError, match="read in parts cannot be mapped"):
        fp.plot.map(population, "mean", XY)
