"""What all small-area models share: their first settings, `fit`, and one posterior sampler."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np

from fpcore._docstrings import shared_parameters
from fpcore._types import Floats, Seed
from fpcore.mcmc.chains import Run
from fpcore.smallarea.area_fit import AreaFit
from fpcore.smallarea.first_release import run_from_state
from fpcore.smallarea.fits import SmallAreaFit
from fpcore.smallarea.mixed_model import MixedModel
from fpcore.smallarea.model_matrix import ModelMatrix
from fpcore.smallarea.nonsample import Ignorable, NonsampleRule
from fpcore.smallarea.terms import Term
from fpcore.tables.labels import By

FitT = TypeVar("FitT", bound=AreaFit)


@dataclass(frozen=True, eq=False)
class SmallAreaModel(ABC, Generic[FitT]):
    """The settings of a unit-level model, whose `fit` returns a `FitT`.

    A model is a likelihood, some random effects, and a rule for the unobserved units.
    """

    formula: str
    area: By
    _: KW_ONLY
    priors: Mapping[str, object] | None = None

    @shared_parameters
    def fit(
        self,
        table: object,
        *,
        draws: int = 1000,
        chains: int = 2,
        warmup: int = 300,
        rng: Seed = None,
    ) -> FitT:
        """Fit the model to the rows of a table that have a response.

        A Bayesian fit warns if its chains have not mixed. A fit by a likelihood's maximum runs no
        chain: it makes `draws` × `chains` normal draws about the maximum, for its predictions.

        Parameters
        ----------
        {table}
        draws : int, default 1000
            How many draws each chain keeps.
        chains : int, default 2
            How many independent chains to run.
        warmup : int, default 300
            How many draws each chain first discards, while it tunes itself.
        {rng}

        Returns
        -------
        SmallAreaFit, NestedErrorFit or MaximumFit
            A `SmallAreaFit` for a Bayesian model. By REML or ML, `NestedError` gives a
            `NestedErrorFit` and `PseudoLikelihood` a `MaximumFit`.
        """
        fit = self._fit(table, Run.of(draws, chains, warmup, rng))
        if isinstance(fit, SmallAreaFit):
            fit._draws.check()
        return cast(FitT, fit)

    def _restore(self, table: object, state: dict[str, Any]) -> AreaFit:
        """Return the fit that a file holds, from its sample and its state."""
        return self._fit(table, run_from_state(state))

    @property
    def _is_revised(self) -> bool:
        """Whether the first release gave other results under these settings."""
        return True

    @abstractmethod
    def _fit(self, table: object, run: Run) -> AreaFit:
        """Check the settings and fit the table. The run of a loaded fit may hold its draws."""

    def _posterior(
        self,
        title: str,
        matrix: ModelMatrix,
        terms: Sequence[Term],
        run: Run,
        *,
        likelihood_weights: Floats | None = None,
        selection_offsets: Floats | None = None,
        corrected: bool = False,
        rule: NonsampleRule | None = None,
        weight_model_draws: dict[str, Floats] | None = None,
    ) -> SmallAreaFit:
        """Sample the posterior of the mixed model with that matrix and those terms.

        Each observation's likelihood is raised to the power of its `likelihood_weights`. The
        `selection_offsets` add to the linear predictors of the sample alone. Without a `rule`,
        unobserved units follow the fitted model.
        """
        sample = matrix.sample
        if selection_offsets is None:
            selection_offsets = np.zeros(len(sample.codes))
        mixed_model = MixedModel.of(
            response=sample.on_model_scale,
            design=matrix.observed,
            names=matrix.names,
            terms=terms,
            response_model=sample.response_model,
            weights=likelihood_weights,
            offsets=matrix.observed_offset + selection_offsets,
            priors=self.priors,
        )
        return SmallAreaFit(
            model=self,
            _title=title,
            _notes=mixed_model.describe_priors(),
            _matrix=matrix,
            _drawn=replace(mixed_model.sample(run, corrected), offset=matrix.offset),
            _rule=rule or Ignorable(),
            _run=run,
            _likelihood_weights=mixed_model.latent_model.weights,
            _selection_offsets=selection_offsets,
            _weight_model_draws=weight_model_draws or {},
            _coefficient_prior=mixed_model.latent_model.prior,
        )
