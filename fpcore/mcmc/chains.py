"""Running chains side by side."""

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

State = dict[str, Floats]
Chain = Callable[[np.random.Generator], Iterator[State]]


@dataclass(frozen=True)
class Run:
    """Each chain discards `warmup` states and keeps `draws`. A loaded fit has them `saved`."""

    draws: int
    chains: int
    warmup: int
    seed: int
    saved: State | None = None

    @classmethod
    def of(cls, draws: int, chains: int, warmup: int, rng: Seed) -> "Run":
        return cls(
            check_integer("draws", draws, 4, 10**8),
            check_integer("chains", chains, 1, 10**4),
            check_integer("warmup", warmup, 0, 10**8),
            int(as_generator(rng).integers(2**63)),
        )

    def generator(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 2**40])

    def state(self, saved: State | None) -> dict[str, object]:
        return vars(self) | {"saved": saved}

    def __call__(self, chain: Chain, parallel: bool = True) -> State:
        """Each variable's values, of shape (chains, draws, ...)."""
        out: State = {}
        stopped, seeds = Event(), self.generator().integers(2**63, size=self.chains)

        def run(number: int) -> None:
            length = self.warmup + self.draws
            states = islice(chain(np.random.default_rng(seeds[number])), length)
            shown = progress(states, "Sampling", length) if number == 0 else states
            for position, state in enumerate(shown, -self.warmup):
                if stopped.is_set():
                    return
                if position == 0:
                    self._allocate(out, state)
                for name in state if position >= 0 else ():
                    out[name][number, position] = state[name]

        list(in_order(run, range(self.chains), "Chains", parallel, stopped))
        return out

    def _allocate(self, out: State, state: State) -> None:
        size = 8 * self.chains * self.draws * sum(map(np.size, state.values()))
        require_memory(size, f"Holding {self.draws:,} draws", "Ask for fewer.")
        for name, value in state.items():
            out.setdefault(name, np.empty((self.chains, self.draws, *np.shape(value))))
