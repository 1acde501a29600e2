"""Time a simulation study, and the import of fpcore."""

import fpcore as fp

from .workloads import COORDS


class Comparison:
    """Time one scenario of the study of Dumelle et al. (2022), on a single worker."""

    def setup(self) -> None:
        self.units = fp.simulate.dumelle_population(rng=1)
        # A first sample compiles the sampler, so that compilation is not timed.
        fp.sampling.grts(self.units, 10, COORDS)

    def time_500_trials(self) -> None:
        fp.simulate.compare(self.units, "value", COORDS, n=100, trials=500, workers=1, rng=1)


def timeraw_import() -> str:
    """Return the code that asv times in a new interpreter."""
    return "import fpcore"
