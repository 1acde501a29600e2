"""What every fit by posterior draws offers: summaries, diagnostics and export to ArviZ."""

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

# Chains count as well mixed within these limits of R-hat and of the effective sample size.
_MOST_R_HAT = 1.05
_LEAST_EFFECTIVE_SIZE = 100

_ROWS_SHOWN = 3  # A summary shows this many values of a parameter that many regions or levels have.


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws by parameter, with their summaries and diagnostics.

    The `values` have the shape (chains, draws), or (chains, draws, k) for those that have `labels`.
    The `effects` are kept alike, but are too many to be summarised in the table.
    """

    values: dict[str, Floats]
    labels: dict[str, "pd.Index[Any]"]
    effects: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The summaries and diagnostics, with a row for each scalar parameter."""
        names = [name for key in self.values for name in self.names(key)]
        by_chain = np.concatenate([np.atleast_3d(array) for array in self.values.values()], axis=2)
        chains, draws, _ = by_chain.shape
        pooled = by_chain.reshape(chains * draws, -1)
        mean, sd = moments(pooled, np.zeros(1))
        lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
        effective_sizes, r_hats = diagnose(by_chain)
        columns = {
            "mean": mean,
            "sd": sd,
            "lower": lower,
            "median": median,
            "upper": upper,
            "ess": effective_sizes,
            "r_hat": r_hats,
        }
        return pd.DataFrame(columns, index=names)

    def names(self, key: str) -> list[str]:
        """Return the names of one parameter's rows in the table."""
        if key not in self.labels:
            return [key]
        if key == "coefficients":
            return list(self.labels[key])
        return [f"{key}[{label}]" for label in self.labels[key]]

    @property
    def complaint(self) -> str | None:
        """The message that the chains have mixed badly, or None if they have mixed well."""
        sizes = self.table.ess
        r_hats = self.table.r_hat
        if not ((sizes < _LEAST_EFFECTIVE_SIZE) | (r_hats > _MOST_R_HAT)).any():
            return None
        return (
            f"The chains have not mixed well: R-hat is up to {r_hats.max():.3f} "
            f"({r_hats.idxmax()}), and the effective sample size down to {sizes.min():.0f} "
            f"({sizes.idxmin()}). Raise draws= and warmup=."
        )

    def check(self) -> None:
        """Warn if the chains have mixed badly."""
        if self.complaint:
            warn(self.complaint)

    def describe(self) -> list[str]:
        """Return a summary's lines. Of a parameter with many labels, the worst mixed are shown."""
        start = 0
        shown = []
        hidden = 0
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
        if self.complaint:
            lines.append(self.complaint)
        return lines


class PosteriorFit(Fit):
    """A fit that holds draws from the posterior distribution of its parameters."""

    _draws: Draws
    _default_method = "model"
    _in_memory = InMemoryPosterior
    _streamed = StreamedPosterior

    @property
    def draws(self) -> dict[str, Floats]:
        """The posterior draws by parameter, as arrays of shape (chains, draws).

        Coefficients, and parameters that differ by region or level, have a third axis.
        """
        everything = self._draws.values | self._draws.effects
        return {name: values.copy() for name, values in everything.items()}

    @property
    def parameters(self) -> pd.DataFrame:
        """A table that summarises each parameter's posterior.

        Its columns are the `mean`, `sd` and `median`, the `lower` and `upper` limits of the central
        95% interval, the effective sample size `ess`, and `r_hat` (Vehtari et al. 2021).
        """
        return self._draws.table.copy()

    @property
    def coefficients(self) -> "pd.Series[float]":
        """The coefficients' posterior means."""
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
        """Describe the model, its priors and the posterior of its parameters.

        Returns
        -------
        str
            The text, which ends with a warning if the chains have not mixed well.
        """
        chains, draws, _ = self._draws.values["coefficients"].shape
        noun = "chain" if chains == 1 else "chains"
        count = f"{chains} {noun} of {draws:,} draws"
        return Summary("\n".join([*self._heading(), count, "", *self._draws.describe()]))

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """Export the draws to ArviZ, for its plots and diagnostics.

        Parameters
        ----------
        log_likelihood : bool, default False
            Whether to add each observation's log-likelihood in each draw, which `arviz.loo` needs.

        Returns
        -------
        arviz.InferenceData
            The posterior draws and the observed responses.
        """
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
    def _heading(self) -> list[str]:
        """Return the first lines of the summary, which describe the model."""

    @abstractmethod
    def _log_likelihoods(self) -> Floats:
        """Return the pointwise log-likelihoods, of shape (chains, draws, observations)."""

    def _of_coefficients(self, column: str) -> "pd.Series[float]":
        """Return the coefficients' part of a column of the table, in which they come first."""
        count = len(self._draws.names("coefficients"))
        return self._draws.table[column].iloc[:count].rename(None)
