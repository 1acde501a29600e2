"""What every fit by posterior draws offers."""

import sys
import warnings
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.errors import require, warn
from fpcore.mcmc.diagnostics import diagnose
from fpcore.mcmc.summaries import moments
from fpcore.models.base import Fit
from fpcore.models.summary import Summary
from fpcore.population.posterior import InMemoryPosterior
from fpcore.population.streaming.population import StreamedPosterior

_MOST_R_HAT = 1.05
_LEAST_SIZE = 100
_ROWS_SHOWN = 3  # of a parameter that many regions or levels have


@dataclass(frozen=True, eq=False)
class Draws:
    """Values of shape (chains, draws), or (chains, draws, k) for those that have `labels`.

    The `effects` are too many for the table.
    """

    values: dict[str, Floats]
    labels: dict[str, "pd.Index[Any]"]
    effects: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def table(self) -> pd.DataFrame:
        names = [name for key in self.values for name in self.names(key)]
        values = np.concatenate([np.atleast_3d(v) for v in self.values.values()], axis=2)
        flat = values.reshape(values.shape[0] * values.shape[1], -1)
        parts = *moments(flat, np.zeros(1)), *np.quantile(flat, [0.025, 0.5, 0.975], axis=0)
        columns = "mean", "sd", "lower", "median", "upper", "ess", "r_hat"
        return pd.DataFrame(dict(zip(columns, (*parts, *diagnose(values)), strict=True)), names)

    def names(self, key: str) -> list[str]:
        if key == "coefficients":
            return list(self.labels[key])
        return [f"{key}[{label}]" for label in self.labels[key]] if key in self.labels else [key]

    @property
    def complaint(self) -> str | None:
        sizes, r_hats = self.table.ess, self.table.r_hat
        if not ((sizes < _LEAST_SIZE) | (r_hats > _MOST_R_HAT)).any():
            return None
        return (
            f"The chains have not mixed well: R-hat is up to {r_hats.max():.3f} "
            f"({r_hats.idxmax()}), and the effective sample size down to {sizes.min():.0f} "
            f"({sizes.idxmin()}). Raise draws= and warmup=."
        )

    def check(self) -> None:
        if self.complaint:
            warn(self.complaint)

    def describe(self) -> list[str]:
        """Of a parameter with many labels, it shows those that mixed worst."""
        start, shown, hidden = 0, [], 0
        for key in self.values:
            rows = self.table.iloc[start : start + len(self.names(key))]
            start += len(rows)
            if key != "coefficients" and len(rows) > 2 * _ROWS_SHOWN:
                hidden += len(rows) - _ROWS_SHOWN
                rows = rows.nsmallest(_ROWS_SHOWN, "ess")
            shown.append(rows)
        formats: Any = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        lines = [pd.concat(shown).to_string(float_format="{:.5g}".format, formatters=formats)]
        if hidden:
            lines.append(f"{hidden:,} more, which mixed better, are in fit.parameters.")
        return [*lines, self.complaint] if self.complaint else lines


class PosteriorFit(Fit):
    _draws: Draws
    _in_memory = InMemoryPosterior
    _streamed = StreamedPosterior

    @property
    def draws(self) -> dict[str, Floats]:
        """By parameter, of shape (chains, draws). Coefficients, regions or levels add an axis."""
        return {
            name: values.copy()
            for name, values in (self._draws.values | self._draws.effects).items()
        }

    @property
    def parameters(self) -> pd.DataFrame:
        """Each one's mean, sd, 95% interval, median, effective sample size and R-hat."""
        return self._draws.table.copy()

    @property
    def coefficients(self) -> "pd.Series[float]":
        """Their posterior means."""
        return self._of_coefficients("mean")

    @property
    def standard_errors(self) -> "pd.Series[float]":
        """The coefficients' posterior standard deviations."""
        return self._of_coefficients("sd")

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, and every effective sample size at least 100."""
        return self._draws.complaint is None

    def summary(self) -> Summary:
        chains, draws, _ = self._draws.values["coefficients"].shape
        count = f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"
        return Summary("\n".join([*self._heading(), count, "", *self._draws.describe()]))

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """An `InferenceData`. For `arviz.loo`, ask for the pointwise `log_likelihood` too."""
        if "arviz" not in sys.modules:
            # Its import announces a coming release. Restoring the filters afterwards could undo
            # another thread's, so this narrow one stays.
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        arviz = require("arviz", "arviz")
        labels = self._draws.labels
        axes = {name: "term" if name == "coefficients" else f"{name}_level" for name in labels}
        return arviz.from_dict(
            posterior=self.draws,
            log_likelihood={"y": self._log_likelihoods()} if log_likelihood else None,
            observed_data={"y": self._data.response},
            coords={axes[name]: index.to_flat_index().to_numpy() for name, index in labels.items()},
            dims={name: [axis] for name, axis in axes.items()},
        )

    @abstractmethod
    def _heading(self) -> list[str]: ...

    @abstractmethod
    def _log_likelihoods(self) -> Floats:
        """(chains, draws, observations)"""

    def _of_coefficients(self, column: str) -> "pd.Series[float]":
        return self._draws.table[column].iloc[: len(self._draws.names("coefficients"))].rename(None)
