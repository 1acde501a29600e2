"""A design's rows find their observed units, however the tables are ordered or labelled."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fpcore as fp

from common import assert_same
from population.surveyed import DESIGNS, REST, SAMPLE, TABLE, UNITS

MODEL = fp.Regression("z ~ cover")
FIT = MODEL.fit(TABLE)
FRAME = UNITS.drop(columns="z")
SHUFFLED = SAMPLE.sample(frac=1, random_state=1)


def design_of(table):
    return fp.Design(table, weights="uneven", strata="stratum", clusters="cluster")


def means(population):
    return population.mean(by="kind")


EXPECTED = means(FIT.population(design=design_of(SAMPLE)))


def test_shuffled_rows_match_by_their_index():
    assert_same(means(FIT.population(design=design_of(SHUFFLED))), EXPECTED)
    population = MODEL.fit(SHUFFLED).population(nonsample=REST, design=design_of(SAMPLE))
    assert_same(means(population), EXPECTED)


def test_an_id_matches_with_or_without_a_frame():
    design = design_of(SHUFFLED.reset_index(drop=True))
    fit = MODEL.fit(SAMPLE[::-1].reset_index(drop=True))
    for population in (
        FIT.population(design=design, id="site"),
        fit.population(FRAME.sample(frac=1, random_state=2), design=design, id="site"),
        fit.population(nonsample=REST, design=design, id="site"),
        fit.population(nonsample=[REST[:100], REST[100:]], design=design, id="site"),
    ):
        assert_same(means(population), EXPECTED)


def test_an_index_that_was_reset_is_refused_with_the_remedy():
    design = design_of(SHUFFLED.reset_index(drop=True))
    with pytest.raises(fp.InputError, match=r"(?s)lacks the index label.*Give id="):
        FIT.population(design=design)
    with pytest.raises(fp.InputError, match=r"(?s)another value of 'z'.*Give id="):
        MODEL.fit(SAMPLE.reset_index(drop=True)).population(nonsample=REST, design=design)


def test_a_repeated_index_label_is_refused():
    with pytest.raises(fp.InputError, match=r"repeats.*Give id="):
        FIT.population(design=design_of(SAMPLE.set_index(SAMPLE.cluster.rename(None))))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas], ids=["polars", "arrow"])
@pytest.mark.parametrize("sample", [SAMPLE, SHUFFLED], ids=["in order", "shuffled"])
def test_tables_without_an_index_match_by_their_values(convert, sample):
    design = design_of(convert(sample.reset_index(drop=True)))
    for fit in (FIT, MODEL.fit(convert(TABLE))):
        assert_same(means(fit.population(design=design)), EXPECTED)


def test_tables_with_nothing_in_common_are_refused():
    design = fp.Design(pl.DataFrame({"weight": SAMPLE.w.to_numpy()}), weights="weight")
    with pytest.raises(fp.InputError, match=r"cannot be matched.*Give id="):
        FIT.population(design=design)


def test_a_samples_own_design_with_its_measurements():
    sample = fp.sampling.stratified(FRAME, 50, "stratum", rng=1)
    measured = UNITS.iloc[sample.rows].sample(frac=1, random_state=3).reset_index(drop=True)
    design = sample.design(measured[["site", "z"]], id="site")
    found = MODEL.fit(measured).population(FRAME, id="site", design=design)

    table = UNITS.assign(z=UNITS.z.iloc[sample.rows])
    assert_same(means(MODEL.fit(table).population(design=sample.design())), means(found))
    sizes = UNITS.groupby("stratum").site.transform("size").iloc[sample.rows]
    by_hand = fp.Design(UNITS.iloc[sample.rows], strata="stratum", sizes=sizes)
    assert_same(means(MODEL.fit(table).population(design=by_hand)), means(found))


def test_a_sample_in_place_of_its_design_is_refused():
    with pytest.raises(fp.InputError, match=r"not a Sample\. Call its design\(\)"):
        FIT.population(design=fp.sampling.simple_random(FRAME, 60, rng=1))
    with pytest.raises(fp.InputError, match=r"must be an fp\.Design, not a str"):
        FIT.population(design="w")


@pytest.mark.parametrize("id", [None, "site"])
def test_the_design_of_another_sample_is_refused(id):
    another = fp.sampling.simple_random(UNITS, 60, rng=1).design()
    with pytest.raises(fp.InputError, match="design's table"):
        FIT.population(design=another, id=id)
    with pytest.raises(fp.InputError, match="another value of 'z'"):
        FIT.population(design=design_of(SAMPLE.assign(z=SAMPLE.z + 1)), id=id)


def test_non_respondents_need_a_weight_of_zero():
    silent = SAMPLE.index[[3, 40]]
    fit = MODEL.fit(TABLE.assign(z=TABLE.z.drop(silent)))
    with pytest.raises(fp.InputError, match=r"(?s)no response for the sampled.*non-response"):
        fit.population(design=design_of(SAMPLE))
    adjusted = SAMPLE.assign(uneven=SAMPLE.uneven.mask(SAMPLE.index.isin(silent), 0))
    kept = means(fit.population(design=design_of(adjusted)))
    assert_same(kept, means(fit.population(design=design_of(SAMPLE.drop(silent)))))
    assert kept.n.sum() == 58


@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_relative_weights_are_scaled_to_the_population(factor):
    scaled = fp.Design(SAMPLE, weights=factor * SAMPLE.w)
    with pytest.warns(fp.FpcoreWarning, match="taken as relative"):
        found = means(FIT.population(design=scaled))
    assert_same(found, means(FIT.population(design=fp.Design(SAMPLE, weights="w"))))
    assert "scaled to the population" in found.method


def test_a_design_without_weights_has_equal_ones():
    found = means(FIT.population(design=fp.Design(SAMPLE, clusters="cluster")))
    equal = fp.Design(SAMPLE, weights=pd.Series(400 / 60, SAMPLE.index), clusters="cluster")
    assert_same(found, means(FIT.population(design=equal)))
    assert "equal probabilities" in found.method


def test_probabilities_beside_a_design_are_refused():
    population = FIT.population(design=DESIGNS["strata"](SAMPLE))
    with pytest.raises(fp.InputError, match="Leave out probabilities="):
        population.cdf(10, probabilities="area")


def test_a_check_takes_its_weights_from_the_design():
    by_column = MODEL.fit(SAMPLE).check(weights="uneven")
    by_design = FIT.check(design=design_of(SHUFFLED.reset_index(drop=True)), id="site")
    np.testing.assert_allclose(by_design.p_value, by_column.p_value)
    assert len(by_design) == len(FIT.check()) + 1
    with pytest.raises(fp.InputError, match="Give design= too"):
        FIT.check(id="site")
