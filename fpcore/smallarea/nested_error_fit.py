"""The nested error regression as fitted by REML or ML."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Integers
from fpcore.estimate import Estimate, check_level, tabulate
from fpcore.intervals import normal_interval
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import BoxCox
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.eblup import Eblup
from fpcore.smallarea.empirical_best import BestPredictor
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fits import PointFit
from fpcore.smallarea.left_out import FittedLikelihood
from fpcore.smallarea.mixed_model_draws import MixedModelDraws, antithetic_normals, symmetric_root
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Shifted
from fpcore.smallarea.terms import area_terms
from fpcore.solvers.linear.complement import Complement
from fpcore.tables.table import Table

if TYPE_CHECKING:
    from fpcore.smallarea.nested_error import NestedError

_MOST_ENTRIES = 2**24  # beyond which a fit of many areas keeps fewer draws
_LEAST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class NestedErrorFit(PointFit):
    """The result of `NestedError.fit` by REML or ML.

    Its coefficients, variances and effects are on the scale of any transform.

    Attributes
    ----------
    model : NestedError
        The model that was fitted.
    log_likelihood : float
        The restricted or full log-likelihood at the estimates.
    """

    model: "NestedError[NestedErrorFit]"
    _eblup: Eblup

    @classmethod
    def _of(
        cls, model: "NestedError[Any]", title: str, eblup: Eblup, matrix: ModelMatrix, run: Run
    ) -> "NestedErrorFit":
        """Return the fit that holds those estimates."""
        drawn, rule = _draws(eblup, matrix, run)
        notes = [f"Fitted by {model.method.upper()}"]
        if eblup.weight_slope_se:
            notes.append(
                f"The weights go as exp({eblup.weight_slope:.4g} y), ± {eblup.weight_slope_se:.2g}"
            )
        if eblup.area_variance_for_errors > eblup.area_variance:
            notes.append(
                "The area variance is too near 0 to be resolved, so the errors take it as "
                f"{eblup.area_variance_for_errors:.6g}"
            )
        basis = eblup.trend.basis
        return cls(
            model=model,
            _title=title,
            _notes=notes,
            _matrix=matrix,
            _drawn=drawn,
            _rule=rule,
            _run=run,
            _coefficients=eblup.trend.coefficients + basis @ eblup.fit.coefficients[0],
            _covariance=basis @ eblup.errors.covariance @ basis.T,
            _variances={"area_variance": eblup.area_variance, "unit_variance": eblup.unit_variance},
            log_likelihood=eblup.log_likelihood,
            _eblup=eblup,
        )

    @property
    def area_variance(self) -> float:
        """The variance of the area effects."""
        return self._eblup.area_variance

    @property
    def unit_variance(self) -> float:
        """The variance of a unit's error."""
        return self._eblup.unit_variance

    @property
    def power(self) -> float | None:
        """The power of the Box-Cox transform: 0 for the logarithm, and None without a transform."""
        transform = self._response_model
        return transform.power if isinstance(transform, BoxCox) else None

    @shared_parameters
    def area_effects(self, *, level: float = 0.95) -> Estimate:
        """Predict each sampled area's departure from the regression, on the model's scale.

        The standard errors are those of Prasad and Rao (1990).

        Parameters
        ----------
        {level}

        Returns
        -------
        Estimate
            An effect for each sampled area.
        """
        level = check_level(level)
        eblup = self._eblup
        areas = self._matrix.sample.areas
        no_trend = np.zeros(eblup.errors.gamma_x.shape)
        mean_squared_errors = eblup.errors.of(no_trend, sparse.eye_array(len(areas), format="csr"))
        results = normal_interval(eblup.fit.effects[0], mean_squared_errors, level)
        return tabulate(results, self._name, level, areas)

    def _heading(self) -> list[str]:
        """Return the summary's first lines, with the method of fitting before the transform."""
        method, *others = self._notes
        return [*self._title_lines(), method, *self._response_model.describe(), *others]

    @property
    def _is_outdated(self) -> bool:
        if not is_first_release(self._run):
            return False
        eblup = self._eblup
        power_stopped_at_zero = self.model._is_revised and self.power == 0
        is_weighted = self.model.weights is not None and self._matrix.augment is None
        variance_is_near_zero = eblup.arrays.away_from_zero(eblup.fit) is not eblup.fit
        return power_stopped_at_zero or is_weighted or variance_is_near_zero

    def _predictor(self, table: Table, counts: Floats | None) -> BestPredictor:
        """Return the rows' predictor. `counts` are given if the rows are a whole nonsample."""
        eblup = self._eblup
        cells = self._cells(table, counts)
        by_draws = self._cell_predictor(cells, counts)
        areas, unsampled = self._matrix.sample.area_codes(cells.table)
        complement = self._complement(areas[cells.of_rows], counts)
        predictor = BestPredictor(
            cell_distributions=by_draws.cell_distributions,
            draw_count=by_draws.draw_count,
            cell=by_draws.cell,
            counts=by_draws.counts,
            response_model=by_draws.response_model,
            seed=by_draws.seed,
            eblup=eblup,
            baseline=eblup.trend.mean(cells.design) + self._matrix.offset(cells.table),
            design=eblup.trend.rotate(cells.design),
            areas=areas,
            unsampled_count=len(unsampled),
            replicates=self._run.chains * self._run.draws if self.model.mse == "bootstrap" else 0,
            complement=complement,
            left_out=by_draws.left_out,
            assisting=by_draws.assisting,
        )
        if predictor.complement is None:
            return predictor
        return replace(predictor, cell_distributions=predictor.corrected_distributions)

    def _fitted_likelihood(self) -> FittedLikelihood:
        sample = self._matrix.sample
        weights: Floats = np.ones(len(sample.codes))
        if self._eblup.is_you_rao:
            # Weights that add up to each area's effective size give You and Rao's shrinkage.
            sums = np.bincount(sample.codes, sample.weights)
            squares = np.bincount(sample.codes, sample.weights**2)
            weights = sample.weights * (sums / squares)[sample.codes]
        return FittedLikelihood(weights, self._variances)

    def _complement(self, areas: Integers, counts: Floats | None) -> Complement | None:
        """Return what the weights say of a whole nonsample, whose rows lie in those areas."""
        eblup = self._eblup
        if counts is None or not eblup.uses_complement:
            return None
        sample = self._matrix.sample
        size = len(sample.areas)
        unobserved = np.bincount(areas, counts, size)[:size].astype(float)
        return Complement.of(sample.codes, sample.weights, unobserved, eblup.is_you_rao)


