"""Arrangements of units that strain the fast routes, and a kriging fit to each."""

from dataclasses import replace

import numpy as np
import pandas as pd

import fpcore as fp

import reference

LAYOUTS = ("uniform", "clusters", "flight lines", "three dimensions", "globe")
GLOBE_RANGE = 2000.0  # km


def points_of(layout, count, rng):
    if layout == "clusters":
        return rng.random((12, 2))[rng.integers(12, size=count)] + rng.normal(0, 0.02, (count, 2))
    if layout == "flight lines":
        along = rng.random(count)
        across = rng.integers(6, size=count) / 6 + 0.1 * along + rng.normal(0, 5e-4, count)
        return np.column_stack([along, across])
    if layout == "globe":
        return rng.uniform([140, 10], [230, 80], (count, 2)) - [180, 0]
    return rng.random((count, 3 if layout == "three dimensions" else 2))


def laid_out(layout, covariance, units, observed, seed=0, **options):
    """Return a table whose first rows are observed, and a model with its true covariance."""
    rng = np.random.default_rng(seed)
    points = points_of(layout, units, rng)
    coords = ["x", "y", "depth"][: points.shape[1]]
    table = pd.DataFrame(points, columns=coords)
    table["cover"] = rng.normal(size=units)
    table["area"] = rng.uniform(0.5, 2, units)
    table["side"] = np.where(table.x > table.x.quantile(0.4), "east", "west")
    drawn_at = points[:observed]
    if layout == "globe":
        covariance = replace(covariance, range=GLOBE_RANGE)
        options["crs"] = "EPSG:4326"
        lon, lat = np.radians(drawn_at).T
        drawn_at = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    root = np.linalg.cholesky(reference.covariance(covariance, drawn_at))
    table["z"] = 5 + table.cover + pd.Series(root @ rng.normal(size=observed))
    return table, fp.Kriging("z ~ cover", coords, covariance=covariance, **options)
