"""Textbook formulas in dense NumPy, which share no code with the library."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist


def haversine(a, b):
    (lon1, lat1), (lon2, lat2) = np.radians(a).T[:, :, None], np.radians(b).T[:, None, :]
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371.0088 * np.arcsin(np.sqrt(h))


def correlation(model, distances):
    x, family = distances / model.range, type(model).__name__
    if family == "Exponential":
        return np.exp(-x)
    if family == "Gaussian":
        return np.exp(-(x**2))
    if family == "Spherical":
        return np.where(x < 1, 1 - 1.5 * x + 0.5 * x**3, 0)
    nu = model.smoothness
    z = np.sqrt(2 * nu) * np.where(x > 0, x, 1)
    return np.where(x > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


def distances(model, a, b):
    if model.anisotropy is None:
        return cdist(a, b)
    angle, ratio = np.radians(model.anisotropy.angle), model.anisotropy.ratio
    major, minor = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    metric = np.outer(major, major) + np.outer(minor, minor) / ratio**2
    return cdist(a, b, "mahalanobis", VI=metric)


def covariance(model, a, b=None):
    spatial = model.partial_sill * correlation(model, distances(model, a, a if b is None else b))
    return spatial + model.nugget * np.eye(len(a)) if b is None else spatial


def wendland(r, order=1):
    rest = np.maximum(1 - r, 0)
    return [rest**2, rest**4 * (1 + 4 * r), rest**6 * (1 + 6 * r + 35 * r**2 / 3)][order]


def gls(v, x, y):
    """The coefficients and their covariance."""
    inverse = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    return inverse @ x.T @ np.linalg.solve(v, y), inverse


def log_likelihood(v, x, y, restricted=True):
    beta, inverse = gls(v, x, y)
    r = y - x @ beta
    value = np.linalg.slogdet(v)[1] + r @ np.linalg.solve(v, r) + len(y) * np.log(2 * np.pi)
    if restricted:
        value -= np.linalg.slogdet(inverse)[1] + x.shape[1] * np.log(2 * np.pi)
    return -value / 2


def conditional(v, x, y):
    """The universal kriging mean and covariance of all units, given those where y is not NaN."""
    s = ~np.isnan(y)
    beta, inverse = gls(v[np.ix_(s, s)], x[s], y[s])
    weights = np.linalg.solve(v[np.ix_(s, s)], v[s]).T
    gap = x - weights @ x[s]
    return weights @ y[s] + gap @ beta, v - weights @ v[s] + gap @ inverse @ gap.T


def block_kriging(v, x, y, b):
    """The estimates of b'y and their standard errors, for each row of b."""
    mean, spread = conditional(v, x, y)
    return b @ mean, np.sqrt(np.sum(b @ spread * b, axis=-1))


def vecchia_loglik(v, neighbors, residuals):
    total = 0.0
    for i, row in enumerate(neighbors):
        near = row[row >= 0]
        weights = np.linalg.solve(v[np.ix_(near, near)], v[near, i])
        variance = v[i, i] - weights @ v[near, i]
        error = residuals[i] - weights @ residuals[near]
        total -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
    return total
