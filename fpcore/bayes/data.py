"""From tables to the arrays of a model with regions and a field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance, check_covariance, parameters
from fpcore.errors import InputError, listing
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import spatial_order
from fpcore.mcmc.priors import coefficient_priors
from fpcore.models.kriging import check_solver
from fpcore.runtime.machine import require_memory
from fpcore.solvers.dense import Dense
from fpcore.solvers.linear.trend import Trend
from fpcore.solvers.regional.layout import Layout, Rows
from fpcore.solvers.vecchia import Vecchia
from fpcore.tables import labels
from fpcore.tables.coordinates import Coordinates
from fpcore.tables.formula import Observations, observe
from fpcore.tables.labels import By
from fpcore.tables.table import Table

_DENSE_UP_TO = 600  # observations under one field
_DENSE_REGIONS_UP_TO = 65


@dataclass(frozen=True, eq=False)
class Places:
    """Reads points, and makes them isotropic. A model without a field has them all at 0."""

    coordinates: Coordinates | None = None
    covariance: Covariance | None = None
    space: Space | None = None

    def __call__(self, table: Table) -> Floats:
        if self.coordinates is None or self.covariance is None or self.space is None:
            return np.zeros((len(table), 1))
        return Kernel(self.covariance, self.space).place(self.coordinates.points(table))


@dataclass(frozen=True, eq=False)
class Setup:
    data: Observations
    region: By
    regions: "pd.Index[Any]"  # the sampled ones
    places: Places
    trend: Trend
    layout: Layout
    order: Integers  # where each of the layout's rows is in the sample

    @classmethod
    def of(cls, table: Table, options: Mapping[str, Any], separate: bool) -> "Setup":
        """`options` are a model's fields."""
        data, region = observe(options["formula"], table), options.get("region")
        if region is None and {"region", "coords"} <= options.keys():
            raise InputError("Name the column of regions with region=, or use the Spatial model.")
        codes, regions = labels.strata(data.sample, region)
        places = _places(data.sample, options) if "coords" in options else Places()
        points = places(data.sample)
        # Sorted by region, place and value, the fit is the same in whatever order the rows come.
        response = data.response - data.offset
        order = np.argsort(response)
        order = order[spatial_order(points[order])]
        order = order[np.argsort(codes[order], kind="stable")]
        design = data.design[order]
        response = response[order]
        trend = Trend.of(design, response, data.encoding.names)

        given = (
            options["priors"].get("coefficients")
            if isinstance(options["priors"], Mapping)
            else None
        )
        means, weights = coefficient_priors(given, data.encoding.names)
        prior = np.column_stack([trend.basis, means - trend.coefficients]) * weights[:, np.newaxis]
        shape = places.covariance and replace(places.covariance, anisotropy=None)
        # Separate regions scale their points, which therefore lie on no one globe.
        space = Space.around(points, bool(places.space and places.space.globe) and not separate)
        widest = int(np.bincount(codes).max()) if separate else len(codes)
        layout = Layout(
            Rows(points[order], trend.rotate(design), codes[order]),
            (response - trend.mean(design)) * (not trend.exact),
            prior[weights > 0],
            shape,
            space,
            separate,
            _neighbors(options["solver"], len(codes), widest, separate) if shape else 0,
        )
        return cls(data, region, regions, places, trend, layout, order)

    @property
    def terms(self) -> "pd.Index[Any]":
        return pd.Index(self.data.encoding.names)

    def rows(self, table: Table) -> tuple[Rows, Floats, "pd.Index[Any]"]:
        """Return other rows, their offset and least squares trend, and the unsampled regions."""
        design = self.data.encoding.design(table)
        codes, unsampled = labels.extend(self.data.sample, table, self.region)
        rows = Rows(self.places(table), self.trend.rotate(design), codes)
        return rows, self.data.encoding.offset(table) + self.trend.mean(design), unsampled


def _places(sample: Table, options: Mapping[str, Any]) -> Places:
    check_covariance(options["covariance"])
    unit = replace(options["covariance"], partial_sill=1.0, range=1.0, nugget=0.0)
    if unknown := [name for name, value in parameters(unit).items() if value is None]:
        raise InputError(f"Give the covariance a number for {listing(unknown)}: it has no prior.")
    coordinates = Coordinates.of(sample, options["coords"], options["crs"])
    return Places(coordinates, unit, Space.around(coordinates.points(sample), coordinates.globe))


def _neighbors(choice: object, size: int, widest: int, separate: bool) -> int | None:
    """Return the number of neighbours for `size` observations, or None for the dense solver.

    The largest block has `widest` observations. With all of them as neighbours, Vecchia is exact.
    """
    few = widest <= (_DENSE_REGIONS_UP_TO if separate else _DENSE_UP_TO)
    solver = check_solver(choice) or (Dense() if few else Vecchia())
    if isinstance(solver, Vecchia):
        neighbors = min(solver.neighbors, widest)
        require_memory(
            24 * size * neighbors + 32 * neighbors**2,
            f"Conditioning {size:,} observations on {neighbors:,} neighbours",
            "Use fewer neighbours.",
        )
        return solver.neighbors
    if not isinstance(solver, Dense):
        raise InputError("A taper would bias the posterior. Use fp.Dense() or fp.Vecchia().")
    require_memory(80 * widest**2, f"The dense solver for {widest:,} units", "Use fp.Vecchia().")
    return widest - 1 if separate else None
