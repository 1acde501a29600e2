"""Opening saved fits."""

from dataclasses import replace
from typing import Any

from fpcore import bayes, covariance, smallarea
from fpcore._types import FileName
from fpcore.errors import InputError, gathering_warnings, warn
from fpcore.files.archive import read_archive
from fpcore.models.kriging import Kriging
from fpcore.models.regression import Regression
from fpcore.models.residual_kriging import ResidualKriging
from fpcore.models.saving import foreign_code
from fpcore.solvers.dense import Dense
from fpcore.solvers.tapered import Tapered
from fpcore.solvers.vecchia import Vecchia
from fpcore.tables.formula_parser import with_response_as_terms
from fpcore.tables.table import Table

# These are the only classes that a file can ask for. It names them by their `__name__`.
_MODELS = (
    Kriging,
    Regression,
    ResidualKriging,
    bayes.TwoStage,
    bayes.Spatial,
    bayes.TwoStageSpatial,
    bayes.RegionalSpatial,
    smallarea.NestedError,
    smallarea.PseudoLikelihood,
    smallarea.WeightRegression,
    smallarea.JointModel,
    smallarea.EffectiveBinomial,
    smallarea.Malec,
)
_COVARIANCES = (*covariance.FAMILIES.values(), covariance.Anisotropy)
_SOLVERS = (Dense, Tapered, Vecchia)
_PRIORS = (bayes.HalfCauchy, bayes.InverseGamma, bayes.LogUniform, bayes.Normal, bayes.Uniform)
_CLASSES: dict[str, type] = {
    kind.__name__: kind for kind in (*_MODELS, *_COVARIANCES, *_SOLVERS, *_PRIORS)
}
_CLASSES["BayesRegression"] = bayes.Regression  # Its own name is taken by fp.Regression.


def load(path: FileName, *, trusted: bool = False) -> Any:
    """Open a fit that `fit.save` wrote, in this release or an earlier one.

    No code from the file is run. A formula that goes beyond arithmetic and the usual functions of
    columns is code, and is refused unless the file is trusted.

    Parameters
    ----------
    path : str or path
        The file.
    trusted : bool, default False
        Whether to evaluate a formula that holds other Python code.

    Returns
    -------
    fit
        A fit of the class that was saved, which only the file can tell. It has no unobserved rows,
        so its `population` needs a frame or a nonsample.

    Examples
    --------
    >>> import fpcore as fp
    >>> fp.Regression("y ~ 1").fit({"y": [1, 2, 6]}).save("mean.fpcore")
    >>> float(fp.load("mean.fpcore").coefficients["Intercept"].round(6))
    3.0
    """
    try:
        content = read_archive(path, _CLASSES)
        model = content["model"]
        table = Table.of(content["table"], "the saved sample")
        if content["version"] == 1:
            model = _as_fitted_in_format_1(model, path)
        code = None if trusted else foreign_code(model, table)
        if code:
            raise InputError(
                f"The formula in {path} has the term {code!r}, which is Python code. If you trust "
                "whoever made the file, load it with trusted=True."
            )
        with gathering_warnings():  # The user saw them when the model was fitted.
            return model._restore(replace(table, omitted=content["omitted"]), content["state"])
    except (InputError, MemoryError):
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except Exception as error:
        raise InputError(
            f"{path} is not a saved fit, or is truncated or damaged ({type(error).__name__}: "
            f"{error}). Save the fit again."
        ) from error


def _as_fitted_in_format_1(model: Any, path: FileName) -> Any:
    """Return the model with the response that it was really fitted to."""
    formula = with_response_as_terms(model.formula)
    if formula == model.formula:
        return model
    warn(
        f"{path} has the formula {model.formula!r}, but was fitted as {formula!r}, and opens as "
        "that. Fit it again to evaluate the left side as arithmetic."
    )
    return replace(model, formula=formula)
