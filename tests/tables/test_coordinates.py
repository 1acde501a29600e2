import geopandas as gpd
import numpy as np
import pytest

import fpcore as fp

import reference
from common import arrays, assert_same, survey

IN_KM = fp.Exponential(2, 300, 0.5)


@pytest.fixture
def table():
    """Units on both sides of the date line."""
    table = survey()
    return table.assign(lon=(355 + 10 * table.x) % 360 - 180, lat=50 + 10 * table.y)


def geographic(table):
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)


def fitted(table, coords=None, **options):
    return fp.Kriging("z ~ cover", coords, covariance=IN_KM, **options).fit(table)


def test_a_geographic_crs_gives_km_on_the_globe(table):
    degrees, (_, x, y) = table[["lon", "lat"]].to_numpy(), arrays(table)
    v = 2 * np.exp(-reference.haversine(degrees, degrees) / 300) + 0.5 * np.eye(300)
    expected, frame = reference.block_kriging(v, x, y, np.ones(300)), geographic(table)
    for population in (
        fitted(table, ("lon", "lat"), crs="EPSG:4326").population(),
        fitted(table, ("lat", "lon"), crs=4258).population(),
        fitted(frame).population(),
        fitted(frame, "geometry").population(),
        fitted(frame, ("lon", "lat")).population(),
        fitted(frame).population(frame.to_crs(3832), id="site"),
    ):
        assert_same(population.total(), expected)


def test_other_columns_of_a_geodataframe_are_planar(table):
    frame = geographic(table)
    assert_same(fitted(frame, ("x", "y")).predict(table), fitted(table, ("x", "y")).predict(table))


def test_degrees_without_a_crs_warn(table):
    with pytest.warns(fp.FpcoreWarning, match="longitude and latitude"):
        warned = fitted(table, ("lon", "lat"))
    assert warned.log_likelihood == fitted(table, ("lon", "lat"), crs="planar").log_likelihood


def test_bad_input_is_named(table):
    frame = geographic(table)
    calls = {
        "Name the coordinate columns": lambda: fitted(table),
        "1 to 3 different": lambda: fitted(table, ("x", "x")),
        "no column 5": lambda: fitted(table, 5),
        "is unknown": lambda: fitted(table, ("x", "y"), crs="EPSG:0"),
        "needs two coords": lambda: fitted(table, "x", crs=4326),
        "not degrees.*rows 0, 1": lambda: fitted(table.assign(y=5e6), ("x", "y"), crs=4326),
        "missing or empty": lambda: fitted(frame.set_geometry(frame.to_crs(3832).buffer(0))),
        "has none": lambda: fitted(frame).predict(table),
    }
    for message, call in calls.items():
        with pytest.raises(fp.InputError, match=message):
            call()
