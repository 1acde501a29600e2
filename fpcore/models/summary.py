"""A kriging fit in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from fpcore.covariance import parameters
from fpcore.solvers.estimation import NUGGET_FLOOR

if TYPE_CHECKING:
    from fpcore.models.kriging import KrigingFit

_NOTES = {
    "partial_sill": "The partial sill is 0: there is no spatial dependence, so no range.",
    "nugget": f"The nugget is 0, or {NUGGET_FLOOR:g} of the partial sill if 0 is singular.",
    "range": "The range exceeds the sampled region, so the data say little about it.",
    "ratio": "The anisotropy is at its strongest allowed.",
    "smoothness": "The smoothness is at a limit of its search.",
}


class Summary(str):
    """Text that shows without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def summarize(fit: KrigingFit, observations: int) -> Summary:
    model, given = fit.model, parameters(fit.model.covariance)
    table = pd.DataFrame({"estimate": fit.coefficients, "se": fit.standard_errors})
    lines = [
        f"Kriging of {model.formula} on {observations:,} observations",
        f"Solver: {fit.solver}",
        "",
        table.to_string(float_format="{:.6g}".format) if len(table) else "No coefficients",
        "",
        f"{type(fit.covariance).__name__} covariance",
        *(
            f"  {name:<13}{value:.6g}{'' if given[name] is None else ' (fixed)'}"
            for name, value in parameters(fit.covariance).items()
        ),
        "",
        f"{model.method.upper()} log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.3f}",
        *(f"On the boundary. {_NOTES[name]}" for name in fit.boundary),
        *([] if fit.converged else ["The search did not converge."]),
    ]
    return Summary("\n".join(lines))
