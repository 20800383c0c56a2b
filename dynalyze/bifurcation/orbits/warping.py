"""Let the mesh move with the orbit's features.

When a spike slides along the period, a linear prediction on a fixed mesh is good only for a fraction of the
spike's width. As a warp of time plus a small remainder, the same change can be followed in long steps.
"""

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.compile.compiled import compiled
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

# The weight of stretching time, against changing the scaled states, in the length of a step.
STRETCH_WEIGHT = 0.01

_GAUSS, _WEIGHTS = meshes.GAUSS, meshes.WEIGHTS


@compiled
def _velocity(h: Array, slopes: Array, change: Array, scale: Array, work: Array) -> bool:
    """Leave w in `work[0]`. Its equations are cyclic and tridiagonal, with the last knot as the first."""
    count, load, diagonal, coupling, corner = len(h), work[0], work[1], work[2], work[3]
    for j in range(count):
        spring = STRETCH_WEIGHT / h[j]
        diagonal[j] += spring
        diagonal[j + 1], coupling[j] = spring, -spring
        for i in range(len(_GAUSS)):
            mass = force = 0.0
            for r in range(len(scale)):
                weighted = h[j] * _WEIGHTS[i] * slopes[j, i + 1, r] / (scale[r] * scale[r])
                mass, force = mass + weighted * slopes[j, i + 1, r], force - weighted * change[j, i + 1, r]
            left, right = 1 - _GAUSS[i], _GAUSS[i]
            diagonal[j] += mass * left * left
            diagonal[j + 1] += mass * right * right
            coupling[j] += mass * left * right
            load[j] += force * left
            load[j + 1] += force * right
    # Eliminate the inner knots in turn. `corner` holds each one's coupling to the first.
    stiffness, pull = (diagonal[0] + diagonal[count]) * (1 + 1e-13), load[0] + load[count]
    corner[1], corner[count - 1], coupling[count - 1] = coupling[0], coupling[count - 1], 0.0
    for j in range(1, count):
        if not diagonal[j] > 0:
            return False
        ratio, share = coupling[j] / diagonal[j], corner[j] / diagonal[j]
        diagonal[j + 1] -= ratio * coupling[j]
        corner[j + 1] -= ratio * corner[j]
        load[j + 1] -= ratio * load[j]
        stiffness, pull = stiffness - share * corner[j], pull - share * load[j]
    load[0] = load[count] = pull / stiffness
    for j in range(count - 1, 0, -1):
        load[j] = (load[j] - coupling[j] * load[j + 1] - corner[j] * load[0]) / diagonal[j]
    return True


def split_change(mesh: Array, pieces: Array, change: Array, scale: Array) -> tuple[Array, Array]:
    """The change as seen from moving knots, and the rate at which each interval stretches.

    The knots' velocity w is piecewise linear, and minimises ∫|change + x'w|² + STRETCH_WEIGHT·w'² over the
    components that `scale` covers.
    """
    h, slopes, work = meshes.widths(mesh), meshes.slopes_at_knots(mesh, pieces), np.zeros((4, len(mesh)))
    if not _velocity(h, slopes, np.ascontiguousarray(change), scale, work):
        raise Rejected
    velocity = work[0]
    return change + slopes * meshes.times(velocity)[..., None], meshes.widths(velocity) / h


def stretched(mesh: Array, stretch: Array) -> Array:
    """The mesh with each width multiplied by exp(stretch), and scaled back to [0, 1]."""
    edges = meshes.running_total(meshes.widths(mesh) * np.exp(stretch))
    return edges / edges[-1]
