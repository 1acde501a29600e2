"""The fit of a model with regions and a spatial field, and the comparison of such fits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats
from fpcore.bayes.data import ModelData
from fpcore.bayes.parameters import Parameters
from fpcore.bayes.predictor import RegionalPredictor
from fpcore.bayes.scores import (
    log_normal,
    pointwise_scores,
    prediction_errors,
    standard_error_of_sum,
    total_scores,
)
from fpcore.bayes.transformed import TransformedRegionalPredictor
from fpcore.design import Design
from fpcore.errors import InputError
from fpcore.estimate import Estimate, Results, check_level, tabulate
from fpcore.mcmc.chains import Run
from fpcore.mcmc.summaries import of_normals
from fpcore.models.posterior import Draws, PosteriorFit
from fpcore.models.transforms import describe_transform, method_suffix
from fpcore.population.posterior import PosteriorPopulation
from fpcore.population.transformed import TransformedPosterior
from fpcore.predictive.response import BoxCox
from fpcore.runtime.machine import require_memory
from fpcore.solvers.regional.factor import Factor
from fpcore.solvers.regional.posterior import Posterior, ThetaDraw
from fpcore.tables.formula import Observations
from fpcore.tables.labels import warn_of_spellings
from fpcore.tables.table import Table

if TYPE_CHECKING:
    from fpcore.bayes.models import RegionalModel


@dataclass(frozen=True, eq=False, repr=False)
class RegionalFit(PosteriorFit):
    """The result of fitting `TwoStage`, `Spatial`, `TwoStageSpatial` or `RegionalSpatial`.

    Its `population` gives posterior means, standard deviations and credible intervals, and also
    joint posterior draws.

    Attributes
    ----------
    model : TwoStage, Spatial, TwoStageSpatial or RegionalSpatial
        The model that was fitted.
    """

    model: "RegionalModel"
    _model_data: ModelData
    _parameters: Parameters
    _posterior: Posterior
    _draws: Draws
    _run: Run

    if TYPE_CHECKING:
        # The inherited method returns this narrower type, which has `draws`.
        def population(
            self,
            frame: object = None,
            *,
            id: str | None = None,
            design: Design | None = None,
            nonsample: object = None,
            means: object = None,
            counts: str | None = None,
            executor: Any = None,
            scratch: str | None = None,
        ) -> PosteriorPopulation: ...

    @property
    def priors(self) -> dict[str, Any]:
        """Each covariance parameter's prior or fixed value, the defaults included."""
        return dict(self._parameters.settings)

    @property
    def power(self) -> float | None:
        """The power of the Box-Cox transform: 0 for the logarithm, and None without a transform."""
        return None if self._transform is None else self._transform.power

    @shared_parameters
    def spatial_effects(self, table: object = None, *, level: float = 0.95) -> Estimate:
        """Estimate the spatial field, without the trend, the region effects or the noise.

        Parameters
        ----------
        table : DataFrame, optional
            The rows at which to estimate it, with the model's columns. By default they are the
            observed units.
        {level}

        Returns
        -------
        Estimate
            The posterior mean, standard deviation and credible interval at each row.
        """
        if not self._model_data.layout.has_field:
            raise InputError("This model has no spatial field.")
        rows = self._data.sample if table is None else Table.of(table, "the table to predict")
        level = check_level(level)
        field = self._model_predictor(rows, np.ones(len(rows))).distributions(field_only=True)
        results = of_normals(field.mean.T, field.sd.T, level)
        return tabulate(results, self._name, level, rows.index())

    @shared_parameters
    def region_effects(self, *, level: float = 0.95) -> Estimate:
        """Estimate each sampled region's departure from the trend.

        Parameters
        ----------
        {level}

        Returns
        -------
        Estimate
            The posterior mean, standard deviation and credible interval of each region's effect.
        """
        if self._model_data.region is None:
            raise InputError("This model has no regions.")
        level = check_level(level)
        regions = self._model_data.regions
        count = self._posterior.affordable(rows=0, least=100, most=1000)
        thetas = self._posterior.representatives(count, {}, len(regions))
        means, sds = self._posterior.mixture(Factor.region_effects, thetas)
        return tabulate(of_normals(means, sds, level), self._name, level, regions)

    def scores(self) -> "pd.Series[float]":
        """Score how well the model predicts its own sample. Lower scores are better.

        WAIC and D are computed given the spatial effects, and so reward a small nugget. `loo` has
        those effects integrated out, which makes it the better one for choosing a model. Under
        a transform, `loo` and `waic` are of the response itself, but D is of its transform.

        Returns
        -------
        pandas.Series
            `loo` is −2 times the leave-one-out log density. `waic` is Watanabe's criterion, whose
            penalty is `p_waic`. Their standard errors are `loo_se` and `waic_se`. `D` is Gelfand
            and Ghosh's (1998) loss, the sum of the misfit `G` and the predictive variance `P`.
        """
        return total_scores(self._pointwise)

    @property
    def _data(self) -> Observations:  # type: ignore[override]
        return self._model_data.as_observed

    @property
    def _transform(self) -> BoxCox | None:
        return self._model_data.transform

    @property
    def _in_memory(self) -> Any:  # type: ignore[override]
        return super()._in_memory if self._transform is None else TransformedPosterior

    @property
    def _log_slopes(self) -> Floats | float:
        """What each observation's log density on the model's scale lacks to be one of y."""
        return 0.0 if self._transform is None else self._transform.log_slopes(self._data.response)

    @property
    def _name(self) -> str:
        return f"Bayesian {self.model._title} model{method_suffix(self._transform)}"

    @cached_property
    def _pointwise(self) -> pd.DataFrame:
        """Each observation's contribution to each score, in the sample's order."""
        scores = pointwise_scores(self._posterior).set_axis(self._model_data.order).sort_index()
        jacobian = 2 * self._log_slopes
        return scores.assign(loo=scores.loo - jacobian, waic=scores.waic - jacobian)

    def _state(self) -> Any:
        state = self._run.state(self._draws.values)
        return state if self._transform is None else state | {"power": self.power}

    def _heading(self) -> list[str]:
        layout = self._model_data.layout
        sample = f"{layout.size:,} observations"
        if self._model_data.region is not None:
            sample += f" in {layout.regions:,} regions"
        lines = [f"{self._name} of {self.model.formula}, on {sample}"]
        if layout.has_field:
            solver = "Dense()" if layout.is_exact else f"Vecchia(neighbors={layout.neighbors})"
            lines.append(f"{type(layout.family).__name__} covariance. Solver: {solver}")
        return [*lines, *describe_transform(self._transform), *self._parameters.describe()]

    def _predictions(self, table: Table, level: float) -> Results:
        warn_of_spellings(self._data.sample, table, self._model_data.region)
        predictor = self._predictor(table, np.ones(len(table)))
        if isinstance(predictor, TransformedRegionalPredictor):
            return predictor.predictions(level)
        distributions = predictor.distributions()
        return of_normals(distributions.mean.T, distributions.sd.T, level)

    def _predictor(
        self, table: Table, counts: Floats
    ) -> RegionalPredictor | TransformedRegionalPredictor:
        inner = self._model_predictor(table, counts)
        if self._transform is None:
            return inner
        return TransformedRegionalPredictor(inner, self._transform, counts)

    def _model_predictor(self, table: Table, counts: Floats) -> RegionalPredictor:
        """Return the predictor of a table's rows on the model's scale."""
        new = self._model_data.new_rows(table)
        return RegionalPredictor(
            data=self._model_data,
            posterior=self._posterior,
            rows=new.rows,
            trend=new.trend,
            counts=counts,
            unsampled=self._parameters.of_unsampled(new.unsampled_regions),
            regions=len(self._model_data.regions) + len(new.unsampled_regions),
        )

    def _log_likelihoods(self) -> Floats:
        """Return each observation's log density given θ and the others (Bürkner et al. 2021)."""
        posterior = self._posterior
        layout = posterior.layout
        chains, draws, _ = self._draws.values["coefficients"].shape
        require_memory(32 * chains * draws * layout.size, "The log-likelihood", "Use scores().")
        if posterior.scale == 0:
            raise InputError("The model fits exactly, so the observations have no density.")
        thetas = []
        for draw in range(len(posterior.draws["nugget"])):
            theta = layout.theta({name: values[draw] for name, values in posterior.draws.items()})
            thetas.append(ThetaDraw(theta, scales=np.ones(1)))
        errors, sds = posterior.mixture(prediction_errors, thetas)
        scales = np.reshape(self._draws.values.get("scale", 1.0), (-1, 1))
        log_densities = log_normal(errors, scales * sds**2)
        log_densities = log_densities[:, np.argsort(self._model_data.order)] + self._log_slopes
        return log_densities.reshape(chains, draws, -1)


