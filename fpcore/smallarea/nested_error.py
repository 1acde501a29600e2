"""The nested error regression, and its ways to use survey weights."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, get_args, overload

from fpcore.errors import LARGEST, InputError, check_choice, check_number, warn
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import BoxCox, Identity, Response
from fpcore.predictive.transform_choice import POWERS
from fpcore.smallarea.box_cox import FIRST_RELEASE_POWERS, box_cox, estimate_power
from fpcore.smallarea.docstrings import small_area_parameters
from fpcore.smallarea.eblup import Adjustment, Eblup
from fpcore.smallarea.first_release import is_first_release
from fpcore.smallarea.fits import SmallAreaFit
from fpcore.smallarea.model import FitT, SmallAreaModel
from fpcore.smallarea.model_matrix import Augment, ModelMatrix
from fpcore.smallarea.nested_error_fit import NestedErrorFit
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.terms import area_terms
from fpcore.tables.labels import By

Transform = Literal["log", "box-cox"]
ErrorMethod = Literal["prasad-rao", "bootstrap"]

_TITLES = {
    None: "EBLUP",
    "you-rao": "pseudo-EBLUP",
    "augmented": "augmented EBLUP",
    "pfeffermann-sverchkov": "Pfeffermann-Sverchkov predictor",
}


@small_area_parameters
@dataclass(frozen=True, eq=False)
class NestedError(SmallAreaModel[FitT]):
    """Nested error regression (Battese, Harter and Fuller 1988).

    The model is y = x'β + v + e, with a normal effect v of each area and a normal error e of each
    unit. Under a transform it holds for the transform of y + `shift`, and the results are the
    empirical best predictors for y itself (Molina and Rao 2010).

    By REML or ML, an area variance near zero is raised for the errors, though not for the
    estimates.

    Parameters
    ----------
    {formula}
    {area}
    weights : str, optional
        The column of survey weights, which the `adjustment` uses.
    {area_priors}
    method : {"reml", "ml", "bayes"}, default "reml"
        Restricted or full maximum likelihood, or hierarchical Bayes. Only ``"bayes"`` takes
        `priors`, and with weights it needs ``adjustment="augmented"``.
    adjustment : {"you-rao", "augmented", "pfeffermann-sverchkov"}, optional
        How the weights are used. The default with weights is the pseudo-EBLUP of You and Rao
        (2002). ``"augmented"`` adds a function of the weight as a covariate (Verret et al. 2015).
        Pfeffermann and Sverchkov (2007) shift unobserved units by a model of the weight given y.
    augment : {"probability", "log", "weight"}, default "probability"
        The covariate that the augmented model adds: the inclusion probability, its logarithm, or
        the weight.
    transform : {"log", "box-cox"}, optional
        The transform of y + `shift` that is normal.
    shift : float, default 0
        A number added to y before the transform, to make it positive.
    power : float, optional
        The Box-Cox power, from −4 to 4. By default it is estimated between −2 and 2. Under a
        negative power, predictions are truncated at ten times the largest y + `shift`.
    mse : {"prasad-rao", "bootstrap"}, default "prasad-rao"
        The errors of totals and means, by REML or ML and without a transform: the formula of
        Prasad and Rao (1990), or a parametric bootstrap.

    Examples
    --------
    >>> import fpcore as fp
    >>> units = {"area": list("aaabbbcccabc"), "y": [1, 2, 3, 5, 6, 4, 9, 8, 7, None, None, None]}
    >>> fit = fp.smallarea.NestedError("y ~ 1", "area").fit(units)
    >>> round(fit.area_variance, 2), round(fit.unit_variance, 2)
    (8.67, 1.0)
    >>> fit.population().mean(by="area").estimate.round(2)
    array([2.03, 5.  , 7.97])
    """

    weights: str | None = None
    _: KW_ONLY
    method: Literal["reml", "ml", "bayes"] = "reml"
    adjustment: Adjustment | None = None
    augment: Augment = "probability"
    transform: Transform | None = None
    shift: float = 0.0
    power: float | None = None
    mse: ErrorMethod = "prasad-rao"

    if TYPE_CHECKING:  # These tell a type checker which fit each `method` gives.

        @overload
        def __init__(
            self: "NestedError[NestedErrorFit]",
            formula: str,
            area: By,
            weights: str | None = ...,
            *,
            priors: Mapping[str, object] | None = ...,
            method: Literal["reml", "ml"] = ...,
            adjustment: Adjustment | None = ...,
            augment: Augment = ...,
            transform: Transform | None = ...,
            shift: float = ...,
            power: float | None = ...,
            mse: ErrorMethod = ...,
        ) -> None: ...
        @overload
        def __init__(
            self: "NestedError[SmallAreaFit]",
            formula: str,
            area: By,
            weights: str | None = ...,
            *,
            priors: Mapping[str, object] | None = ...,
            method: Literal["bayes"],
            adjustment: Adjustment | None = ...,
            augment: Augment = ...,
            transform: Transform | None = ...,
            shift: float = ...,
            power: float | None = ...,
            mse: ErrorMethod = ...,
        ) -> None: ...
        def __init__(self, *arguments: Any, **settings: Any) -> None: ...

    @property
    def _is_revised(self) -> bool:
        """Whether the power is estimated. A fit by REML or ML checks its errors too."""
        return self.transform == "box-cox" and self.power is None

    def _fit(self, table: object, run: Run) -> NestedErrorFit | SmallAreaFit:
        self._check_settings()
        adjustment = self._checked_adjustment()
        sample = AreaSample.of(table, self.formula, self.area, self.weights, "gaussian")
        augment = self.augment if adjustment == "augmented" else None
        matrix = ModelMatrix(sample, self.weights, augment)
        sample = replace(sample, response_model=self._choose_transform(matrix, run))
        matrix = replace(matrix, sample=sample)
        if self.method == "bayes":
            return self._posterior("hierarchical Bayes model", matrix, area_terms(sample), run)

        eblup = Eblup.of(
            matrix,
            adjustment,
            restricted=self.method == "reml",
            first_release=is_first_release(run),
        )
        title = _TITLES[adjustment]
        if self.transform is not None:
            # The best predictor of a transformed response is not linear (Molina and Rao 2010).
            title = title.replace("EBLUP", "empirical best predictor")
        fit = NestedErrorFit._of(self, title, eblup, matrix, run)
        if fit.area_variance == 0 and not eblup.trend.exact:
            warn(
                "The area variance is estimated as 0, on the boundary, so the predictions have no "
                "area effects. The sample cannot rule those out, and the errors allow for a "
                f"variance of {eblup.area_variance_for_errors:.3g}. To average over the variance, "
                "use method='bayes'."
            )
        return fit

    def _check_settings(self) -> None:
        check_choice("method", self.method, ("reml", "ml", "bayes"))
        check_choice("mse", self.mse, get_args(ErrorMethod))
        if self.area is None:
            raise InputError("Name the column of areas with area=.")
        if self.priors and self.method != "bayes":
            raise InputError("Only method='bayes' takes priors=.")

    def _checked_adjustment(self) -> Adjustment | None:
        """Return the adjustment that applies, which is None without weights."""
        if self.weights is None:
            if self.adjustment is not None:
                raise InputError("An adjustment needs the column of weights=.")
            return None
        adjustment = self.adjustment or "you-rao"
        check_choice("adjustment", adjustment, get_args(Adjustment))
        if self.method == "bayes" and adjustment != "augmented":
            raise InputError(
                "With weights, use adjustment='augmented', PseudoLikelihood or JointModel."
            )
        return adjustment

    def _choose_transform(self, matrix: ModelMatrix, run: Run) -> Response:
        """Return the transform that the settings ask for, and estimate its power if need be."""
        shift = check_number("shift", self.shift, -LARGEST, LARGEST)
        has_stray_power = self.power is not None and self.transform != "box-cox"
        has_stray_shift = shift != 0 and not self.transform
        if has_stray_power or has_stray_shift:
            raise InputError("shift= needs a transform, and power= needs transform='box-cox'.")
        if self.transform is None:
            return Identity()

        check_choice("transform", self.transform, get_args(Transform))
        data = matrix.sample.data
        data.sample.refuse(
            data.response + shift <= 0,
            "The response plus shift is not positive",
            f"Give a shift above {0.0 - data.response.min():g}.",
        )
        if self.transform == "log" or self.power == 0:
            return BoxCox(0.0, shift)
        if self.power is not None:
            return box_cox(matrix, check_number("power", self.power, -4, 4), shift)
        bounds = FIRST_RELEASE_POWERS if is_first_release(run) else POWERS
        return box_cox(matrix, estimate_power(matrix, shift, bounds), shift)
