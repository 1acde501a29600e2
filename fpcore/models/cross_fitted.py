"""Any regressor or classifier as the assisting model of the difference estimator."""

from dataclasses import KW_ONLY, dataclass, replace
from html import escape
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd

from fpcore._docstrings import shared_parameters
from fpcore._types import FileName, Floats, Integers, Seed
from fpcore.design import Design
from fpcore.errors import InputError, check_integer, listing
from fpcore.estimate import Results
from fpcore.kernels.inputs import as_generator
from fpcore.models.base import Fit
from fpcore.models.cross_fitted_folds import Folds, Training
from fpcore.models.cross_fitted_learner import check_learner, is_classifier, untrained_copy
from fpcore.models.cross_fitted_predictor import ONLY_MEANS, CrossFittedPredictor
from fpcore.models.leave_one_out import tabulate_left_out
from fpcore.models.summary import Summary
from fpcore.population.evidence import DefaultMethod, SampleEvidence, StrataSizes
from fpcore.population.in_memory import InMemoryPopulation
from fpcore.population.matched_design import MatchedDesign
from fpcore.predictive.predictor import Predictor
from fpcore.tables import labels
from fpcore.tables.formula import Encoding, Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.responses import response_of
from fpcore.tables.table import Table


@shared_parameters
@dataclass(frozen=True)
class CrossFitted:
    """Any regressor or classifier, as the model that assists a design-based estimate.

    The sample is split into folds, and a copy of the learner is trained without each fold. An
    unobserved unit gets the mean of the copies' predictions. A total is then

        Σ_sample y + Σ_nonsample ŷ + Σ_sample (w − 1) e,

    where w is a unit's survey weight, and e is its residual from the copy that did not see it. The
    variance is the design's variance of those residuals. So a poor or overfitted learner gives a
    wider interval, and not a wrong one. The sample must be a probability sample.

    Parameters
    ----------
    formula : str
        The response and the learner's features, such as ``"height ~ cover + x + y + C(soil)"``.
        The features are the columns of the formula's design matrix, without the intercept.
    learner : object
        An object with ``fit(X, y)`` and ``predict(X)``, such as a scikit-learn regressor or
        pipeline. If it has ``predict_proba(X)``, it is a classifier, and the prediction is the
        expected class. The object itself is never changed.
    folds : int, default 10
        The number of folds. If there are fewer units or clusters, each is a fold.
    clusters : str or sequence of str, optional
        Columns whose labels define the clusters in which the sample was drawn. Each goes whole to
        one fold, and the errors allow for them. The clusters of a design that is given to
        `population` are treated so in any case.

    Examples
    --------
    >>> import fpcore as fp
    >>> from sklearn.neighbors import KNeighborsRegressor
    >>> units = fp.simulate.dumelle_population(size=400, rng=1)
    >>> units.loc[units.sample(300, random_state=1).index, "value"] = None
    >>> fit = fp.CrossFitted("value ~ x + y", KNeighborsRegressor()).fit(units, rng=1)
    >>> mean = fit.population().mean()
    >>> print(f"{mean.estimate:.2f} ± {mean.se:.2f}")
    0.23 ± 0.11
    """

    formula: str
    learner: Any
    _: KW_ONLY
    folds: int = 10
    clusters: By = None

    @shared_parameters
    def fit(self, table: object, *, rng: Seed = None) -> "CrossFittedFit":
        """Train the learner once for each fold of the rows that have a response.

        Parameters
        ----------
        table : DataFrame
            A pandas, Polars, Arrow or GeoPandas table, or a dict of columns. Its rows without a
            response are the population's unobserved units.
        rng : int or numpy.random.Generator, optional
            A seed or a generator. It decides the folds, and every `random_state` in the learner
            that is None.

        Returns
        -------
        CrossFittedFit
            The trained copies, with their out-of-fold residuals.
        """
        check_learner(self.learner)
        folds = check_integer("folds", self.folds, 2, 10**9)
        data = _observe(self.formula, Table.of(table))
        if is_classifier(self.learner):
            _check_classes(data)
        columns = _feature_columns(data.encoding)
        training = Training(
            template=untrained_copy(self.learner),
            features=data.design[:, columns],
            names=data.encoding.names[columns],
            response=data.response - data.offset,
            folds=folds,
            seed=int(as_generator(rng).integers(2**63)),
        )
        clusters = None
        if self.clusters is not None:
            for name in labels.names_in(self.clusters):
                data.sample.complete(name)
            clusters = labels.strata(data.sample, self.clusters)[0]
        kind = _ClassifierFit if is_classifier(self.learner) else CrossFittedFit
        return kind(self, data, Folds.of(training, clusters), clusters)


