"""Runs several Markov chains side by side, and collects their draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from threading import Event

import numpy as np

from fpcore._progress import progress
from fpcore._types import Floats, Seed
from fpcore.errors import check_integer
from fpcore.kernels.inputs import as_generator
from fpcore.runtime.machine import require_memory
from fpcore.runtime.parallel import in_order

# The values of a chain's variables, by name.
State = dict[str, Floats]
# A function that starts a chain from a generator, and yields its states without end.
Chain = Callable[[np.random.Generator], Iterator[State]]

# This second word of the seed sets the run's stream apart from that of `default_rng(seed)`.
_STREAM = 2**40


@dataclass(frozen=True)
class Run:
    """The length and the seed of an MCMC run.

    Each chain discards `warmup` states and keeps `draws`. A fit that is loaded from a file has its
    draws in `saved`. The field names are part of the saved format.
    """

    draws: int
    chains: int
    warmup: int
    seed: int
    saved: State | None = None

    @classmethod
    def of(cls, draws: int, chains: int, warmup: int, rng: Seed) -> "Run":
        """Check a user's arguments, and draw the run's seed from `rng`."""
        return cls(
            draws=check_integer("draws", draws, 4, 10**8),
            chains=check_integer("chains", chains, 1, 10**4),
            warmup=check_integer("warmup", warmup, 0, 10**8),
            seed=int(as_generator(rng).integers(2**63)),
        )

    def generator(self) -> np.random.Generator:
        """Return a new generator, which always starts at the same point for this run."""
        return np.random.default_rng([self.seed, _STREAM])

    def state(self, saved: State | None) -> dict[str, object]:
        """Return the run's fields for a file, with these draws."""
        return vars(self) | {"saved": saved}

    def __call__(self, chain: Chain, parallel: bool = True) -> State:
        """Run the chains, and return each variable's values, of shape (chains, draws, ...)."""
        kept: State = {}
        stopped = Event()
        seeds = self.generator().integers(2**63, size=self.chains)
        length = self.warmup + self.draws

        def run_chain(number: int) -> None:
            states = islice(chain(np.random.default_rng(seeds[number])), length)
            shown = progress(states, "Sampling", length) if number == 0 else states
            for position, state in enumerate(shown, start=-self.warmup):
                if stopped.is_set():
                    return
                if position < 0:
                    continue
                if position == 0:
                    self._allocate(kept, state)
                for name, value in state.items():
                    kept[name][number, position] = value

        list(in_order(run_chain, range(self.chains), "Chains", parallel, stopped))
        return kept

    def _allocate(self, kept: State, state: State) -> None:
        """Make room for all draws of the state's variables, unless another chain has done so."""
        bytes_needed = 8 * self.chains * self.draws * sum(map(np.size, state.values()))
        require_memory(bytes_needed, f"Holding {self.draws:,} draws", "Ask for fewer.")
        for name, value in state.items():
            kept.setdefault(name, np.empty((self.chains, self.draws, *np.shape(value))))
