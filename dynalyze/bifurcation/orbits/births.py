"""The first node of the orbits that are born at a Hopf point or a period doubling."""

import math
from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Constraint
from dynalyze.bifurcation.orbits.endings import hopf_multipliers
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.linalg.condensed import solve_periodic

_FIRST_INTERVALS = 20
_GRACE = 0.03  # see `CycleProblem.grace`


def small_wave(
    system: System, x: Array, values: Sequence[float] | Array, omega: float
) -> tuple[Array, Array, Array]:
    """At a Hopf point: a mesh, the pieces of the critical wave, and the size of each state."""
    form = hopf_form(system, x, values, omega, system.state_sizes(x))
    # The orbits have the size at which the cubic terms matter.
    radius = math.sqrt(omega / form.size) if form.size > omega else 1.0
    swing = 2 * radius * np.abs(form.q) + radius**2 * (np.abs(form.h11) + np.abs(form.h20))
    mesh = meshes.uniform(_FIRST_INTERVALS)
    wave = (np.exp(2j * math.pi * meshes.times(mesh))[..., None] * form.q).real
    return mesh, wave, np.maximum(swing, orbit_scale(system, x))


def from_hopf(system: System, x: Array, value: float, omega: float) -> tuple[CycleProblem, Node]:
    """The equilibrium as an orbit of no size, heading along the critical eigenvector."""
    mesh, wave, scale = small_wave(system, x, [value], omega)
    problem = CycleProblem(system, scale, [value])
    u = problem.join(mesh, x + 0 * wave, [math.log(2 * math.pi / omega), value])
    return problem, Node(
        u,
        problem.unit(problem.widths(u), problem.change(wave)),
        detail=hopf_multipliers(system, x, u[-1:], omega),
    )


def critical_mode(
    problem: OrbitProblem, u: Array, twist: int, moves_mesh: bool = False
) -> tuple[Array, Array]:
    """The perturbation that comes back times `twist`, and its stretch of each interval.

    Its equation is singular, so the response to almost any forcing is that perturbation.
    """
    (pieces, _, extras), h, n = problem.split(u), problem.widths(u), problem.states
    f, matrix = problem.field(pieces[:, 1:], extras)
    probe = problem.scale * np.cos(
        np.arange(1.0, n + 1) ** 2 + 2.3 * meshes.times(problem.mesh(u))[..., None]
    )
    stretches = int(twist > 0 or moves_mesh)  # on a fixed mesh a flip leaves the period alone
    forced = np.concatenate([matrix[..., : n + stretches], probe[:, 1:, :, None]], axis=-1)
    borders = problem.borders(h, [*problem.constraints(u)[:stretches], Constraint(probe)])
    twists = np.full(n + moves_mesh, float(twist))
    v, changes = solve_periodic(meshes.SCHEME, h, 0 * pieces, 0 * f, forced, problem.scale, twists, *borders)
    return v[1], stretches * changes[1, :, 0]


def from_doubling(system: System, orbit: Orbit) -> tuple[CycleProblem, Node]:
    """The orbit run through twice, heading along the perturbation that tells the two turns apart."""
    problem = CycleProblem(system, orbit_scale(system, system.restrict(orbit.pieces)), [orbit.value])
    u = problem.vector(orbit)
    single = meshes.equidistributed(orbit.mesh, problem.errors(u), problem.tolerance / 3)
    (u,) = problem.remeshed(single, u)
    pieces, flip = problem.orbit_pieces(u), critical_mode(problem, u, -1, moves_mesh=True)
    change = problem.change(*(np.concatenate([part, -part]) for part in flip))
    mesh = np.append(single[:-1], 1 + single) / 2
    u = problem.join(mesh, np.concatenate([pieces, pieces]), [math.log(2 * orbit.period), orbit.value])
    logs = 2 * np.log(orbit.multipliers[1:] + (1e-150 + 0j))
    logs.imag = np.angle(np.exp(1j * logs.imag))
    logs[np.argmin(np.abs(logs))] = 0
    problem.grace = _GRACE
    return problem, Node(u, problem.unit(problem.widths(u), change), detail=Floquet(np.sort(logs)[::-1]))
