"""A sample together with how it was drawn."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpcore._types import Booleans, Floats, Seed
from fpcore.design import variance_methods
from fpcore.design.calibration import Calibration, Greg, Poststrata
from fpcore.design.docstrings import design_parameters
from fpcore.design.linearization import LONELY_POLICIES
from fpcore.design.questions import Questions, require_names
from fpcore.design.structure import Size, Structure, Values
from fpcore.errors import check_choice, warn
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table


@design_parameters
class Design(Questions):
    """A sample and the way that it was drawn, from which design-based estimates follow.

    The weights are `weights`, or 1 / `probabilities`, or else they follow from `sizes`. Each of
    those names a column, or gives a value for each row. A pandas Series is matched to the rows by
    its index.

    Parameters
    ----------
    {table}
    weights : str or array_like, optional
        The survey weights. A row of weight zero is outside every domain, but stays in the design.
    probabilities : str or array_like, optional
        The inclusion probabilities. In a sample of one stage, they also give the finite population
        correction.
    strata : str or sequence of str, optional
        The columns whose labels define the strata.
    clusters : str or sequence of str, optional
        The column that labels each stage's units, beginning with the first stage.
    sizes : str, float, array_like or a sequence of them, optional
        For each stage, the number of units in the stratum or cluster that it was drawn from. A
        stage without one counts as drawn with replacement.
    variance : str, optional
        The variance estimator. ``"linearization"`` serves stratified multistage designs, and
        ``"srs"`` ignores the strata and clusters. ``"local"`` is for spatially balanced samples,
        and ``"poisson"`` for units drawn independently. ``"sen-yates-grundy"`` and
        ``"horvitz-thompson"`` use joint probabilities. ``"bootstrap"`` makes replicate weights, and
        ``"replicate"`` reads them. By default it follows from `replicates`, `joint_probabilities`
        or `coords`, and without those it is ``"linearization"``.
    lonely : {"error", "adjust", "average", "certainty"}, default "error"
        What to do about a stratum with one sampled unit: refuse it, measure it from the overall
        mean, give it the mean variance of the others, or give it none.
    {coords}
    {crs}
    joint_probabilities : array_like of shape (n, n), optional
        The probability that both units of each pair are sampled, with the inclusion probabilities
        on the diagonal.
    replicates : int or sequence of str, optional
        The number of bootstrap replicates, 500 by default, or the columns of replicate weights.
    replicate_scale : float or array_like, optional
        The multiplier of each supplied replicate's squared deviation. By default it is 1 / R for R
        replicates, or a jackknife's own if the weights look like one.
    {rng}

    Examples
    --------
    >>> import fpcore as fp
    >>> sample = {"y": [3, 7, 4, 9, 6, 1], "zone": list("aaabbb"), "N": [30] * 3 + [60] * 3}
    >>> design = fp.Design(sample, strata="zone", sizes="N")
    >>> design.weights
    array([10., 10., 10., 20., 20., 20.])
    >>> round(design.total("y").estimate)
    460
    """

    def __init__(
        self,
        table: object,
        *,
        weights: "Values | None" = None,
        probabilities: "Values | None" = None,
        strata: By = None,
        clusters: By = None,
        sizes: "Size | Sequence[Size] | None" = None,
        variance: str | None = None,
        lonely: str = "error",
        coords: By = None,
        crs: Any = None,
        joint_probabilities: ArrayLike | None = None,
        replicates: int | Sequence[str] | None = None,
        replicate_scale: ArrayLike | None = None,
        rng: Seed = None,
    ) -> None:
        rows = Table.of(table, "the sample")
        require_names(strata=strata, clusters=clusters)
        joint = None
        if joint_probabilities is not None:
            joint = variance_methods.read_joint(rows, joint_probabilities)
        if joint is not None and weights is None and probabilities is None:
            probabilities = np.diag(joint)
        structure = Structure.of(
            rows,
            weights=weights,
            probabilities=probabilities,
            strata=strata,
            clusters=clusters,
            sizes=sizes,
        )
        if variance is None:
            variance = variance_methods.implied_method(replicates, joint, coords)
        check_choice("variance", variance, variance_methods.METHODS)
        check_choice("lonely", lonely, LONELY_POLICIES)

        if replicate_scale is not None and variance != "replicate":
            warn(f"replicate_scale is not used by variance={variance!r}. Leave it out.")

        if variance == "linearization":
            totals = variance_methods.linearization(structure, lonely)
        elif variance == "srs":
            totals = variance_methods.simple_random(structure, lonely)
        elif variance == "local":
            points = _sites(rows, structure.weights > 0, coords, crs)
            totals = variance_methods.local(structure, lonely, points, has_sizes=sizes is not None)
        elif variance == "poisson":
            totals = variance_methods.poisson(structure)
        elif variance == "bootstrap":
            totals = variance_methods.bootstrap(structure, lonely, replicates, rng)
        elif variance == "replicate":
            totals = variance_methods.supplied(structure, replicates, replicate_scale)
        else:
            totals = variance_methods.from_joint(structure, variance, joint)
        self._table = rows
        self._totals = totals
        self._undrawn = None
        self._latest = {}

    @property
    def weights(self) -> Floats:
        """Each row's weight, after any calibration."""
        return self._totals.weights.copy()

    def calibrate(
        self, formula: str, frame: object = None, *, totals: Mapping[str, float] | None = None
    ) -> "Design":
        """Return a design whose weights reproduce the known totals of some covariates.

        This is linear calibration (Deville and Särndal 1992). The weights become w (1 + x'λ), and
        totals become generalised regression (GREG) estimates. Give either `frame` or `totals`.

        Parameters
        ----------
        formula : str
            The covariates, as in ``"~ income + C(region)"``.
        frame : DataFrame, optional
            A table with the covariates of every unit in the population.
        totals : mapping, optional
            The population's total of each column of the model matrix, by name. The total of
            ``"Intercept"`` is the number of units.

        Returns
        -------
        Design
            A new design, whose variances allow for the calibration.

        Examples
        --------
        >>> import fpcore as fp
        >>> design = fp.Design({"x": [1, 2, 3, 4]}, sizes=40)
        >>> design.calibrate("~ x", totals={"Intercept": 40, "x": 110}).weights.round(1)
        array([ 7.,  9., 11., 13.])
        """
        return self._calibrated(Greg.of(self._table, self._counted, formula, frame, totals))

    def poststratify(
        self,
        by: str | Sequence[str],
        frame: object = None,
        *,
        counts: Mapping[Any, float] | None = None,
    ) -> "Design":
        """Return a design whose weights sum to the known size of each poststratum.

        Give either `frame` or `counts`.

        Parameters
        ----------
        by : str or sequence of str
            The columns whose labels define the poststrata.
        frame : DataFrame, optional
            A table with those labels for every unit in the population.
        counts : mapping, optional
            The number of units in each poststratum, by its label. Shares that sum to 1 or 100
            serve too, and the weights then keep their total.

        Returns
        -------
        Design
            A new design, whose variances allow for the poststratification.
        """
        return self._calibrated(Poststrata.of(self._table, self._counted, by, frame, counts))

    def __repr__(self) -> str:
        stratum_count = len(self._totals.structure.stratum_names)
        if stratum_count == 1:
            return f"<Design of {len(self._table):,} rows>"
        return f"<Design of {len(self._table):,} rows in {stratum_count:,} strata>"

    @property
    def _counted(self) -> Booleans:
        """Whether each row has a positive weight before any calibration."""
        return self._totals.structure.weights > 0

    def _calibrated(self, calibration: Calibration) -> "Design":
        """Return a copy of this design with one more calibration."""
        design = copy.copy(self)
        design._totals = self._totals.calibrated(calibration)
        design._latest = {}
        count = np.count_nonzero(design._totals.weights[self._counted] <= 0)
        if count:
            warn(f"Calibration leaves {count:,} weights at or below 0. Consider fewer terms.")

        sample_size = np.count_nonzero(self._counted)
        size_before = self._totals.weights.sum()
        if np.isclose(design._totals.weights.sum(), sample_size) and size_before > 2 * sample_size:
            warn(
                f"The weights summed to {size_before:,.0f}, and calibration makes them sum to the "
                f"sample's own {sample_size:,} units. Give the whole population's frame or totals."
            )
        return design


def _sites(table: Table, has_weight: Booleans, coords: By, crs: Any) -> Floats:
    """Return each row's point. A row of weight zero needs no coordinates, and gets zeros."""
    weighted = table if has_weight.all() else table.take(has_weight)
    located = Coordinates.of(weighted, coords, crs).points(weighted)
    points = np.zeros((len(table), located.shape[1]))
    points[has_weight] = located
    return points
