"""What a fit saved by the first release needs in order to give the results that it gave then.

New fits use none of this. They write a revision into their state, and a state without one is the
first release's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fpcore._types import Floats, Integers
from fpcore.mcmc.chains import Run
from fpcore.predictive.response import Identity
from fpcore.smallarea.linear_draws import LinearDraws
from fpcore.smallarea.mixed_model import MixedModel
from fpcore.smallarea.mixed_model_draws import MixedModelDraws
from fpcore.smallarea.nonsample import CellDistributions, FittedDistributions, NonsampleRule
from fpcore.smallarea.sample import AreaSample
from fpcore.smallarea.tilted import TiltedDistributions
from fpcore.tables.formula import Encoding
from fpcore.tables.table import Table

REVISION = 2
LABEL = " (saved by the first release: fit it again)"
NOTICE = (
    "The first release saved this fit, and it keeps that release's results, which can be biased "
    "or have intervals that are too short. Fit the model again."
)


@dataclass(frozen=True)
class FirstReleaseRun(Run):
    """The run of a fit that the first release saved."""


def is_first_release(run: Run) -> bool:
    """Return whether the run restores a fit that the first release saved."""
    return isinstance(run, FirstReleaseRun)


def run_from_state(state: dict[str, Any]) -> Run:
    """Return the run that a saved state describes."""
    settings = {name: value for name, value in state.items() if name != "revision"}
    return Run(**settings) if "revision" in state else FirstReleaseRun(**settings)


@dataclass(frozen=True, eq=False)
class PooledLogWeightModel(NonsampleRule):
    """The joint model's regression of the log weight with no area intercepts, and its rule."""

    regression: MixedModelDraws  # whose last coefficient is the response's
    encoding: Encoding

    is_linear = False

    @classmethod
    def of(cls, sample: AreaSample, encoding: Encoding, run: Run) -> "PooledLogWeightModel":
        """Return the regression with the draws that the run holds."""
        assert run.saved is not None
        names = [f"log_weight[{name}]" for name in (*encoding.names, "response")]
        design = np.column_stack([encoding.design(sample.data.sample), sample.data.response])
        saved = {
            "coefficients": np.stack([run.saved[name] for name in names], axis=2),
            "unit_variance": run.saved["log_weight_variance"],
        }
        regression = MixedModel.of(
            np.log(sample.weights), design, names, [], response_model=Identity()
        )
        return cls(regression.sample(replace(run, seed=run.seed ^ 1, saved=saved)), encoding)

    @property
    def draws(self) -> dict[str, Floats]:
        """The draws as the fit reports them, each of shape (chains, draws)."""
        coefficients = np.moveaxis(self.regression.coefficients, 2, 0)
        named = dict(zip(self.regression.names, coefficients, strict=True))
        return named | {"log_weight_variance": self.regression.hyperparameters["unit_variance"]}

    def possible_columns(self) -> list[str]:
        return list(self.encoding.numeric)

    def distributions(
        self, drawn: MixedModelDraws, cells: Table, design: Floats, chosen: Integers
    ) -> CellDistributions:
        coefficients = self.regression.coefficients.reshape(drawn.count, -1)[chosen].T
        half_variances = self.regression.hyperparameters_at(chosen)["unit_variance"] / 2
        basis = np.column_stack([self.encoding.design(cells), np.ones(len(cells))])
        return TiltedDistributions(
            fitted=FittedDistributions.of(drawn, cells, design, chosen),
            intercepts=LinearDraws(basis, np.vstack([coefficients[:-1], half_variances])),
            slopes=coefficients[-1],
        )


def pooled_malec_shifts(sample: AreaSample, groups: Integers) -> Floats:
    """Return log(w̄₀ / w̄₁) in each observation's group, with all areas' weights averaged as one."""
    y = sample.data.response
    if y.min() == y.max():
        return np.zeros(len(y))
    # These are the numbers of 0s and 1s in each group, and their total weights.
    n0 = np.bincount(groups, 1 - y)
    n1 = np.bincount(groups, y)
    w0 = np.bincount(groups, sample.weights * (1 - y))
    w1 = np.bincount(groups, sample.weights * y)
    overall = w0.sum() * n1.sum() / (w1.sum() * n0.sum())
    ratios = np.divide(w0 * n1, w1 * n0, np.full(len(n0), overall), where=n0 * n1 > 0)
    return np.asarray(np.log(ratios)[groups])
