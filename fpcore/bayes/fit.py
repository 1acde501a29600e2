"""The posterior of a model with regions and a field."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats
from fpcore.bayes import scores as _scores
from fpcore.bayes.data import Setup
from fpcore.bayes.parameters import Settings
from fpcore.bayes.predictor import RegionalPredictor
from fpcore.errors import InputError
from fpcore.estimate import Estimate, Results, check_level, tabulate
from fpcore.mcmc.chains import Run
from fpcore.mcmc.summaries import of_normals
from fpcore.models.posterior import Draws, PosteriorFit
from fpcore.runtime.machine import require_memory
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.posterior import Member, Posterior
from fpcore.solvers.regional.sampler import theta_of
from fpcore.tables.formula import Observations
from fpcore.tables.labels import warn_of_spellings
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class RegionalFit(PosteriorFit):
    """The result of fitting `TwoStage`, `Spatial`, `TwoStageSpatial` or `RegionalSpatial`."""

    model: Any
    _title: str
    _setup: Setup
    _unknowns: Settings
    _posterior: Posterior
    _draws: Draws
    _run: Run

    @property
    def priors(self) -> dict[str, Any]:
        """Each covariance parameter's prior or fixed value, the defaults included."""
        return dict(self._unknowns.given)

    def spatial_effects(self, table: object = None, *, level: float = 0.95) -> Estimate:
        """The field at the observed units, or at the rows of a table."""
        if self._setup.layout.shape is None:
            raise InputError("This model has no spatial field.")
        rows = self._data.sample if table is None else Table.of(table, "the table to predict")
        level, distributions = (
            check_level(level),
            self._predictor(rows, np.ones(len(rows))).distributions(True),
        )
        return tabulate(
            of_normals(distributions.mean.T, distributions.sd.T, level),
            self._name,
            level,
            rows.index(),
            None,
        )

    def region_effects(self, *, level: float = 0.95) -> Estimate:
        """Each sampled region's departure from the trend."""
        if self._setup.region is None:
            raise InputError("This model has no regions.")
        level, posterior = check_level(level), self._posterior
        members = posterior.members(
            posterior.affordable(0, 100, 1000), {}, len(self._setup.regions)
        )
        parts = of_normals(*posterior.distributions(Factor.region_effects, members), level)
        return tabulate(parts, self._name, level, self._setup.regions, None)

    def scores(self) -> "pd.Series[float]":
        """Leave-one-out deviance, WAIC, and Gelfand and Ghosh's D = G + P. Less is better.

        WAIC and D are given the spatial effects, and so reward a small nugget. `loo` does not.
        """
        return _scores.totalled(self._pointwise)

    @property
    def _data(self) -> Observations:  # type: ignore[override]
        return self._setup.data

    @property
    def _name(self) -> str:
        return f"Bayesian {self._title} model"

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        return _scores.pointwise(self._posterior).set_axis(self._setup.order).sort_index()

    def _state(self) -> Any:
        return self._run.state(self._draws.values)

    def _heading(self) -> list[str]:
        layout = self._setup.layout
        where = f" in {layout.regions:,} regions" * (self._setup.region is not None)
        sample = f"{len(layout.residuals):,} observations{where}"
        lines = [f"{self._name} of {self.model.formula}, on {sample}"]
        if layout.shape is not None:
            solver = "Dense()" if layout.is_exact else f"Vecchia(neighbors={layout.neighbors})"
            lines.append(f"{type(layout.shape).__name__} covariance. Solver: {solver}")
        return [*lines, *self._unknowns.describe()]

    def _predictions(self, table: Table, level: float) -> Results:
        warn_of_spellings(self._data.sample, table, self._setup.region)
        distributions = self._predictor(table, np.ones(len(table))).distributions()
        return of_normals(distributions.mean.T, distributions.sd.T, level)

    def _predictor(self, table: Table, counts: Floats) -> RegionalPredictor:
        rows, trend, new = self._setup.rows(table)
        regions = self._unknowns.unsampled(new), len(self._setup.regions) + len(new)
        return RegionalPredictor(self._setup, self._posterior, rows, trend, counts, *regions)

    def _log_likelihoods(self) -> Floats:
        """Given θ and the other observations (Bürkner et al. 2021)."""
        posterior, (chains, draws, _) = self._posterior, self._draws.values["coefficients"].shape
        require_memory(
            32 * chains * draws * len(self._setup.order), "The log-likelihood", "Use scores()."
        )
        if posterior.scale == 0:
            raise InputError("The model fits exactly, so the observations have no density.")
        rows = zip(*posterior.draws.values(), strict=True)
        thetas = (
            theta_of(posterior.layout, dict(zip(posterior.draws, row, strict=True))) for row in rows
        )
        errors, sds = posterior.distributions(
            _scores.prediction_errors, [Member(t, np.ones(1)) for t in thetas]
        )
        scales = np.reshape(self._draws.values.get("scale", 1.0), (-1, 1))
        densities = _scores.log_normal(errors, scales * sds**2)
        return densities[:, np.argsort(self._setup.order)].reshape(chains, draws, -1)


def compare(fits: Mapping[str, RegionalFit]) -> pd.DataFrame:
    """The `scores()` of fits of one sample by name, best first, with each `loo` less the best."""
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, RegionalFit) for f in fits.values())
    ):
        raise InputError("Give a dict of one or more fits from fp.bayes, by name.")
    first, *others = (fit._data.response for fit in fits.values())
    if not all(np.array_equal(first, other) for other in others):
        raise InputError("The fits must be of the same observations, in the same order.")
    table = pd.DataFrame({name: fit.scores() for name, fit in fits.items()}).T.sort_values("loo")
    gaps = [fits[name]._pointwise.loo - fits[table.index[0]]._pointwise.loo for name in table.index]
    table.insert(2, "loo_difference", [gap.sum() for gap in gaps])
    table.insert(3, "difference_se", [_scores.standard_error(gap) for gap in gaps])
    return table
