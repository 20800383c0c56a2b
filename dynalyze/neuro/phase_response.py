"""The phase response curve, by the adjoint method (Ermentrout and Terman 2010, chapter 8)."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.floquet import stiffness
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.linalg.condensed import solve_periodic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PhaseResponse:
    """`prc["V"]` is how much earlier all later spikes come, in units of time, per unit of a small kick to V.

    Attributes:
        orbit: The orbit that is kicked.
        t: The time of the kick, from the peak of the voltage, for one period.
        x: The orbit's states at `t`, shape (times, states).
        z: The response to each state at `t`, the same shape. With a conserved total, only kicks that
            keep the total have a meaning, and the state that it fixes has the response 0.
    """

    orbit: Orbit
    t: Array
    x: Array
    z: Array

    @property
    def phase(self) -> Array:
        """`t` as a fraction of the period."""
        return self.t / self.orbit.period

    def __getitem__(self, state: str) -> Array:
        states = self.orbit.model.states
        if state not in states:
            raise DynalyzeError(f"Unknown state {state!r}.{suggestion(state, states)}")
        return self.z[:, states.index(state)]

    def plot(self, ax: "Axes | None" = None, state: str | None = None) -> "Axes":
        """Draw the response to one state; by default, the voltage."""
        from dynalyze.plotting.readings import plot_phase_response

        return plot_phase_response(self, ax, state)

    def __repr__(self) -> str:
        return f"<Phase response of {self.orbit!r}>"


def phase_response(orbit: Orbit) -> PhaseResponse:
    """The periodic solution of dz/dt = -Jᵀz with z·f = 1, on an orbit such as `diagram.at(value)[-1]`."""
    if not isinstance(orbit, Orbit) or not np.ptp(orbit.pieces[:, 0], axis=0).any():
        raise DynalyzeError("A phase response needs a periodic orbit, such as one of orbits.at(value).")
    span = orbit.ranges.get(orbit.parameter, (orbit.value, orbit.value + 1))
    system = System(orbit.model.with_initial(**orbit.state), {orbit.parameter: span})
    n, pieces, values = system.size, system.restrict(orbit.pieces), [orbit.value]
    scale = orbit_scale(system, pieces)
    # The adjoint varies quickly wherever the Jacobian is large, even where the orbit is slow.
    needed = (
        stiffness(system.linearise(pieces[:, 2], values)[1][..., :n])
        * meshes.widths(orbit.mesh)
        * orbit.period
    )
    mesh = meshes.subdivided(orbit.mesh, np.clip(np.ceil(needed / 2), 2, 20_000 // len(needed)).astype(int))
    f, matrix = system.linearise(
        meshes.evaluate(orbit.mesh, pieces, meshes.times(mesh, meshes.GAUSS)), values
    )
    # The extra column makes the singular problem regular; its unknown comes out as 0.
    adjoint = (
        np.concatenate([-matrix[..., :n].swapaxes(-1, -2), (f / scale**2)[..., None]], axis=-1) * orbit.period
    )
    zero, rows = np.zeros((len(f), meshes.DEGREE + 1, n)), (f * meshes.quadrature(meshes.widths(mesh)))[None]
    try:
        z = solve_periodic(
            meshes.SCHEME,
            meshes.widths(mesh),
            zero,
            0 * f,
            adjoint,
            orbit.period / scale,
            np.ones(n),
            rows,
        )[0][1]
    except Rejected:
        z = zero + math.nan
    if not np.abs((z[:, 1:] * f).sum(axis=-1) - 1).mean() < 0.02:
        raise DynalyzeError("The phase response is not defined: the orbit is at, or too near, a bifurcation.")
    peak = orbit.peak_time(orbit.model.voltage) / orbit.period
    since_peak = np.union1d((meshes.subdivided(mesh, 2) - peak) % 1, np.linspace(0, 1, 201))
    at = (since_peak + peak) % 1
    full = np.zeros((len(at), len(orbit.model.states)))
    full[:, [orbit.model.states.index(name) for name in system.model.states]] = meshes.evaluate(mesh, z, at)
    return PhaseResponse(orbit, since_peak * orbit.period, orbit.sample(at * orbit.period), full)
