"""A nonsample in parts draws the warnings that it draws in memory, each of them once."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import fpcore as fp
from fpcore.files.partitions import Partitions
from fpcore.population.streaming import query as streamed_query
from fpcore.population.streaming.cells import gathered_cells
from fpcore.population.streaming.stream import Stream

from common import FIXED, XY, misfit, survey

TABLE = survey(900, 60)
SAMPLE = TABLE[:60]
REST = TABLE[60:].drop(columns="z")
MODEL = fp.Kriging("z ~ cover", XY, covariance=FIXED)
FIT = MODEL.fit(SAMPLE)


def in_parts(table):
    return [table[start : start + 300] for start in range(0, len(table), 300)]


def only_warning(job):
    with pytest.warns(fp.FpcoreWarning) as caught:
        job()
    [message] = [str(one.message) for one in caught if one.category is fp.FpcoreWarning]
    return message


def with_codes():
    return REST.assign(cover=REST.cover.mask(REST.index.isin([65, 400, 800]), -9999))


def test_far_rows_are_named_with_their_share():
    in_memory = only_warning(lambda: FIT.population(nonsample=with_codes()).total())
    streamed = only_warning(lambda: FIT.population(nonsample=in_parts(with_codes())).total())
    assert re.search(r"row 5 .* part 0 .* 2 more in later parts", streamed)
    assert streamed.partition("are far")[2] == in_memory.partition("are far")[2]


@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_the_findings_of_other_processes_arrive():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        population = FIT.population(nonsample=iter(in_parts(with_codes())), executor=pool)
        assert "2 more in later parts" in only_warning(population.mean)


def test_a_unit_is_judged_on_all_the_parts():
    shrunk = REST.assign(x=REST.x / 1000, y=REST.y / 1000)
    assert "places do not fit" in only_warning(FIT.population(nonsample=in_parts(shrunk)).total)
    FIT.population(nonsample=[shrunk[:30], REST[30:]]).total()


@pytest.mark.parametrize("columns", [["z"], []])
def test_the_sample_counted_twice(tmp_path, columns):
    TABLE.drop(columns=columns).sample(frac=1, random_state=0).to_parquet(tmp_path / "all.parquet")
    for source in (tmp_path / "all.parquet", in_parts(TABLE.drop(columns=columns)[::-1])):
        assert "counted twice" in only_warning(FIT.population(nonsample=source).total)
    population = FIT.population(nonsample=tmp_path / "all.parquet")
    assert "counted twice" in only_warning(lambda: population.to_parquet(tmp_path / "out"))


def test_rows_that_lack_a_response_and_are_in_no_part():
    fit = MODEL.fit(TABLE[:63])
    fit.population(nonsample=in_parts(REST)).total()
    assert "leaves them out" in only_warning(fit.population(nonsample=in_parts(REST[3:])).total)


def test_another_spelling():
    population = FIT.population(nonsample=in_parts(REST.assign(kind=REST.kind.str.upper())))
    with pytest.warns(fp.FpcoreWarning, match="spelt|has no row") as caught:
        population.total(by="kind")
    assert sum("spelt" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize("rows_in_memory", [100, 10**6])
@pytest.mark.parametrize("ask", ["total", "standard_deviation"])
def test_a_domain_that_no_part_has_is_marked(monkeypatch, rows_in_memory, ask):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", rows_in_memory)
    population = FIT.population(nonsample=in_parts(REST[REST.kind != REST.kind.min()]))
    options = {} if ask == "total" else {"draws": 0}
    with pytest.warns(fp.FpcoreWarning, match="has no row in the domain"):
        marks = getattr(population, ask)(by="kind", **options).sample_only
    assert marks.tolist() == [True] + [False] * (len(marks) - 1)


@pytest.mark.parametrize(
    "model",
    [
        fp.Kriging("z ~ cover + offset(3 * area)", XY, covariance=FIXED),
        fp.Regression("z ~ cover + offset(3 * area)"),
    ],
    ids=["kriging", "regression"],
)
@misfit
def test_an_offset_is_added_to_streamed_totals(monkeypatch, model):
    monkeypatch.setattr(streamed_query, "ROWS_IN_MEMORY", 100)
    found = model.fit(SAMPLE).population(nonsample=in_parts(REST)).total(by="kind")
    plain = type(model)(**vars(model) | {"formula": "z ~ cover"})
    without = plain.fit(SAMPLE.assign(z=SAMPLE.z - 3 * SAMPLE.area)).population(nonsample=REST)
    expected = without.total(by="kind").estimate + 3 * TABLE.groupby("kind").area.sum()
    np.testing.assert_allclose(found.estimate, expected, rtol=1e-6)


def test_gathered_cells_are_checked_and_keep_one_label():
    table = TABLE.drop(columns="z").assign(zone=np.arange(900) % 2 + 0.1)
    fit = fp.Regression("z ~ 1").fit(SAMPLE)
    parts = Partitions([table[:300].astype({"zone": "float32"}), table[300:]], None)
    stream = Stream(fit=fit, partitions=parts, columns=["zone"], counts=None, executor=None)
    with pytest.warns(fp.FpcoreWarning, match="counted twice"):
        cells, counts = gathered_cells(stream)
    assert dict(zip(cells.zone, cells[counts], strict=True)) == {0.1: 450, 1.1: 450}
