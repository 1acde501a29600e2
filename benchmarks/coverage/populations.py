"""The real populations, each with its model, and the ways of sampling them."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fpcore as fp

SAMPLERS = ("simple", "GRTS", "stratified", "unequal", "clusters")
CLUSTERS = 25


@dataclass(frozen=True)
class Case:
    """A known population, and the columns by which it is modelled, divided and sampled."""

    table: pd.DataFrame
    formula: str
    n: int
    domains: str
    strata: str
    size: str  # to which the unequal probabilities are proportional
    clusters: str
    coords: tuple[str, str] | None = ("x", "y")

    @property
    def response(self) -> str:
        return self.formula.partition(" ~")[0]

    def model(self) -> Any:
        """Return kriging if the units have places, and otherwise a regression."""
        if self.coords is None:
            return fp.Regression(self.formula)
        return fp.Kriging(self.formula, self.coords)

    def draw(self, sampler: str, rng: np.random.Generator) -> fp.sampling.Sample:
        """Return a sample of about n units."""
        if sampler == "simple":
            return fp.sampling.simple_random(self.table, self.n, rng=rng)
        if sampler == "GRTS":
            return fp.sampling.grts(self.table, self.n, self.coords, rng=rng)
        if sampler == "stratified":
            # Every stratum gets the same number, so the weights are unequal.
            names = self.table[self.strata].unique()
            sizes = dict.fromkeys(names, self.n // len(names))
            return fp.sampling.stratified(self.table, sizes, self.strata, rng=rng)
        if sampler == "unequal":
            return fp.sampling.pps(self.table, self.n, self.size, rng=rng)
        sizes = CLUSTERS, -(-self.n // CLUSTERS)
        return fp.sampling.two_stage(self.table, sizes, self.clusters, rng=rng)


def read(name: str, response: str, step: int = 1) -> pd.DataFrame:
    """Return every so many rows of a shared file, without those that lack the response."""
    folder = Path(os.environ.get("FPCORE_SHARED", "../shared")) / "data"
    return pd.read_csv(folder / name).iloc[::step].dropna(subset=response).reset_index(drop=True)


def graded(values: "pd.Series[Any]") -> "pd.Series[float]":
    """Return sizes that rise with the values, and differ fourfold."""
    return 1 + 3 * values.rank(pct=True)


def blocks(table: pd.DataFrame, side: int) -> "pd.Series[int]":
    """Divide the units into side × side compact blocks of about equal size."""
    columns = pd.qcut(table.x.rank(method="first"), side, labels=False)
    ranks = table.y.groupby(columns).rank(method="first", pct=True)
    return columns * side + np.ceil(ranks * side).astype(int)


def lakes(formula: str) -> Case:
    table = read("nla2012_lakes.csv", formula.partition(" ~")[0])
    table = table.assign(size=graded(table.area_ha))
    return Case(table, formula, 100, "ecoregion", "ecoregion", "size", "state")


def canopy() -> Case:
    table = read("bcef_canopy.csv.gz", "height", step=40)
    zones = pd.qcut(table.x, 6, labels=False)
    table = table.assign(zone=zones, size=graded(table.cover), block=blocks(table, 12))
    return Case(table, "height ~ cover", 200, "zone", "zone", "size", "block")


def moose() -> Case:
    table = read("ak_moose.csv", "total")
    table = table.assign(size=graded(table.elev_mean), block=blocks(table, 7))
    return Case(table, "total ~ strat", 70, "strat", "strat", "size", "block")


def schools(formula: str) -> Case:
    table = read("api_population.csv", "enroll")
    # Districts differ a thousandfold in size, so a cluster is a run of schools in the same county.
    table = table.sort_values(["cnum", "dnum"], kind="stable", ignore_index=True)
    table = table.assign(size=graded(table.api_stu), block=table.index // 30)
    return Case(table, formula, 200, "stype", "stype", "size", "block", coords=None)


def incomes() -> Case:
    table = read("income_sample.csv.gz", "income", step=4)
    table = table.assign(size=graded(table.educ), block=table.index // 30)
    formula = "income ~ educ1 + educ3 + labor1"
    return Case(table, formula, 200, "gen", "age", "size", "block", coords=None)


def trees() -> Case:
    table = read("bci_trees.csv", "trees")
    zones = pd.qcut(table.x, 4, labels=False)
    table = table.assign(zone=zones, size=graded(table.slope), block=blocks(table, 14))
    return Case(table, "trees ~ elevation + slope", 300, "zone", "zone", "size", "block")


_MAKERS: dict[str, Callable[[], Case]] = {
    "mercury": lambda: lakes("mercury ~ 1"),
    "zmmi": lambda: lakes("zmmi ~ 1"),
    "nitrogen": lambda: lakes("nitrogen ~ 1"),
    "phosphorus": lambda: lakes("phosphorus ~ elevation"),
    "canopy": canopy,
    "moose": moose,
    "api00": lambda: schools("api00 ~ api99"),
    "enroll": lambda: schools("enroll ~ stype"),
    "income": incomes,
    "trees": trees,
}
NAMES = tuple(_MAKERS)


@cache
def case(name: str) -> Case:
    """Return the population of that name."""
    return _MAKERS[name]()
