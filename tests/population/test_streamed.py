"""A nonsample that is read in parts gives what it gives in memory."""

from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fpcore as fp
from fpcore.files import partitions
from fpcore.population.streaming import query as streamed_query
from fpcore.solvers.kriging import out_of_core as spilled

from common import FIXED, XY, assert_same, kriging, misfit, survey


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 6000)
    monkeypatch.setattr(spilled, "POINTS_IN_MEMORY", 5000)
    monkeypatch.setattr(spilled, "_BLOCK", 128)
    monkeypatch.setattr(spilled, "_NODES", 2**14)
    monkeypatch.setattr(partitions, "ROWS_PER_CHUNK", 4000)


TABLE = survey(20_060, 60).assign(
    zone=lambda t: (t.x > 0.15) * 1 + (t.x > 0.3), n=lambda t: t.index % 3
)
SAMPLE, REST = TABLE[:60], TABLE[60:].drop(columns="z")
PARTS = [REST[k : k + 7000] for k in range(0, len(REST), 7000)]


def close(streamed, whole, se):
    np.testing.assert_allclose((streamed.estimate - whole.estimate) / whole.se, 0, atol=1e-3)
    np.testing.assert_allclose(streamed.se, whole.se, rtol=se)
    assert (whole.index is None and streamed.index is None) or whole.index.equals(streamed.index)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": fp.Exponential(2, 0.004, 0)},
        {"covariance": fp.Matern(2, 0.3, 0.1, 1.5, anisotropy=fp.Anisotropy(30, 0.4))},
        {"covariance": fp.Exponential(2, 30, 0.5), "crs": "EPSG:4326", "solver": fp.Vecchia()},
    ],
    ids=["fitted", "short", "anisotropic", "globe"],
)
@misfit
def test_kriged_totals(options):
    fit = kriging(**options).fit(SAMPLE)
    streamed, whole = (fit.population(nonsample=rest, counts="n") for rest in (PARTS, REST))
    assert streamed.size == whole.size
    close(streamed.total(weights="cover"), whole.total(weights="cover"), 1e-3)
    close(streamed.mean(by="zone", weights="area"), whole.mean(by="zone", weights="area"), 1e-3)


@pytest.mark.parametrize(
    "model",
    [kriging(covariance=FIXED), fp.Regression("z ~ cover", strata="kind", errors="empirical")],
    ids=["kriging", "regression"],
)
@misfit
def test_distributions(model):
    fit = model.fit(SAMPLE)
    streamed, whole = (fit.population(nonsample=rest) for rest in (PARTS, REST))
    options = {"by": ["zone"], "weights": "area", "method": "chambers-dunstan", "draws": 0}
    for name, arguments, tolerance in (
        ("cdf", [[4, 6]], 1e-8),
        ("standard_deviation", [], 1e-9),
        ("quantile", [[0.01, 0.5]], 1e-3),
    ):
        found, expected = (
            getattr(p, name)(*arguments, **options).estimate for p in (streamed, whole)
        )
        np.testing.assert_allclose(found, expected, atol=tolerance)
    close(*(p.cdf(5, method="chambers-dunstan", draws=300, rng=0) for p in (streamed, whole)), 0.15)


@pytest.mark.parametrize(
    "model",
    [
        fp.Regression("z ~ cover", strata="kind"),
        fp.ResidualKriging("z ~ cover", XY),
        fp.bayes.Spatial("z ~ 1", XY, covariance=FIXED),
    ],
    ids=lambda m: type(m).__name__,
)
@misfit
def test_totals_of_other_models(model):
    fit = model.fit(SAMPLE)
    close(*(fit.population(nonsample=rest).mean(by="zone") for rest in (PARTS, REST)), 0.03)