@dataclass(frozen=True, eq=False, repr=False)
class CrossFittedFit(Fit):
    """A cross-fitted learner, as `CrossFitted.fit` returns it.

    Its attribute `model` is the `CrossFitted` that was fitted.
    """

    model: CrossFitted
    _data: Observations
    _folds: Folds
    _clusters: Integers | None  # each observed unit's, if the model names any
    _unit_folds: Folds | None = None  # those that split a design's clusters, if it has any

    _default_method: ClassVar[DefaultMethod] = "difference"

    @property
    def coefficients(self) -> "pd.Series[float]":
        """An empty Series, because a learner need not have coefficients."""
        return pd.Series(np.empty(0))

    @property
    def learners(self) -> list[Any]:
        """The trained copy for each fold, or None where a classifier had only one class to see."""
        return [trained.learner for trained in self._folds.learners]

    @property
    def rmse(self) -> float:
        """The root mean square of the out-of-fold residuals."""
        return float(np.sqrt(self._folds.mean_squared_error))

    @property
    def r_squared(self) -> float:
        """One minus the out-of-fold mean squared error over the response's variance.

        It is negative for a learner that does worse than the sample mean, and 0 if the response
        is constant.
        """
        response = self._data.response
        if not np.ptp(response):
            return 0.0
        return float(1 - self._folds.mean_squared_error / response.var())

    def leave_one_out(self) -> pd.DataFrame:
        """Predict each observation from the folds that it is not in.

        Returns
        -------
        pandas.DataFrame
            A row for each observation, with the columns `observed`, `predicted`, `residual`, `se`
            and `fold`. The `se` of every residual is the out-of-fold RMSE.
        """
        folds = self._folds
        variances = np.full(len(folds.residuals), folds.mean_squared_error)
        table = tabulate_left_out(self._data, folds.residuals, variances)
        return table.assign(fold=folds.membership)

    def summary(self) -> Summary:
        """Describe the learner, its folds, and how well it predicts out of fold.

        Returns
        -------
        str
            Text that prints without quotes.
        """
        folds = self._folds
        whole = "" if self.model.clusters is None else " of whole clusters"
        lines = [
            f"Cross-fitted {self._learner_name} of {self.model.formula} on "
            f"{len(folds.residuals):,} observations",
            "",
            f"{len(folds.learners):,} folds{whole}, with the features "
            f"{listing(folds.training.names)}",
            f"Out of fold, the RMSE is {self.rmse:.6g} and R² is {self.r_squared:.3f}.",
        ]
        if self.r_squared < 0:
            lines.append("The learner predicts worse than the sample mean, so it widens intervals.")
        return Summary("\n".join(lines))

    def save(self, path: FileName) -> NoReturn:
        """Refuse to save the fit. A learner is code, and fpcore's files hold none.

        Parameters
        ----------
        path : str or path
            The file, which is not written.
        """
        raise InputError(
            "A cross-fitted learner cannot be saved, because a saved fit holds no code. Fit it "
            "again with the same rng, or pickle it for a reader who trusts the file."
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

    @property
    def _name(self) -> str:
        return f"cross-fitted {self._learner_name}"

    @property
    def _learner_name(self) -> str:
        """The name of the learner's class, or for a pipeline that of its last step."""
        learner = self._folds.training.template
        if type(learner).__name__ == "Pipeline" and hasattr(learner, "steps"):
            learner = learner.steps[-1][1]
        return type(learner).__name__

    def _given_clusters(self, clusters: Integers) -> "CrossFittedFit":
        """Return the fit whose folds keep a design's clusters whole, from the same seed."""
        folds = self._folds
        return replace(self, _folds=folds.keeping_whole(clusters), _unit_folds=folds.by_unit())

    def _evidence(
        self,
        sample: Table,
        predictor: Predictor,
        design: MatchedDesign | None,
        strata_sizes: StrataSizes,
    ) -> SampleEvidence:
        """Without a design, take the model's clusters as drawn with equal probabilities."""
        if design is None and self._clusters is not None:
            assumed = Design({"cluster": self._clusters}, clusters="cluster")
            design = MatchedDesign.of(assumed._totals, np.arange(len(self._clusters)))
        return super()._evidence(sample, predictor, design, strata_sizes)

    def _predictor(self, table: Table, counts: Floats) -> CrossFittedPredictor:
        """Return the predictor of unobserved rows, each of which stands for `counts` units."""
        encoding = self._data.encoding
        return CrossFittedPredictor(
            folds=self._folds,
            unit_folds=self._unit_folds or self._folds,
            response=self._data.response,
            features=encoding.design(table)[:, _feature_columns(encoding)],
            offset=encoding.offset(table),
            counts=counts,
        )

    def _predictions(self, table: Table, level: float) -> Results:
        """Return each row's prediction, plus two order statistics of the out-of-fold residuals.

        They are the k-th from each end, for k = ⌊(n + 1)(1 − level) / 2⌋, between which a further
        residual of the same kind falls with a probability of at least `level`. A sample too small
        for that gives its extremes.
        """
        mean, variances = self._predict(table)
        residuals = np.sort(self._folds.residuals)
        k = max(int((len(residuals) + 1) * (1 - level) / 2), 1)
        lower = mean + min(residuals[k - 1], 0)
        upper = mean + max(residuals[-k], 0)
        return Results(mean, np.sqrt(variances), lower, upper)


class _ClassifiedPopulation(InMemoryPopulation):
    """A population whose units have an expected class, and no distribution."""

    def _distribution(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(ONLY_MEANS)


class _ClassifierFit(CrossFittedFit):
    """A cross-fitted classifier."""

    _in_memory: ClassVar[type[InMemoryPopulation]] = _ClassifiedPopulation

    def _predictions(self, table: Table, level: float) -> Results:
        """Return each row's expected class, with limits that stay within the observed classes."""
        classes = self._data.response
        return super()._predictions(table, level).clipped(classes.min(), classes.max())


def _observe(formula: str, table: Table) -> Observations:
    """Encode the sample. If its response is a column of labels, show how to write an indicator."""
    try:
        return observe(formula, table)
    except InputError as error:
        response = response_of(formula, table)
        if not response.is_column or "must hold numbers" not in str(error):
            raise
        found = pd.Series(table.column(response.columns[0]).dropna().unique(), dtype=object)
        if pd.to_numeric(found, errors="coerce").notna().any():
            raise  # These are numbers with stray text, which the message names.
        left, _, terms = formula.partition("~")
        indicator = f"I({left.strip()} == {str(found[0])!r}) ~{terms}"
        raise InputError(
            f"The response holds the labels {listing(found, 5)}, which have no total or mean. To "
            f'estimate the share of one, fit its indicator: "{indicator}".'
        ) from None


def _check_classes(data: Observations) -> None:
    """Refuse a response or a formula that a classifier cannot take."""
    if data.encoding.has_offset:
        raise InputError("A classifier has no offset. Give that column as an ordinary term.")
    classes = len(np.unique(data.response))
    if classes > max(len(data.response) / 2, 2):
        raise InputError(
            f"The learner is a classifier, but the response has {classes:,} different values in "
            f"{len(data.response):,} rows. Use a regressor, or an indicator such as I(y > 10)."
        )


def _feature_columns(encoding: Encoding) -> slice:
    """Return the design's columns without the intercept, unless that is the only one."""
    names = encoding.names
    if not names:
        raise InputError(f"{encoding.formula.text!r} has no term for the learner to learn from.")
    return slice(1, None) if len(names) > 1 and names[0] == "Intercept" else slice(None)
