"""Studies, and starting up."""

import fpcore as fp


class Comparison:
    def setup(self) -> None:
        self.units = fp.simulate.dumelle_population(rng=1)
        fp.sampling.grts(self.units, 10, ("x", "y"))

    def time_500_trials(self) -> None:
        fp.simulate.compare(self.units, "value", ("x", "y"), n=100, trials=500, workers=1, rng=1)


def timeraw_import() -> str:
    return "import fpcore"