@pytest.mark.slow
def test_every_source_agrees(tmp_path):
    fit, rest = fp.Regression("z ~ cover").fit(SAMPLE), REST[:3000]
    rest.to_parquet(tmp_path / "one.parquet", row_group_size=500)
    rest.to_parquet(tmp_path / "hive", partition_cols=["kind"])
    sources = [
        tmp_path / "one.parquet",
        str(tmp_path / "*.parquet"),
        tmp_path / "hive",
        (part for _, part in rest.groupby("zone")),
        [rest[:0], rest.to_dict("list")],
        dd.from_pandas(rest, npartitions=3),
    ]
    expected = fit.population(nonsample=rest).mean(by=["kind", "zone"])
    with ThreadPoolExecutor(2) as pool:
        for source in sources:
            population = fit.population(nonsample=source, executor=pool)
            for _ in range(2):
                assert_same(population.mean(by=["kind", "zone"]), expected)
    with pytest.warns(fp.FpcoreWarning, match="no unobserved unit"):
        census = fit.population(nonsample=[rest[:0]]).total(by="kind")
    np.testing.assert_allclose(census.estimate, SAMPLE.groupby("kind").z.sum())
    assert census.sample_only.all()


def test_small_areas_gather_their_cells():
    fit = fp.smallarea.NestedError("z ~ n", ["kind", "zone"]).fit(SAMPLE)
    assert_same(*(fit.population(nonsample=rest).mean(by="kind") for rest in (PARTS, REST)))


def test_predictions_stream_to_parquet(tmp_path):
    fit = kriging().fit(SAMPLE)
    population = fit.population(nonsample=PARTS)
    population.to_parquet(tmp_path / "out", keep=["site"], above=5)
    found, expected = (
        pd.read_parquet(tmp_path / "out"),
        fit.population(nonsample=REST).units(above=5)[60:],
    )
    assert found.site.tolist() == REST.site.tolist()
    # The tiles of the parts are not those of the whole, and each may err by 1e-4 of a unit's sd.
    columns = ["mean", "sd", "exceedance"]
    np.testing.assert_allclose(found[columns], expected[columns], 0, 1e-4 * expected.sd.min())
    with pytest.raises(fp.InputError, match="exists already"):
        population.to_parquet(tmp_path / "out")
    with pytest.raises(fp.InputError, match=r"'cover' is missing in row 5 .* part 1"):
        fit.population(
            nonsample=[
                PARTS[0],
                PARTS[1].assign(cover=lambda t: t.cover.mask(t.index == t.index[5])),
            ]
        ).to_parquet(tmp_path / "bad")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_bad_sources_are_named(tmp_path):
    fit = kriging().fit(SAMPLE)
    (tmp_path / "text.parquet").write_text("x,y")
    for source, message in (
        (tmp_path / "none", "no Parquet file"),
        (tmp_path, "as Parquet"),
        (iter([]), "no parts"),
    ):
        with pytest.raises(fp.InputError, match=message):
            fit.population(nonsample=source)


@pytest.mark.filterwarnings("ignore:.*far outside the sample")
@pytest.mark.parametrize("start", [0, 7, 13_000])
def test_a_few_outlying_covariates_reach_the_error(start):
    rest = REST.copy()
    rest.loc[rest.index[start : start + 5], "cover"] = 2e4
    fit = fp.Regression("z ~ cover").fit(SAMPLE)
    close(fit.population(nonsample=[rest]).total(), fit.population(nonsample=rest).total(), 0.02)


@pytest.mark.filterwarnings("ignore:The nonsample has no row in the domain")
@pytest.mark.parametrize("codes", [["01", "02", "10"], ["10", "11"]])
def test_codes_in_the_names_of_folders(tmp_path, codes):
    rest = REST.assign(code=np.resize(codes, len(REST)))[:900]
    rest.to_parquet(tmp_path / "parts", partition_cols=["code"])
    sample = SAMPLE.assign(code=np.resize(["01", "02", "10", "11"], 60))
    fit = fp.Regression("z ~ code").fit(sample)
    found = (fit.population(nonsample=r).total(by="code") for r in (tmp_path / "parts", rest))
    assert_same(*found)
