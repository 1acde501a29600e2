"""Print the table of coverages: python -m benchmarks.coverage [--trials 1000]."""

from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, product

import pandas as pd

from benchmarks.coverage import scores
from benchmarks.coverage.populations import NAMES, SAMPLERS, case


def main() -> None:
    parser = ArgumentParser(description="Score the default intervals on real populations.")
    designs = [scores.NO_DESIGN, *SAMPLERS]
    parser.add_argument("--trials", type=int, default=1000, help="The samples for each row.")
    parser.add_argument("--populations", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--designs", nargs="+", choices=designs, default=designs)
    parser.add_argument("--workers", type=int, help="The processes, by default one for each core.")
    parser.add_argument("--output", help="A CSV file for the scores of every estimate.")
    options = parser.parse_args()

    tasks = [
        (name, design, number)
        for design, name in product(options.designs, options.populations)
        if design != "GRTS" or case(name).coords is not None
        for number in range(options.trials)
    ]
    with ProcessPoolExecutor(options.workers) as pool:
        results = pool.map(scores.trial, *zip(*tasks, strict=True), chunksize=20)
        trials = pd.DataFrame(chain.from_iterable(results))
    scored = scores.cells(trials)
    print(scores.table(scored))
    print(f"\n{(trials.quantity == 'refused').sum()} samples missed a level of a factor.")
    if scores.NO_DESIGN in options.designs:
        print("Without a design, the default's RMSE over the difference estimator's:")
        print(scores.error_ratios(scored).round(3).to_string())
    if options.output:
        scored.to_csv(options.output)


if __name__ == "__main__":
    main()
