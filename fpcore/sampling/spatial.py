"""Spatially balanced samples."""

from typing import Any

import numpy as np

from fpcore._types import Booleans, Floats, Seed
from fpcore.errors import LARGEST, InputError, check_number
from fpcore.kernels import neighbors
from fpcore.kernels.inputs import as_generator
from fpcore.kernels.kernel import Space, Taper
from fpcore.sampling.allocation import Allocation, SampleSize, inclusion_probabilities
from fpcore.sampling.docstrings import sampler_parameters
from fpcore.sampling.sample import Sample
from fpcore.sampling.tessellation import draw_grts
from fpcore.tables.coordinates import PLANAR, Coordinates
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_JITTER = 1e-11  # This share of a stratum's extent is enough to break ties in distance.


@sampler_parameters
def grts(
    frame: object,
    n: SampleSize,
    coords: By = None,
    *,
    size: str | None = None,
    strata: By = None,
    replacements: SampleSize = 0,
    legacy: str | None = None,
    min_distance: float = 0,
    crs: Any = None,
    rng: Seed = None,
) -> Sample:
    """Draw a generalized random tessellation stratified (GRTS) sample (Stevens and Olsen 2004).

    Parameters
    ----------
    {frame}
    {n}
    {coords}
    {size}
    {strata}
    replacements : int or mapping, default 0
        The number of further sites to list for each stratum, or as many as it has left. A mapping
        gives each stratum its own number.
    legacy : str, optional
        A column that is true for sites that must be in the sample. They count toward n, and their
        inclusion probability is 1.
    min_distance : float, default 0
        The least distance between two sites of a stratum, unless both are certain. With it, units
        in crowded places are chosen less often than their stated probabilities say.
    {crs}
    {rng}

    Returns
    -------
    Sample
        The chosen sites and their replacements. Its design uses the local variance.

    Examples
    --------
    >>> import fpcore as fp
    >>> frame = fp.simulate.dumelle_population(size=400, rng=1)
    >>> sample = fp.sampling.grts(frame, 40, ("x", "y"), replacements=5, rng=1)
    >>> sample
    <Sample of 40 from 400 units>
    >>> len(sample.replacements)
    5
    """
    allocation = Allocation.of(frame, n, strata, size=size)
    generator = as_generator(rng)
    coordinates = Coordinates.of(allocation.frame, coords, crs)
    points = coordinates.points(allocation.frame)
    min_distance = check_number("min_distance", min_distance, 0, LARGEST)
    if min_distance:
        # On the globe, a distance over the surface becomes the chord between the points.
        min_distance = Taper(min_distance).reach(Space.around(points, coordinates.globe))
    if legacy is None:
        probabilities = allocation.probabilities()
    else:
        probabilities = _with_legacy(allocation, _legacy_flags(allocation.frame, legacy))

    replacement_counts = allocation.replacement_counts(replacements)
    base_rows = []
    replacement_rows = []
    for stratum, replacement_count in zip(allocation.strata, replacement_counts, strict=True):
        chosen = draw_grts(
            stratum.select(points),
            stratum.select(probabilities),
            sizes=stratum.select(allocation.sizes),
            n=stratum.n,
            replacements=replacement_count,
            min_distance=min_distance,
            rng=generator,
        )
        base_rows.append(stratum.rows[chosen[: stratum.n]])
        replacement_rows.append(stratum.rows[chosen[stratum.n :]])
    return Sample(
        rows=np.concatenate(base_rows),
        frame_probabilities=probabilities,
        _frame=allocation.frame,
        _options=_local_design(coordinates, strata),
        replacements=np.concatenate(replacement_rows),
    )


@sampler_parameters
def local_pivotal(
    frame: object,
    n: SampleSize,
    coords: By = None,
    *,
    size: str | None = None,
    strata: By = None,
    crs: Any = None,
    rng: Seed = None,
) -> Sample:
    """Draw a sample by the first local pivotal method (Grafström, Lundström and Schelin 2012).

    Two units that are each other's nearest neighbours compete for their joint probability, until
    every unit's is 0 or 1. Near units are thus seldom chosen together.

    Parameters
    ----------
    {frame}
    {n}
    {coords}
    {size}
    {strata}
    {crs}
    {rng}

    Returns
    -------
    Sample
        The chosen sites. Its design uses the local variance.
    """
    allocation = Allocation.of(frame, n, strata, size=size)
    generator = as_generator(rng)
    coordinates = Coordinates.of(allocation.frame, coords, crs)
    points = coordinates.points(allocation.frame)
    probabilities = allocation.probabilities()

    is_chosen = np.zeros(len(points), dtype=bool)
    for stratum in allocation.strata:
        jittered = _jittered(stratum.select(points), generator)
        uniforms = generator.random(len(stratum.rows))
        is_chosen[stratum.rows] = neighbors.local_pivotal(
            jittered, stratum.select(probabilities), uniforms
        )
    options = _local_design(coordinates, strata)
    return Sample(np.flatnonzero(is_chosen), probabilities, allocation.frame, options)


def _jittered(points: Floats, rng: np.random.Generator) -> Floats:
    """Return the points moved slightly, to break the ties of grids and shared places at random."""
    origin, extent = neighbors.bounds(points)
    amplitude = _JITTER * extent.max() or 1
    return np.asarray(points - origin + rng.random(points.shape) * amplitude)


def _local_design(coordinates: Coordinates, strata: By) -> dict[str, Any]:
    """Return the arguments that give a `Design` the local variance in these coordinates."""
    crs = PLANAR if coordinates.crs is None else coordinates.crs
    return {"strata": strata, "variance": "local", "coords": coordinates.names or None, "crs": crs}


def _legacy_flags(frame: Table, name: str) -> Booleans:
    """Return the true-or-false column that marks the legacy sites."""
    values = frame.numbers(name)
    frame.refuse(
        (values != 0) & (values != 1),
        f"Column {name!r} is neither true nor false",
        "Mark legacy sites with 1.",
    )
    return np.asarray(values == 1)


def _with_legacy(allocation: Allocation, is_legacy: Booleans) -> Floats:
    """Return inclusion probabilities of 1 for legacy sites. The others share the rest of n."""
    probabilities = np.ones(len(is_legacy))
    for name, rows, n in allocation.strata:
        others = rows[~is_legacy[rows]]
        remaining = n - (len(rows) - len(others))
        if len(others) and remaining < 1:
            where = "" if name is None else f" of stratum {name!r}"
            raise InputError(
                f"The legacy sites{where} fill all of n = {n}, which includes them. Raise n."
            )
        probabilities[others] = inclusion_probabilities(allocation.sizes[others], remaining)
    return probabilities
