"""The nested error regression as fitted by REML or ML."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import sqrt
from typing import Any

import numpy as np
from scipy import sparse

from fpcore._types import Floats, Integers
from fpcore.estimate import Estimate, check_level, tabulate
from fpcore.intervals import normal_interval
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import BoxCox
from fpcore.runtime.machine import require_memory
from fpcore.smallarea.empirical_best import BestPredictor
from fpcore.smallarea.estimates import Eblup
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fit import PointFit
from fpcore.smallarea.mixed_model import MixedModelDraws
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Shifted
from fpcore.smallarea.pseudo_likelihood_ml import paired_normals, root_of
from fpcore.smallarea.terms import Term
from fpcore.solvers.linear.complement import Complement
from fpcore.tables import labels
from fpcore.tables.table import Table

_DRAWN_ENTRIES = 2**24  # beyond which a fit of many areas keeps fewer draws
_LEAST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class NestedErrorFit(PointFit):
    """The result of `NestedError.fit` by REML or ML."""

    _eblup: Eblup

    @classmethod
    def of(
        cls,
        model: Any,
        title: str,
        eblup: Eblup,
        design: ModelMatrix,
        terms: Sequence[Term],
        transform: BoxCox | None,
        run: Run,
    ) -> "NestedErrorFit":
        drawn, rule = _draws(eblup, design, terms, run)
        notes = [f"Fitted by {model.method.upper()}"]
        if transform:
            notes.append(transform.describe()[0])
        if eblup.tilt_se:
            notes.append(f"The weights go as exp({eblup.tilt:.4g} y), ± {eblup.tilt_se:.2g}")
        if eblup.error_variance > eblup.area_variance:
            notes.append(
                "The area variance is too near 0 to be resolved, so the errors take it as "
                f"{eblup.error_variance:.6g}"
            )
        basis = eblup.trend.basis
        return cls(
            model=model,
            _title=title,
            _notes=notes,
            _design=design,
            _drawn=drawn,
            _rule=rule,
            _transform=transform,
            _run=run,
            _coefficients=eblup.trend.coefficients + basis @ eblup.fit.coefficients[0],
            _covariance=basis @ eblup.errors.covariance @ basis.T,
            _variances={"area_variance": eblup.area_variance, "unit_variance": eblup.unit_variance},
            log_likelihood=eblup.log_likelihood,
            _eblup=eblup,
        )

    @property
    def power(self) -> float | None:
        """The power of the Box-Cox transform, which is 0 for the logarithm."""
        return None if self._transform is None else self._transform.power

    def area_effects(self, *, level: float = 0.95) -> Estimate:
        """Return each sampled area's departure from the regression, on the model's scale."""
        eblup = self._eblup
        areas = self._design.sample.areas
        no_trend = np.zeros(eblup.errors.pulled.shape)
        errors = eblup.errors.of(no_trend, sparse.eye_array(len(areas), format="csr"))
        level = check_level(level)
        results = normal_interval(eblup.fit.effects[0], errors, level)
        return tabulate(results, self._name, level, areas, None)

    @property
    def _is_outdated(self) -> bool:
        if not is_first_release(self._run):
            return False
        eblup = self._eblup
        stopped_at_zero = self.model._is_revised and self.power == 0
        is_weighted = self.model.weights is not None and self._design.augment is None
        is_near_zero = eblup.arrays.away_from_zero(eblup.fit) is not eblup.fit
        return bool(stopped_at_zero or is_weighted or is_near_zero)

    def _predictor(self, table: Table, counts: Floats | None) -> BestPredictor:
        """Return the rows' predictor. `counts` are given if the rows are a whole nonsample."""
        eblup = self._eblup
        sample = self._design.sample
        cells, design, cell = self._cells(table, counts)
        common = self._cell_predictor(cells, design, cell, counts)
        areas, unsampled = labels.extend(sample.data.sample, cells, sample.area)
        predictor = BestPredictor(
            **{field.name: getattr(common, field.name) for field in fields(common)},
            eblup=eblup,
            trend=eblup.trend.mean(design) + self._design.offset(cells),
            design=eblup.trend.rotate(design),
            areas=areas,
            unsampled=len(unsampled),
            replicates=self._run.chains * self._run.draws if self.model.mse == "bootstrap" else 0,
            complement=self._complement(areas[cell], counts),
        )
        if predictor.complement is None:
            return predictor
        return replace(predictor, conditional=predictor.shifted_conditional)

    def _complement(self, areas: Integers, counts: Floats | None) -> Complement | None:
        """Return what the weights say of a whole nonsample, whose rows lie in those areas."""
        eblup = self._eblup
        if counts is None or not eblup.uses_complement:
            return None
        sample = self._design.sample
        size = len(sample.areas)
        unobserved = np.bincount(areas, counts, size)[:size].astype(float)
        return Complement.of(sample.codes, sample.weights, unobserved, eblup.is_you_rao)


def _draws(
    eblup: Eblup, design: ModelMatrix, terms: Sequence[Term], run: Run
) -> tuple[MixedModelDraws, Shifted]:
    """Return draws of the coefficients and effects, and the rule for unobserved units.

    Quantiles and simulation use them. They spread as Prasad and Rao's errors do.
    """
    errors = eblup.errors
    p = len(design.names)
    size = p + len(errors.effect) + 1
    count = run.chains * run.draws
    if not is_first_release(run):
        count = min(count, max(_DRAWN_ENTRIES // size, _LEAST_DRAWS))
    require_memory(
        40 * count * size,
        f"Holding {count:,} draws of {len(errors.effect):,} area effects",
        "Ask for fewer draws or chains.",
    )
    normals = paired_normals((count, size), run.generator())
    gaps = normals[:, :p] @ root_of(errors.covariance).T
    sds = np.sqrt(np.maximum(errors.effect + errors.estimation, 0))
    effects = sds * normals[:, p:-1] - gaps @ errors.pulled.T
    latent = np.hstack([eblup.fit.coefficients + gaps, eblup.fit.effects + effects])
    values = {
        "area_variance": np.full((1, count), eblup.error_variance),
        "unit_variance": np.full((1, count), eblup.population_variance),
    }
    drawn = MixedModelDraws(
        eblup.trend, design.names, terms, latent[np.newaxis], values, run.seed, offset=design.offset
    )
    shifts = eblup.tilt * eblup.unit_variance + sqrt(eblup.shift_variance) * normals[:, -1]
    return drawn, Shifted(shifts, True)
