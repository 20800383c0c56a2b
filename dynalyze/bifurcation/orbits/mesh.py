"""Periodic, piecewise polynomial functions on [0, 1], and the meshes that suit them.

A function is an array `pieces` of shape (intervals, 5, components): its values at the left end of each
interval and at the interval's four Gauss points.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from dynalyze.continuation.problem import Array

DEGREE = 4
FEWEST_INTERVALS, MOST_INTERVALS = 12, 1500


def _integration_matrix(points: Array) -> Array:
    """The Butcher matrix of collocation at these points."""
    powers = np.arange(1, len(points) + 1)
    return (points[:, None] ** powers / powers) @ np.linalg.inv(np.vander(points, increasing=True))


GAUSS, WEIGHTS = (legendre.leggauss(DEGREE)[0] + 1) / 2, legendre.leggauss(DEGREE)[1] / 2
RADAU = (np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1])) + 1) / 2
GAUSS_MATRIX, RADAU_MATRIX = _integration_matrix(GAUSS), _integration_matrix(RADAU)
KNOTS = np.append(0.0, GAUSS)
_TO_MONOMIALS = np.linalg.inv(np.vander(KNOTS, increasing=True))
_TO_SLOPES = _TO_MONOMIALS[1:] * np.arange(1, DEGREE + 1)[:, None]
_SLOPES_AT_KNOTS = np.vander(KNOTS, DEGREE, increasing=True) @ _TO_SLOPES
TO_RIGHT_END = _TO_MONOMIALS.sum(axis=0)

# Within an interval the error is this times h⁵|x⁽⁵⁾| (Ascher, Mattheij and Russell 1995, section 9.3).
_ERROR_CONSTANT = np.abs(np.polyval(np.polyint(np.poly(GAUSS)), GAUSS)).max() / math.factorial(DEGREE)


def uniform(intervals: int) -> Array:
    return np.linspace(0.0, 1.0, intervals + 1)


def widths(mesh: Array) -> Array:
    return mesh[1:] - mesh[:-1]


def times(mesh: Array, fractions: Array = KNOTS) -> Array:
    """Shape (intervals, fractions)."""
    return mesh[:-1, None] + widths(mesh)[:, None] * fractions


def subdivided(mesh: Array, counts: ArrayLike) -> Array:
    """The mesh with each interval cut into equal parts."""
    edges = np.append(0, np.cumsum(np.broadcast_to(counts, len(mesh) - 1)))
    return np.interp(np.arange(edges[-1] + 1), edges, mesh)


def evaluate(mesh: Array, pieces: Array, at: Array, slope: bool = False) -> Array:
    """The function, or its derivative, at times in [0, 1]. Shape (*at.shape, components)."""
    flat = at.ravel()
    interval = np.searchsorted(mesh[1:-1], flat)
    left = mesh[interval]
    width = mesh[interval + 1] - left
    coefficients = ((_TO_SLOPES if slope else _TO_MONOMIALS) @ pieces)[interval]
    powers = np.vander((flat - left) / width, coefficients.shape[1], increasing=True)
    values = np.einsum("ik,ikn->in", powers, coefficients)
    return (values / width[:, None] if slope else values).reshape(*at.shape, -1)


def slopes_at_knots(mesh: Array, pieces: Array) -> Array:
    """The derivative, in the shape of `pieces`."""
    return (_SLOPES_AT_KNOTS @ pieces) / widths(mesh)[:, None, None]


def slopes_at_gauss(mesh: Array, pieces: Array) -> Array:
    """Shape (intervals, 4, components)."""
    return slopes_at_knots(mesh, pieces)[:, 1:]


def quadrature(mesh: Array) -> Array:
    """Weights for values at the Gauss points, shape (intervals, 4, 1)."""
    return (widths(mesh)[:, None] * WEIGHTS)[:, :, None]


def mean(mesh: Array, pieces: Array) -> Array:
    return widths(mesh) @ (WEIGHTS @ pieces[:, 1:])


def density(mesh: Array, pieces: Array, size: Array) -> Array:
    """For each interval, the fifth root of its error relative to `size`, divided by its width."""
    h = widths(mesh)
    h = np.concatenate([h[-1:], h, h[:1]])
    leading = _TO_MONOMIALS[-1] @ pieces * (math.factorial(DEGREE) / size)
    fourth = np.concatenate([leading[-1:], leading, leading[:1]]) / h[:, None] ** DEGREE
    fifth = np.abs(fourth[1:] - fourth[:-1]).max(axis=1) * 2 / (h[1:] + h[:-1])
    root = (_ERROR_CONSTANT * fifth) ** (1 / (DEGREE + 1))
    return (root[1:] + root[:-1]) / 2


def error_estimate(mesh: Array, densities: Array) -> float:
    return float((widths(mesh) * densities).max() ** (DEGREE + 1))


def equidistributed(mesh: Array, densities: Array, tolerance: float) -> Array:
    """The mesh on which every interval has about the error `tolerance` (de Boor 1974)."""
    h = widths(mesh)
    needed = h * densities / tolerance ** (1 / (DEGREE + 1))
    # Neighbours share their needs, so that widths change gradually and a moving spike stays resolved.
    padded = np.concatenate([needed[-1:], needed, needed[:1]])
    needed = np.maximum(needed, (padded[:-2] + 2 * needed + padded[2:]) / 4) + 4 * h
    total = np.append(0.0, np.cumsum(needed))
    count = min(max(math.ceil(total[-1]), FEWEST_INTERVALS), MOST_INTERVALS)
    return np.interp(np.linspace(0, total[-1], count + 1), total, mesh)
