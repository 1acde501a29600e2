"""Prints a Markdown table for each topic named, or for all."""

import argparse

from fpcore.kernels import vector_level

from . import (
    accuracy,
    bayes,
    block_kriging,
    cdf,
    cdf_coverage,
    kernels,
    pymc_reference,
    smallarea,
    studies,
    surveys,
    vecchia,
)

TOPICS = {
    "kernels": kernels.compare,
    "tapering": kernels.compare_tapering,
    "reml": block_kriging.compare_reml,
    "block-kriging": block_kriging.compare,
    "vecchia": vecchia.compare,
    "scaling": vecchia.compare_sizes,
    "switch": vecchia.compare_solvers,
    "samplers": surveys.compare_samplers,
    "estimates": surveys.compare_estimates,
    "cdf-sums": cdf.compare,
    "cdf-regression": cdf_coverage.under_regression,
    "cdf-kriging": cdf_coverage.under_kriging,
    "cdf-real": cdf_coverage.on_real_populations,
    "bayes": bayes.compare,
    "bayes-scale": bayes.at_scale,
    "smallarea": smallarea.compare,
    "smallarea-scale": smallarea.at_scale,
    "pymc-reference": pymc_reference.values,
    "study": studies.compare,
    "grts-variants": studies.grts_variants,
    "streamed": studies.streamed,
    "modis-accuracy": accuracy.on_modis,
    "solver-accuracy": accuracy.of_solvers,
    "grid-accuracy": accuracy.of_the_grid,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"no such topic: {', '.join(unknown)}")
    for topic in topics:
        print(f"\n{topic} ({vector_level()})\n")
        for number, row in enumerate(TOPICS[topic]()):
            print("|", " | ".join(row), "|", flush=True)
            if number == 0:
                print("|", " | ".join("---" for _ in row), "|")


if __name__ == "__main__":
    main()
