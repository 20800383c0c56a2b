"""The leading multipliers of a large, sparse model."""

import math

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.floquet import NEGLIGIBLE, TRUSTED, Floquet, Variation
from dynalyze.linalg.basics import Array, Rejected
from dynalyze.linalg.periodic_sparse import largest_eigenvalues, monodromy

MOST_DENSE_ORBIT = 64  # states. The dense work in each mesh interval grows with the cube of this
LEADING = 12  # multipliers that are computed beyond that
_STEPS = 2  # in each interval. The mesh resolves the orbit, and faster modes are damped


def leading(orbit: Variation) -> Floquet:
    """Arnoldi's method on the monodromy across the flow. Not trusted if all are unstable."""
    pieces, scale, count = orbit.pieces, orbit.scale, len(orbit.pieces)
    intervals = np.repeat(np.arange(count), _STEPS)
    fractions = ((np.arange(_STEPS)[:, None] + meshes.RADAU) / _STEPS).ravel()
    x = (meshes.basis(fractions) @ pieces).reshape(len(intervals), -1, len(scale))
    field = orbit.linearise(x, intervals)
    saltations = {_STEPS * (j + 1) - 1: saltation for j, (saltation, _) in orbit.saltations.items()}
    flow = orbit.linearise(pieces[:1, :1], intervals[:1]).f[0, 0] / scale
    flow /= np.linalg.norm(flow)

    def across(vector: Array) -> Array:
        moved = carry(vector - flow * (flow @ vector))
        return moved - flow * (flow @ moved) + math.exp(NEGLIGIBLE) * vector

    try:
        carry = monodromy(meshes.RADAU_MATRIX, orbit.durations[intervals] / _STEPS, field, scale, saltations)
        logs = np.sort(np.log(largest_eigenvalues(across, len(scale), LEADING) + (1e-300 + 0j)))[::-1]
    except Rejected:
        return Floquet(np.full(LEADING, complex(math.nan)), math.nan, math.inf)
    around = carry(flow)
    trivial, error = math.log(abs(flow @ around)), float(np.linalg.norm(around - flow))
    return Floquet(logs, trivial, max(error, TRUSTED * (logs[-1].real > 0)))
