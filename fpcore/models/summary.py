"""The pieces of text from which a fit's summary is made."""

import pandas as pd

from fpcore.covariance import Covariance, parameters
from fpcore.solvers.kriging.parameterization import NUGGET_FLOOR
from fpcore.solvers.kriging.process import Process

_BOUNDARY_NOTES = {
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


def coefficient_table(estimates: "pd.Series[float]", errors: "pd.Series[float]") -> str:
    """Return the coefficients and their standard errors as aligned text."""
    table = pd.DataFrame({"estimate": estimates, "se": errors})
    return table.to_string(float_format="{:.6g}".format) if len(table) else "No coefficients"


def describe_covariance(process: Process, template: Covariance) -> list[str]:
    """Return lines that describe a fitted covariance. The `template` shows what was fixed."""
    given = parameters(template)
    covariance = process.covariance
    lines = [f"{type(covariance).__name__} covariance"]
    for name, value in parameters(covariance).items():
        note = "" if given[name] is None else " (fixed)"
        lines.append(f"  {name:<13}{value:.6g}{note}")
    correlation = covariance.short_range_correlation
    if correlation > 0:
        lines.append(
            f"  The correlation is {correlation:.3g} between near units (d0), and 0.05 or less "
            f"from a distance of {covariance.effective_range:.6g} (d5)."
        )
    lines += [f"On the boundary. {_BOUNDARY_NOTES[name]}" for name in process.boundary]
    if not process.converged:
        lines.append("The search did not converge.")
    return lines
