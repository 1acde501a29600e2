"""The four models of Chan-Golston, Banerjee and Handcock (2020, section IV)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from fpcore._types import Seed
from fpcore.bayes.data import Setup
from fpcore.bayes.fit import RegionalFit
from fpcore.bayes.parameters import Settings
from fpcore.covariance import Covariance, Exponential
from fpcore.errors import check_choice
from fpcore.mcmc.chains import Run
from fpcore.models.posterior import Draws
from fpcore.solvers.base import Solver
from fpcore.solvers.regional.sampler import conjugate, sample
from fpcore.tables.labels import By
from fpcore.tables.table import Table


@dataclass(frozen=True, eq=False)
class _Model:
    """`priors` maps "nugget", "partial_sill", "decay" and "region_variance" to a prior, or to a
    number that fixes it, and "coefficients" to a `Normal`. Those left out get weak defaults,
    and those that a model lacks are passed over, so that one dict serves all four.

    `ratios` fixes each variance as a multiple of one unknown "scale". The draws are then exact,
    and a `Normal` prior's variance is a multiple of the scale too.
    """

    formula: str
    _: KW_ONLY
    priors: Mapping[str, Any] | None = None
    ratios: Mapping[str, Any] | None = None

    _title: ClassVar[str]
    _separate: ClassVar[bool] = False

    def fit(
        self,
        table: object,
        *,
        draws: int = 1000,
        chains: int = 2,
        warmup: int = 300,
        rng: Seed = None,
    ) -> RegionalFit:
        """Fits the rows that have a response. Each chain tunes itself and then keeps `draws`."""
        return self._fit(Table.of(table), Run.of(draws, chains, warmup, rng))

    def _restore(self, table: Table, state: dict[str, Any]) -> RegionalFit:
        return self._fit(table, Run(**state))

    def _fit(self, table: Table, run: Run) -> RegionalFit:
        options = vars(self)
        check_choice("nuggets", options.get("nuggets", "common"), ("regional", "common"))
        setup = Setup.of(table, options, self._separate)
        settings = Settings.of(setup, options)
        if settings.unknowns.priors:
            posterior, values = sample(setup.layout, settings.unknowns, run)
        else:
            posterior, values = conjugate(
                setup.layout, settings.unknowns.fixed, settings.scale, run
            )
            values |= settings.scaled(values["scale"])
        coefficients = setup.trend.coefficients + values["coefficients"] @ setup.trend.basis.T
        values = run.saved or {"coefficients": coefficients} | {
            k: v for k, v in values.items() if k != "coefficients"
        }
        labels = {name: setup.regions for name, v in values.items() if np.ndim(v) == 3}
        kept = Draws(values, labels | {"coefficients": setup.terms})
        if settings.unknowns.priors:
            kept.check()
        return RegionalFit(self, self._title, setup, settings, posterior, kept, run)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Field(_Model):
    covariance: Covariance = field(default_factory=Exponential)
    solver: Solver | Literal["auto"] = "auto"
    crs: Any = None


@dataclass(frozen=True, eq=False)
class TwoStage(_Model):
    """y = Xβ + a region effect + noise. Without a `region`, this is a simple random sample.

    Each region has its own nugget, unless `nuggets="common"`.
    """

    region: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "two-stage"
    _separate = True


@dataclass(frozen=True, eq=False)
class Spatial(_Field):
    """y = Xβ + a spatial field + noise. `coords`, `crs` and `covariance` are as in `Kriging`.

    The "auto" solver is `Dense()` up to 600 observations and `Vecchia()` beyond.
    """

    coords: By = None

    _title = "spatial"


@dataclass(frozen=True, eq=False)
class TwoStageSpatial(_Field):
    """y = Xβ + a region effect + one spatial field + noise, as in `TwoStage` and `Spatial`."""

    region: By = None
    coords: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "two-stage spatial"


@dataclass(frozen=True, eq=False)
class RegionalSpatial(_Field):
    """The same, but each region has its own field, with its own partial sill and decay."""

    region: By = None
    coords: By = None
    _: KW_ONLY
    nuggets: Literal["regional", "common"] = "regional"

    _title = "regional spatial"
    _separate = True
