"""Draws the README's picture. Run it as `python examples/picture.py docs/forest.png`."""

import sys

import numpy as np
import pandas as pd
from matplotlib import pyplot

import fpcore as fp

XY = ("x", "y")

if __name__ == "__main__":
    plots = pd.DataFrame(np.random.default_rng(1).uniform(0, 100, (50_000, 2)), columns=XY)
    plots["height"] = 20 + fp.simulate.random_field(fp.Exponential(9, 15, 2), plots, rng=1)
    sample = fp.sampling.grts(plots, n=200, coords=XY, rng=1)
    population = (
        fp.Kriging("height ~ 1", XY).fit(plots.assign(height=sample.table.height)).population()
    )

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    fp.plot.sample(sample, ax=left)
    fp.plot.map(population, "mean", XY, ax=middle)
    fp.plot.cdf(population.cdf(np.linspace(10, 30, 41), rng=1), ax=right)
    figure.savefig(sys.argv[1], dpi=80)
