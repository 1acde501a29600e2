"""Turns tables into the arrays of a model with regions and a spatial field."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fpcore._types import Floats, Integers
from fpcore.covariance import Covariance, check_covariance, parameters
from fpcore.errors import InputError, listing
from fpcore.kernels.kernel import Kernel, Space
from fpcore.kernels.neighbors import spatial_order
from fpcore.mcmc.priors import coefficient_priors
from fpcore.models.kriging import check_solver
from fpcore.models.transforms import on_model_scale
from fpcore.predictive.response import BoxCox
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

# The "auto" solver is dense up to so many observations under one field, or in the largest region.
_DENSE_UP_TO = 600
_DENSE_REGIONS_UP_TO = 65


@dataclass(frozen=True, eq=False)
class Field:
    """A spatial field's coordinates, and its correlation function with a range of 1."""

    coordinates: Coordinates
    correlation: Covariance
    space: Space

    @classmethod
    def of(cls, sample: Table, options: Mapping[str, Any]) -> "Field":
        """Read the field from a model's options."""
        check_covariance(options["covariance"])
        correlation = replace(options["covariance"], partial_sill=1.0, range=1.0, nugget=0.0)
        unknown = [name for name, value in parameters(correlation).items() if value is None]
        if unknown:
            raise InputError(
                f"Give the covariance a number for {listing(unknown)}: it has no prior."
            )
        coordinates = Coordinates.of(sample, options["coords"], options["crs"])
        space = Space.around(coordinates.points(sample), coordinates.globe)
        return cls(coordinates, correlation, space)


class NewRows(NamedTuple):
    """Rows at which to predict."""

    rows: Rows
    trend: Floats  # each row's offset plus its least squares trend
    unsampled_regions: "pd.Index[Any]"


@dataclass(frozen=True, eq=False)
class ModelData:
    """A sample as the regional solver needs it, with what it takes to read other rows alike."""

    observations: Observations  # with the response on the model's scale
    as_observed: Observations  # and on the data's
    transform: BoxCox | None
    region: By
    regions: "pd.Index[Any]"  # the labels of the sampled regions
    field: Field | None
    trend: Trend
    layout: Layout
    order: Integers  # the position in the sample of each of the layout's rows

    @classmethod
    def of(
        cls,
        table: Table,
        options: Mapping[str, Any],
        separate: bool,
        transform: BoxCox | None = None,
    ) -> "ModelData":
        """Read the sample, given a model's fields by name, and whether its regions are separate."""
        as_observed = observe(options["formula"], table)
        observations = replace(
            as_observed, response=on_model_scale(as_observed.response, transform)
        )
        region = options.get("region")
        if region is None and {"region", "coords"} <= options.keys():
            raise InputError("Name the column of regions with region=, or use the Spatial model.")
        codes, regions = labels.strata(observations.sample, region)
        field = Field.of(observations.sample, options) if "coords" in options else None
        points = _isotropic_points(field, observations.sample)
        response = observations.response - observations.offset

        order = _canonical_order(codes, points, response)
        design = observations.design[order]
        response = response[order]
        names = observations.encoding.names
        trend = Trend.of(design, response, names)
        prior = _pseudo_observations(options["priors"], names, trend)
        # Separate regions scale their points, which therefore lie on no one globe.
        is_on_globe = field is not None and bool(field.space.globe) and not separate
        layout = Layout(
            rows=Rows(points[order], trend.rotate(design), codes[order]),
            residuals=np.zeros(len(order)) if trend.exact else response - trend.mean(design),
            prior=prior,
            family=None if field is None else replace(field.correlation, anisotropy=None),
            space=Space.around(points, is_on_globe),
            separate=separate,
            neighbors=0 if field is None else _neighbors(options["solver"], codes, separate),
        )
        return cls(
            observations, as_observed, transform, region, regions, field, trend, layout, order
        )

    @property
    def terms(self) -> "pd.Index[Any]":
        """The names of the coefficients."""
        return pd.Index(self.observations.encoding.names)

    def new_rows(self, table: Table) -> NewRows:
        """Read the rows of another table as the sample's were read."""
        encoding = self.observations.encoding
        design = encoding.design(table)
        codes, unsampled_regions = labels.extend(self.observations.sample, table, self.region)
        rows = Rows(_isotropic_points(self.field, table), self.trend.rotate(design), codes)
        return NewRows(rows, encoding.offset(table) + self.trend.mean(design), unsampled_regions)


def _isotropic_points(field: Field | None, table: Table) -> Floats:
    """Return the rows' points with any anisotropy removed. Without a field they are all at 0."""
    if field is None:
        return np.zeros((len(table), 1))
    return Kernel(field.correlation, field.space).place(field.coordinates.points(table))


def _canonical_order(regions: Integers, points: Floats, response: Floats) -> Integers:
    """Sort by region, place and value, so that the fit does not depend on the order of the rows."""
    order = np.argsort(response)
    order = order[spatial_order(points[order])]
    return order[np.argsort(regions[order], kind="stable")]


def _pseudo_observations(priors: object, names: list[str], trend: Trend) -> Floats:
    """Return the coefficients' normal priors as rows of [X y] that have variance 1."""
    given = priors.get("coefficients") if isinstance(priors, Mapping) else None
    means, inverse_sds = coefficient_priors(given, names)
    rows = np.column_stack([trend.basis, means - trend.coefficients]) * inverse_sds[:, np.newaxis]
    return rows[inverse_sds > 0]


def _neighbors(choice: object, regions: Integers, separate: bool) -> int | None:
    """Return the number of Vecchia neighbours for the chosen solver, or None for one dense block.

    Separate regions always go through Vecchia's code, which is exact with all units as neighbours.
    """
    n = len(regions)
    largest_block = int(np.bincount(regions).max()) if separate else n
    is_small = largest_block <= (_DENSE_REGIONS_UP_TO if separate else _DENSE_UP_TO)
    solver = check_solver(choice) or (Dense() if is_small else Vecchia())
    if isinstance(solver, Vecchia):
        neighbors = min(solver.neighbors, largest_block)
        require_memory(
            24 * n * neighbors + 32 * neighbors**2,
            f"Conditioning {n:,} observations on {neighbors:,} neighbours",
            "Use fewer neighbours.",
        )
        return solver.neighbors
    if not isinstance(solver, Dense):
        raise InputError("A taper would bias the posterior. Use fp.Dense() or fp.Vecchia().")
    require_memory(
        80 * largest_block**2, f"The dense solver for {largest_block:,} units", "Use fp.Vecchia()."
    )
    return largest_block - 1 if separate else None
