"""Draw the README's picture: a GRTS sample of a forest, a kriged map and a distribution function.

Run it as `python examples/picture.py docs/forest.png`.
"""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot

import fpcore as fp

COORDS = ("x", "y")


def simulate_forest(size: int = 50_000) -> pd.DataFrame:
    """Return plots scattered over a square, with spatially correlated canopy heights."""
    locations = np.random.default_rng(1).uniform(0, 100, (size, 2))
    plots = pd.DataFrame(locations, columns=COORDS)
    covariance = fp.Exponential(partial_sill=9, range=15, nugget=2)
    plots["height"] = 20 + fp.simulate.random_field(covariance, plots, rng=1)
    return plots


def main() -> None:
    """Sample the forest, krige it, and save the three panels to the file named."""
    plots = simulate_forest()
    sample = fp.sampling.grts(plots, n=200, coords=COORDS, rng=1)

    # The heights align on the index, which leaves those of the unsampled plots missing.
    frame = plots.assign(height=sample.table.height)
    population = fp.Kriging("height ~ 1", COORDS).fit(frame).population()
    distribution = population.cdf(np.linspace(10, 30, 41), rng=1)

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    fp.plot.sample(sample, ax=left)
    fp.plot.map(population, "mean", COORDS, ax=middle)
    fp.plot.cdf(distribution, ax=right)
    figure.savefig(sys.argv[1], dpi=80)


if __name__ == "__main__":
    main()
