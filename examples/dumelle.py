"""Both studies of Dumelle et al. (2022), beside the published results.

Run it as `python examples/dumelle.py FOLDER`, where the folder has nla2012_lakes.csv and the two
tables of results. Each cell has 2,000 trials, as in the paper.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp


def repeated(folder: Path, name: str, trials: int, interval: str) -> pd.DataFrame:
    paper = pd.read_csv(folder / f"dumelle_{name}_results.csv")
    keys, parts = list(paper.columns[: paper.columns.get_loc("approach")]), []
    for seed, (_, theirs) in enumerate(paper.groupby(keys)):
        cell = theirs.iloc[0]
        if name == "lakes":
            variable, lakes = cell.response, pd.read_csv(folder / "nla2012_lakes.csv")
            population = lakes.dropna(subset=variable)
        else:
            settings = cell.layout, cell.response, cell.dependent_share
            variable, population = "value", partial(fp.simulate.dumelle_population, *settings)
        options = {"n": cell.n, "trials": trials, "interval": interval, "rng": seed}
        ours = fp.simulate.compare(population, variable, ("x", "y"), **options)
        columns = ["approach", "bias", "rmse", "rmse_se", "coverage", "length", "failed"]
        parts.append(theirs.merge(ours[columns], on="approach", suffixes=("_paper", "")))
    return pd.concat(parts, ignore_index=True)


def report(table: pd.DataFrame) -> str:
    ratios, gaps = table.rmse / table.rmse_paper - 1, table.coverage - table.coverage_paper
    outside = (ratios.abs() > 0.08) | (gaps.abs() > 0.03)
    shifts = pd.DataFrame({"RMSE": ratios, "coverage": gaps}).groupby(table.approach)
    return (
        f"{table.assign(outside=np.where(outside, '*', '')).round(4).to_string(index=False)}\n\n"
        f"{outside.sum()} of {len(table)} cells (*) are off by 8% in RMSE or 0.03 in coverage.\n"
        f"Ours less the paper's:\n{shifts.agg(['mean', 'min', 'max']).round(4)}\n"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=["lakes", "simulation"])
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--interval", choices=["normal", "adjusted"], default="normal")
    given = parser.parse_args()
    for study in [given.only] if given.only else ["lakes", "simulation"]:
        print(report(repeated(given.folder, study, given.trials, given.interval)), flush=True)
