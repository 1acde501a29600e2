"""What a fit saved by the first release needs in order to give the results that it gave then.

New fits use none of this. They write a revision into their state, and a state without one is the
first release's.
"""

from dataclasses import dataclass
from typing import Any

from fpcore.mcmc.chains import Run

REVISION = 2
LABEL = " (saved by the first release: fit it again)"
NOTICE = (
    "The first release saved this fit, and it keeps that release's results, which can be biased "
    "or have intervals that are too short. Fit the model again."
)


@dataclass(frozen=True)
class FirstReleaseRun(Run):
    """The run of a fit that the first release saved."""


def is_first_release(run: Run) -> bool:
    """Return whether the run restores a fit that the first release saved."""
    return isinstance(run, FirstReleaseRun)


def run_from_state(state: dict[str, Any]) -> Run:
    """Return the run that a saved state describes."""
    settings = {name: value for name, value in state.items() if name != "revision"}
    return Run(**settings) if "revision" in state else FirstReleaseRun(**settings)
