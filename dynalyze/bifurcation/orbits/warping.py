"""Let the mesh move with the orbit's features.

When a spike slides along the period, a linear prediction on a fixed mesh is good only for a fraction of the
spike's width. As a warp of time plus a small remainder, the same change can be followed in long steps.
"""

import numpy as np
from scipy.linalg.lapack import dptsv

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

# The weight of stretching time, against changing the scaled states, in the length of a step.
STRETCH_WEIGHT = 0.01

_LEFT, _RIGHT = 1 - meshes.GAUSS, meshes.GAUSS
_STIFFNESS = meshes.WEIGHTS[:, None] * np.column_stack([_LEFT**2, _RIGHT**2, _LEFT * _RIGHT])
_LOAD = meshes.WEIGHTS[:, None] * np.column_stack([_LEFT, _RIGHT])


def split_change(mesh: Array, pieces: Array, change: Array, scale: Array) -> tuple[Array, Array]:
    """The change as seen from moving knots, and the rate at which each interval stretches.

    The knots' velocity w is piecewise linear, and minimises ∫|change + x'w|² + STRETCH_WEIGHT·w'² over the
    components that `scale` covers.
    """
    h, n = meshes.widths(mesh), len(scale)
    slopes = meshes.slopes_at_knots(mesh, pieces)
    weighted = slopes[:, 1:, :n] / scale**2
    mass = np.einsum("jir,jir->ji", weighted, slopes[:, 1:, :n]) @ _STIFFNESS * h[:, None]
    load = -np.einsum("jir,jir->ji", weighted, change[:, 1:, :n]) @ _LOAD * h[:, None]
    spring = STRETCH_WEIGHT / h
    left, right, coupling = mass[:, 0] + spring, mass[:, 1] + spring, mass[:, 2] - spring
    # A cyclic tridiagonal system: solve for the inner knots with the first one held, then for the first.
    sides = np.zeros((len(h) - 1, 2))
    sides[:, 0], sides[0, 1], sides[-1, 1] = load[1:, 0] + load[:-1, 1], coupling[0], coupling[-1]
    *_, inner, failed = dptsv(left[1:] + right[:-1], coupling[1:-1], sides)
    if failed:
        raise Rejected
    pulled = sides[:, 1] @ inner
    first = (load[0, 0] + load[-1, 1] - pulled[0]) / ((left[0] + right[-1]) * (1 + 1e-13) - pulled[1])
    velocity = np.concatenate([[first], inner[:, 0] - first * inner[:, 1], [first]])
    return change + slopes * meshes.times(velocity)[..., None], meshes.widths(velocity) / h


def stretched(mesh: Array, stretch: Array) -> Array:
    """The mesh with each width multiplied by exp(stretch), and scaled back to [0, 1]."""
    edges = meshes.running_total(meshes.widths(mesh) * np.exp(stretch))
    return edges / edges[-1]
