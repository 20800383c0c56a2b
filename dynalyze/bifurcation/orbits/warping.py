"""Let the mesh move with the orbit's features.

When a spike slides along the period, a linear change on a fixed mesh is good only for a fraction of the
spike's width. As a warp of time plus a small remainder, the same change can be followed in long steps, by the
predictor and by Newton's method alike.
"""

import numpy as np

from dynalyze.bifurcation.orbits.mesh import DEGREE, KNOTS, SLOPES_AT_KNOTS, WEIGHTS
from dynalyze.compile.compiled import compiled, inner
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected

# A stretch of time by the factor e counts as much as a change in a state of a tenth of its size.
STRETCH_SIZE = 10.0


@inner
def _solve_cyclic(load: Array, diagonal: Array, coupling: Array, corner: Array) -> bool:
    """Solve a symmetric tridiagonal system, whose last unknown is its first, into `load`."""
    count = len(load) - 1
    # Eliminate the inner unknowns in turn. `corner` holds each one's coupling to the first.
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


@compiled
def _warp(
    h: Array, pieces: Array, change: Array, scale: Array, slopes: Array, work: Array, out: Array
) -> bool:
    load, diagonal, coupling = work[0], work[1], work[2]
    for j in range(len(h)):
        spring = 1 / (STRETCH_SIZE * STRETCH_SIZE * h[j])
        diagonal[j] += spring
        diagonal[j + 1], coupling[j] = spring, -spring
        for i in range(DEGREE + 1):
            mass = force = 0.0
            for r in range(pieces.shape[2]):
                slope = 0.0
                for knot in range(1, DEGREE + 1):
                    slope += SLOPES_AT_KNOTS[i, knot] * (pieces[j, knot, r] - pieces[j, 0, r])
                slopes[j, i, r] = slope / h[j]
                if i > 0 and r < len(scale):
                    weighted = WEIGHTS[i - 1] * slope / (scale[r] * scale[r])
                    mass, force = mass + weighted * slopes[j, i, r], force - weighted * change[j, i, r]
            left, right = 1 - KNOTS[i], KNOTS[i]
            diagonal[j] += mass * left * left
            diagonal[j + 1] += mass * right * right
            coupling[j] += mass * left * right
            load[j] += force * left
            load[j + 1] += force * right
    if not _solve_cyclic(load, diagonal, coupling, work[3]):
        return False
    place = 0
    for j in range(len(h)):
        out[pieces.size + j] = (load[j + 1] - load[j]) / h[j]
        for i in range(DEGREE + 1):
            velocity = load[j] + KNOTS[i] * (load[j + 1] - load[j])
            for r in range(pieces.shape[2]):
                out[place] = change[j, i, r] + slopes[j, i, r] * velocity
                place += 1
    return True


def comoving(h: Array, pieces: Array, change: Array, extras: Array, scale: Array) -> Array:
    """A change of the pieces as seen from moving knots, the rate at which each width grows, and `extras`.

    The knots' velocity w is piecewise linear, and minimises ∫|change + x'w|² + (w'/STRETCH_SIZE)² over the
    components that `scale` covers.
    """
    out = np.empty(pieces.size + len(h) + len(extras))
    if not _warp(h, pieces, change, scale, np.empty_like(pieces), np.zeros((4, len(h) + 1)), out):
        raise Rejected
    out[-len(extras) :] = extras
    return out
