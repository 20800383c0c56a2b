"""The phase response curve, by the adjoint method (Ermentrout and Terman 2010, chapter 8)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale, system_of
from dynalyze.bifurcation.orbits.floquet import Variation, step_counts
from dynalyze.bifurcation.orbits.leading import MOST_DENSE_ORBIT
from dynalyze.bifurcation.orbits.orbit import INSTANT, Orbit
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.linalg.condensed import Jump, solve_periodic
from dynalyze.linalg.stages import Field
from dynalyze.tables import facts_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 20_000
_NORMAL = 0.02  # mean error of z·f, beyond which there is no adjoint


@dataclass(frozen=True, eq=False, repr=False)
class PhaseResponse:
    """`prc["V"]` is how much earlier all later spikes come, in units of time, per unit of a small kick to V.

    Attributes:
        orbit: The orbit that is kicked.
        t: The time of the kick, from the spike or the peak of the voltage, for one period.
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

    def plot(self, ax: "Axes | None" = None, state: str | None = None, **style: Any) -> "Axes":
        """Draw the response to one state; by default, the voltage."""
        from dynalyze.plotting.readings import plot_phase_response

        return plot_phase_response(self, ax, state, **style)

    def _repr_html_(self) -> str:
        responses = zip(self.orbit.model.states, self.z.T, strict=True)
        return facts_html(
            f"Phase response of {repr(self.orbit)[1:-1]}",
            {name: f"{z.min():.4g} to {z.max():.4g}" for name, z in responses},
        )

    def __repr__(self) -> str:
        return f"<Phase response of {self.orbit!r}>"


def _adjoint(orbit: Variation) -> Array:
    """The pieces of z with time reversed, in which it crosses a reset by the saltation's transpose."""
    last, n, period = len(orbit.pieces) - 1, len(orbit.scale), orbit.durations.sum()
    field = orbit.linearise(orbit.pieces[:, 1:], np.arange(last + 1))
    f, matrix = field.f[::-1, ::-1], field.matrix[::-1, ::-1, :, :n]
    # The extra column makes the singular problem regular; its unknown comes out as 0.
    matrix = period * np.concatenate([matrix.swapaxes(-1, -2), (f / orbit.scale**2)[..., None]], axis=-1)
    jumps = [
        Jump((last - 1 - j) % (last + 1), np.zeros(n), np.pad(saltation.T, [(0, 0), (0, 1)]))
        for j, (saltation, _) in orbit.saltations.items()
    ]
    h, zero = orbit.durations[::-1] / period, np.zeros(orbit.pieces.shape)
    rows = (f * meshes.quadrature(h))[None]
    try:
        z = solve_periodic(
            meshes.SCHEME,
            h,
            zero,
            Field.of(0 * f, matrix),
            period / orbit.scale,
            np.ones(n),
            rows,
            None,
            jumps,
        )[0][1]
    except Rejected:
        z = zero + math.nan
    if not np.abs((z[:, 1:] * f).sum(axis=-1) - 1).mean() < _NORMAL:
        raise DynalyzeError("The phase response is not defined: the orbit is at, or too near, a bifurcation.")
    return z


def _spike_time(orbit: Orbit) -> float:
    """Of the first reset, of an angle's passing half a turn, or of the voltage's peak."""
    if len(orbit.spike_times):
        return orbit.spike_times[0]
    if not len(orbit.winding):
        return orbit.peak_time(orbit.model.voltage)
    index = int(np.flatnonzero(orbit.winding)[0])
    radians = "" if orbit.winding[index] % 1 else "2*pi*"
    return orbit.peak_time(f"cos({radians}{orbit.model.states[index]})", -1)


def adjoint(orbit: Orbit) -> tuple[Array, Callable[[Array], Array]]:
    """A mesh on [0, 1] that resolves the response, and the response at fractions of the period."""
    if not isinstance(orbit, Orbit) or not np.ptp(orbit.pieces[:, 0], axis=0).any():
        raise DynalyzeError("A phase response needs a periodic orbit, such as one of orbits.at(value).")
    orbit.model.structure.require_flow("a phase response")
    if orbit.forcing_period:
        raise DynalyzeError("A forced orbit has no phase response: the forcing brings its phase back.")
    system = system_of(
        orbit, {orbit.parameter: orbit.ranges.get(orbit.parameter, (orbit.value, orbit.value + 1))}
    )
    problem = OrbitProblem(system, orbit_scale(system, system.restrict(orbit.pieces)), [orbit.value])
    if problem.is_large:
        raise DynalyzeError(
            f"The model has {system.size} states. A phase response takes up to {MOST_DENSE_ORBIT}."
        )
    u = problem.vector(orbit)
    # The adjoint varies quickly wherever the Jacobian is large, even where the orbit is slow.
    needed = step_counts(problem.variation(u), 2.0, _MOST_INTERVALS)[1]
    counts = np.clip(needed, 2, _MOST_INTERVALS // len(needed)).astype(int)
    (u,) = problem.remeshed(meshes.subdivided(orbit.mesh, counts), u)
    mesh, z = problem.mesh(u), _adjoint(problem.variation(u))
    own = [orbit.model.states.index(name) for name in system.model.states]

    def response(at: Array) -> Array:
        full = np.zeros((len(at), len(orbit.model.states)))
        full[:, own] = meshes.evaluate(1 - mesh[::-1], z, 1 - at)[:, : system.size]
        return full

    return mesh, response


def phase_response(orbit: Orbit) -> PhaseResponse:
    """The periodic solution of dz/dt = -Jᵀz with z·f = 1, on an orbit such as `diagram.at(value)[-1]`."""
    mesh, response = adjoint(orbit)
    peak, jumps = _spike_time(orbit) / orbit.period, orbit.mesh[[j + 1 for j, _ in orbit.actions]]
    phases = np.concatenate([meshes.subdivided(mesh, 2), jumps - INSTANT, jumps + INSTANT])
    since_peak = np.union1d((phases - peak) % 1, np.linspace(0, 1, 201))
    at = since_peak.clip(INSTANT, 1 - INSTANT) + peak
    return PhaseResponse(orbit, since_peak * orbit.period, orbit.sample(at * orbit.period), response(at % 1))
