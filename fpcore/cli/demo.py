"""Estimate the mean of a generated population, and show it beside the truth."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from time import perf_counter

import numpy as np

from fpcore.covariance import Exponential
from fpcore.errors import check_integer
from fpcore.kernels import vector_level

_OBSERVED = 1000


def configure(parser: ArgumentParser) -> None:
    """Add the command's arguments to its parser."""
    add = parser.add_argument
    add(
        "--units",
        type=int,
        default=100_000,
        help="The number of plots in the generated forest. The default is 100000.",
    )
    add(
        "--seed",
        type=int,
        default=1,
        help="The seed from which the forest is generated. The default is 1.",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="Write the forest's plots to this file, on which the other commands can be tried.",
    )


def run(options: Namespace) -> str:
    """Generate a forest, krige its mean height, and return the text to print."""
    from fpcore.models.kriging import Kriging
    from fpcore.simulate import random_field

    units = check_integer("--units", options.units, _OBSERVED, 10**7)
    rng = np.random.default_rng(check_integer("--seed", options.seed, 0, 2**63))
    points = rng.uniform(0, 100, (units, 2))
    cover = rng.uniform(0, 1, units)
    covariance = Exponential(partial_sill=9, range=15, nugget=2)
    truth = 10 + 8 * cover + random_field(covariance, points, rng=rng)
    height = np.where(np.arange(units) < _OBSERVED, truth, np.nan)
    forest = {"x": points[:, 0], "y": points[:, 1], "cover": cover, "height": height}

    if options.output is not None:
        from fpcore.files.reading import write_table

        stands = np.where(points[:, 0] < 50, "west", "east")
        write_table(forest | {"stand": stands, "true_height": truth}, options.output)

    start = perf_counter()
    fit = Kriging("height ~ cover", ("x", "y")).fit(forest)
    mean = fit.population().mean()
    seconds = perf_counter() - start
    return (
        f"A generated forest of {units:,} plots, with the height measured on {_OBSERVED:,}.\n\n"
        f"{fit.summary()}\n\n"
        f"Estimated mean height  {mean.estimate:.3f}  "
        f"(standard error {mean.se:.3f}, 95% interval {mean.lower:.3f} to {mean.upper:.3f})\n"
        f"True mean height       {truth.mean():.3f}\n\n"
        f"Fitted and estimated in {seconds:.1f} s with {vector_level()} instructions."
    )
