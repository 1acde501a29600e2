"""Repeat both studies of Dumelle et al. (2022), and print them beside the published results.

The studies compare design-based and kriged estimates of a mean, from simple random and GRTS
samples. Run it as `python examples/dumelle.py FOLDER`, where the folder has nla2012_lakes.csv,
dumelle_lakes_results.csv and dumelle_simulation_results.csv. Each scenario has 2,000 trials, as in
the paper.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fpcore as fp

STUDIES = ["lakes", "simulation"]
COLUMNS = ["approach", "bias", "rmse", "rmse_se", "coverage", "length", "failed"]


def repeat_study(folder: Path, study: str, trials: int, interval: str) -> pd.DataFrame:
    """Return fpcore's results and the paper's, with a row for each scenario and approach."""
    paper = pd.read_csv(folder / f"dumelle_{study}_results.csv")
    # The columns before "approach" describe the scenario.
    scenario_columns = list(paper.columns[: paper.columns.get_loc("approach")])
    tables = []
    for seed, (_, published) in enumerate(paper.groupby(scenario_columns)):
        scenario = published.iloc[0]
        if study == "lakes":
            variable = scenario.response
            population = pd.read_csv(folder / "nla2012_lakes.csv").dropna(subset=variable)
        else:
            # Given a function, `compare` generates a new population for each trial.
            variable = "value"
            population = partial(
                fp.simulate.dumelle_population,
                scenario.layout,
                scenario.response,
                scenario.dependent_share,
            )
        results = fp.simulate.compare(
            population,
            variable,
            ("x", "y"),
            n=scenario.n,
            trials=trials,
            interval=interval,
            rng=seed,
        )
        tables.append(published.merge(results[COLUMNS], on="approach", suffixes=("_paper", "")))
    return pd.concat(tables, ignore_index=True)


def report(table: pd.DataFrame) -> str:
    """Return the results as text, with a star on each row that is far from the paper's."""
    rmse_change = table.rmse / table.rmse_paper - 1
    coverage_change = table.coverage - table.coverage_paper
    is_far = (rmse_change.abs() > 0.08) | (coverage_change.abs() > 0.03)
    starred = table.assign(outside=np.where(is_far, "*", ""))
    changes = pd.DataFrame({"RMSE": rmse_change, "coverage": coverage_change})
    by_approach = changes.groupby(table.approach).agg(["mean", "min", "max"])
    return (
        f"{starred.round(4).to_string(index=False)}\n\n"
        f"{is_far.sum()} of {len(table)} cells (*) are off by 8% in RMSE or 0.03 in coverage.\n"
        f"Ours less the paper's:\n{by_approach.round(4)}\n"
    )


def main() -> None:
    """Print a report on each study that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the three files")
    parser.add_argument("--only", choices=STUDIES, help="run this study alone")
    parser.add_argument("--trials", type=int, default=2000, help="trials for each scenario")
    parser.add_argument(
        "--interval",
        choices=["normal", "adjusted"],
        default="normal",
        help="the kind of confidence interval; the paper's is normal",
    )
    arguments = parser.parse_args()
    studies = [arguments.only] if arguments.only else STUDIES
    for study in studies:
        table = repeat_study(arguments.folder, study, arguments.trials, arguments.interval)
        print(report(table), flush=True)


if __name__ == "__main__":
    main()