def _draws(eblup: Eblup, matrix: ModelMatrix, run: Run) -> tuple[MixedModelDraws, Shifted]:
    """Return draws of the coefficients and effects, and the rule for unobserved units.

    Quantiles and simulation use them. They spread as Prasad and Rao's (1990) errors do.
    """
    errors = eblup.errors
    p = len(matrix.names)
    area_count = len(errors.g1)
    size = p + area_count + 1  # The last variable is the error of the rule's shift.
    count = run.chains * run.draws
    if not is_first_release(run):
        count = min(count, max(_MOST_ENTRIES // size, _LEAST_DRAWS))
    require_memory(
        40 * count * size,
        f"Holding {count:,} draws of {area_count:,} area effects",
        "Ask for fewer draws or chains.",
    )
    normals = antithetic_normals((count, size), run.generator())
    beta_errors = normals[:, :p] @ symmetric_root(errors.covariance).T
    effect_sds = np.sqrt(np.maximum(errors.g1 + errors.g3_correction, 0))
    effect_errors = effect_sds * normals[:, p:-1] - beta_errors @ errors.gamma_x.T
    latent = np.hstack([eblup.fit.coefficients + beta_errors, eblup.fit.effects + effect_errors])
    drawn = MixedModelDraws(
        trend=eblup.trend,
        names=matrix.names,
        terms=area_terms(matrix.sample),
        response_model=matrix.sample.response_model,
        latent=latent[np.newaxis],
        hyperparameters={
            "area_variance": np.full((1, count), eblup.area_variance_for_errors),
            "unit_variance": np.full((1, count), eblup.population_variance),
        },
        seed=run.seed,
        offset=matrix.offset,
    )
    return drawn, Shifted(eblup.shift + sqrt(eblup.shift_variance) * normals[:, -1])
