"""The nested error regression, and its ways to use the weights (Parker et al., sections 3 to 5)."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from fpcore._types import Floats
from fpcore.errors import LARGEST, InputError, check_choice, check_number, warn
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import BoxCox
from fpcore.smallarea.box_cox import FIRST_RELEASE_POWERS, POWERS, box_cox, estimate_power
from fpcore.smallarea.eblup import NestedErrorFit
from fpcore.smallarea.estimates import Eblup
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fit import SmallAreaFit
from fpcore.smallarea.model_matrix import Augment, ModelMatrix
from fpcore.smallarea.models import Model, area_terms
from fpcore.smallarea.sample import AreaSample
from fpcore.solvers.latent.effects import indicators

_TITLES = {
    None: "EBLUP",
    "you-rao": "pseudo-EBLUP",
    "augmented": "augmented EBLUP",
    "pfeffermann-sverchkov": "Pfeffermann-Sverchkov predictor",
}


@dataclass(frozen=True, eq=False)
class NestedError(Model):
    """y = Xβ + an area effect + noise, fitted by "reml", "ml" or hierarchical "bayes".

    With `weights`, the `adjustment` is "you-rao" (the default), "pfeffermann-sverchkov", or
    "augmented" by a covariate: the inclusion "probability", its "log", or the "weight".

    Under a `transform` of y + `shift`, results are the empirical best ones for y itself. The
    Box-Cox `power` is estimated between −2 and 2 unless given. Under a negative power, predictions
    are truncated at ten times the largest y + `shift`. `mse` is for totals and means without a
    transform.

    An area variance near zero is raised for the errors, though not for the estimates.
    """

    weights: str | None = None
    _: KW_ONLY
    method: Literal["reml", "ml", "bayes"] = "reml"
    adjustment: Literal["you-rao", "augmented", "pfeffermann-sverchkov"] | None = None
    augment: Augment = "probability"
    transform: Literal["log", "box-cox"] | None = None
    shift: float = 0.0
    power: float | None = None
    mse: Literal["prasad-rao", "bootstrap"] = "prasad-rao"

    def _fit(self, table: object, run: Run) -> NestedErrorFit | SmallAreaFit:
        adjustment = self._checked_adjustment()
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "gaussian")
        design = ModelMatrix(
            sample, self.weights, self.augment if adjustment == "augmented" else None
        )
        transform = self._transform(design, run)
        terms = area_terms(sample)
        if self.method == "bayes":
            return self._posterior(
                "hierarchical Bayes model", design, terms, run, transform=transform
            )
        y = transform.to_model(sample.data.response) if transform else sample.data.response
        y = y - design.observed_offset
        tilt = _weight_slope(sample, y) if adjustment == "pfeffermann-sverchkov" else (0.0, 0.0)
        eblup = Eblup.of(y, design, adjustment, self.method == "reml", tilt, is_first_release(run))
        fit = NestedErrorFit.of(self, _TITLES[adjustment], eblup, design, terms, transform, run)
        if fit.area_variance == 0 and not eblup.trend.exact:
            warn(
                "The area variance is estimated as 0, on the boundary, so the predictions have no "
                "area effects. The sample cannot rule those out, and the errors allow for a "
                f"variance of {eblup.error_variance:.3g}. To average over the variance, use "
                "method='bayes'."
            )
        return fit

    @property
    def _is_revised(self) -> bool:
        """Return whether the power is estimated. A fit by REML or ML checks its errors too."""
        return self.transform == "box-cox" and self.power is None

    def _checked_adjustment(self) -> str | None:
        check_choice("method", self.method, ("reml", "ml", "bayes"))
        check_choice("mse", self.mse, ("prasad-rao", "bootstrap"))
        if self.area is None:
            raise InputError("Name the column of areas with area=.")
        if self.priors and self.method != "bayes":
            raise InputError("Only method='bayes' takes priors=.")
        if self.weights is None:
            if self.adjustment is not None:
                raise InputError("An adjustment needs the column of weights=.")
            return None
        adjustment = self.adjustment or "you-rao"
        check_choice("adjustment", adjustment, [name for name in _TITLES if name])
        if self.method == "bayes" and adjustment != "augmented":
            raise InputError(
                "With weights, use adjustment='augmented', PseudoLikelihood or JointModel."
            )
        return adjustment

    def _transform(self, design: ModelMatrix, run: Run) -> BoxCox | None:
        shift, data = check_number("shift", self.shift, -LARGEST, LARGEST), design.sample.data
        if (self.power is not None and self.transform != "box-cox") or (
            shift and not self.transform
        ):
            raise InputError("shift= needs a transform, and power= needs transform='box-cox'.")
        if self.transform is None:
            return None
        check_choice("transform", self.transform, ("log", "box-cox"))
        remedy = f"Give a shift above {-data.response.min():g}."
        data.sample.refuse(
            data.response + shift <= 0, "The response plus shift is not positive", remedy
        )
        if self.transform == "log" or self.power == 0:
            return BoxCox(0.0, shift)
        if self.power is not None:
            return box_cox(design, check_number("power", self.power, -4, 4), shift)
        bounds = FIRST_RELEASE_POWERS if is_first_release(run) else POWERS
        return box_cox(design, estimate_power(design, shift, bounds), shift)


def _weight_slope(sample: AreaSample, y: Floats) -> tuple[float, float]:
    """a in E[w] = k_i exp(x'b + a y) (equation 21), by quasi-likelihood, and its standard error."""
    if not np.ptp(y):
        return 0.0, 0.0
    z, codes = np.column_stack([sample.data.design, y]), sample.codes
    mean = indicators(codes, len(sample.areas)).T / np.bincount(codes)[:, np.newaxis]
    sizes = np.linalg.norm(z - z.mean(axis=0), axis=0)
    z = (z - (mean @ z)[codes]) / np.where(sizes > 0, sizes, np.inf)
    inverse = np.linalg.pinv(z.T @ z, 1e-10, hermitian=True)
    slopes = inverse @ (z.T @ np.log(sample.weights))
    for _ in range(200):
        ratios = sample.weights * np.exp(-z @ slopes)
        errors = ratios / (mean @ ratios)[codes] - 1
        slopes += (step := inverse @ (z.T @ errors)) / 2
        if np.abs(z @ step).max() < 1e-10:
            break
    return float(slopes[-1] / sizes[-1]), float(
        np.linalg.norm(errors * (z @ inverse[-1])) / sizes[-1]
    )
