"""Print a Markdown table for each topic named, or for every topic if none is named."""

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
    questions,
    smallarea,
    streaming,
    studies,
    surveys,
    vecchia,
)
from .timing import print_row

# Each topic is a function that yields the rows of its table, beginning with the header.
TOPICS = {
    "kernels": kernels.compare,
    "tapering": kernels.compare_tapering,
    "reml": block_kriging.compare_reml,
    "block-kriging": block_kriging.compare,
    "questions": questions.compare,
    "small-questions": questions.time_small,
    "survey-questions": questions.time_surveys,
    "correction": questions.compare_correction,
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
    "streamed": streaming.measure,
    "modis-accuracy": accuracy.on_modis,
    "solver-accuracy": accuracy.of_solvers,
    "grid-accuracy": accuracy.of_the_grid,
}


def print_table(topic: str) -> None:
    """Run a topic, and print each row as soon as it is measured."""
    print(f"\n{topic} ({vector_level()})\n")
    rows = TOPICS[topic]()
    header = next(rows)
    print_row(header)
    print_row(["---"] * len(header))
    for row in rows:
        print_row(row)


def main() -> None:
    """Run the topics that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    topics = parser.parse_args().topics or TOPICS
    unknown = sorted(set(topics) - set(TOPICS))
    if unknown:
        parser.error(f"no such topic: {', '.join(unknown)}")
    for topic in topics:
        print_table(topic)


if __name__ == "__main__":
    main()