def compare(fits: Mapping[str, RegionalFit]) -> pd.DataFrame:
    """Compare fits of one sample by their scores.

    Parameters
    ----------
    fits : dict of RegionalFit
        The fits, by name. They must have the same observations, in the same order.

    Returns
    -------
    pandas.DataFrame
        The `scores` of each fit, with the lowest `loo` first. `loo_difference` is a fit's `loo`
        less the lowest, and `difference_se` is the standard error of that difference.

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"y": [3, 4, 2, 9, 8, 10, 5, 6, 7], "zone": list("aaabbbccc")}
    >>> pooled = fp.bayes.TwoStage("y ~ 1", ratios={})
    >>> by_zone = fp.bayes.TwoStage("y ~ 1", "zone", ratios={"region_variance": 4})
    >>> fits = {"pooled": pooled.fit(sample, rng=0), "by zone": by_zone.fit(sample, rng=0)}
    >>> list(fp.bayes.compare(fits).index)
    ['by zone', 'pooled']
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, RegionalFit) for fit in given):
        raise InputError("Give a dict of one or more fits from fp.bayes, by name.")
    if not all(np.array_equal(fit._data.response, given[0]._data.response) for fit in given):
        raise InputError("The fits must be of the same observations, in the same order.")
    table = pd.DataFrame({name: fit.scores() for name, fit in fits.items()}).T.sort_values("loo")
    best = fits[table.index[0]]
    differences = [fits[name]._pointwise.loo - best._pointwise.loo for name in table.index]
    table.insert(2, "loo_difference", [terms.sum() for terms in differences])
    table.insert(3, "difference_se", [standard_error_of_sum(terms) for terms in differences])
    return table
