"""The first node of the orbits that are born at a Hopf point, a period doubling or a branch point."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np

from dynalyze.bifurcation.equilibria.normal_forms import hopf_form
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.endings import hopf_multipliers
from dynalyze.bifurcation.orbits.equations import OrbitProblem, orbit_scale
from dynalyze.bifurcation.orbits.floquet import Floquet
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected

_FIRST_INTERVALS = 20
_ASIDE = 0.02  # from a branch point, where Newton's method is regular on both branches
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


def _mode(problem: OrbitProblem, u: Array, twist: int) -> tuple[Array, Array]:
    """The perturbation that comes back times `twist`, seen from a moving mesh, and that mesh's stretch.

    Its equation is singular, so the response to almost any forcing is that perturbation.
    """
    pieces, h, n = problem.orbit_pieces(u), problem.widths(u), problem.states
    probe = problem.scale * np.cos(
        np.arange(1.0, n + 1) ** 2 + 2.3 * meshes.times(problem.mesh(u))[..., None]
    )
    holds = [problem.normal_to(problem.axis(u, -1 - value)) for value in range(len(problem.system.free))]
    borders = problem.borders(h, [problem.across_flow(u, slice(n)), *holds])
    jumps = [jump._replace(value=0 * jump.value) for jump in problem.jumps(u)]
    field = problem.field_along(u)
    field.f[:] = probe[:, 1:]
    v, changes = problem.solve(h, 0 * pieces, field, twist * problem.twist, borders, jumps)
    size = np.abs(v[0] / problem.scale).max()
    return v[0] / size, changes[0, :, 0] / size


def critical_mode(problem: OrbitProblem, u: Array, twist: int) -> tuple[Array, Array]:
    """The same on a fixed mesh, and for each interval the change of log(period) that goes with it."""
    (v, stretch), h = _mode(problem, u, twist), problem.widths(u)
    growth = h @ stretch if twist > 0 else 0.0
    lead = meshes.running_total(h * (stretch - growth))
    return v - meshes.slopes(h, problem.orbit_pieces(u)) * meshes.times(lead - lead[-1] / 2)[
        ..., None
    ], growth + 0 * h


def _critical(orbit: Orbit, power: int) -> Floquet:
    """The multipliers of an orbit that is run through so many times, with the critical one exactly 1."""
    logs = power * np.log(orbit.multipliers[1:] + (1e-150 + 0j))
    logs.imag = np.angle(np.exp(1j * logs.imag))
    logs[np.argmin(np.abs(logs))] = 0
    return Floquet(np.sort(logs)[::-1])


def from_doubling(system: System, orbit: Orbit) -> tuple[CycleProblem, Node]:
    """The orbit run through twice, heading along the perturbation that tells the two turns apart."""
    problem = CycleProblem(system, orbit_scale(system, system.restrict(orbit.pieces)), [orbit.value])
    u = problem.vector(orbit)
    single = meshes.equidistributed(orbit.mesh, problem.errors(u), problem.tolerance / 3, problem.breaks(u))
    (u,) = problem.remeshed(single, u)
    pieces, single = problem.orbit_pieces(u), problem.mesh(u)
    change = problem.change(*(np.concatenate([part, -part]) for part in _mode(problem, u, -1)))
    twice = np.append(single[:-1], 1 + single) / 2, np.concatenate([pieces, pieces + problem.gains(u)])
    u = problem.join(*twice, [math.log(2 * orbit.period), orbit.value], np.tile(problem.actions(u), 2))
    problem.grace = _GRACE
    return problem, Node(u, problem.unit(problem.widths(u), change), detail=_critical(orbit, 2))


def from_branch_point(system: System, orbit: Orbit, way: int) -> tuple[CycleProblem, Node]:
    """The orbit, heading one way (1 or -1) along the branch that breaks its symmetry or crosses its own."""
    problem = CycleProblem(system, orbit_scale(system, system.restrict(orbit.pieces)), [orbit.value])
    plain = OrbitProblem(system, problem.scale, [orbit.value])
    u = plain.vector(orbit)
    h, (v, stretch), upwards = plain.widths(u), _mode(plain, u, 1), plain.axis(u, -1)
    across = plain.change(v, stretch - h @ stretch, np.array([h @ stretch, 0]))
    # The way up the parameter, less the critical mode that swamps it, is along the branch that is known.
    known = plain.linearised_at_value(u)[1]
    known -= plain.inner(h, known, across) / plain.inner(h, across, across) * across
    with contextlib.suppress(Rejected):
        known = plain.newton(u + _ASIDE**2 * plain.unit(h, known), upwards)[1]
    across = way * plain.unit(
        h, across - plain.inner(h, across, known) / plain.inner(h, known, known) * known
    )
    with contextlib.suppress(Rejected):
        across = plain.unit(h, plain.newton(u + _ASIDE * across, across)[0] - u)
    problem.first_step, problem.grace = _ASIDE, _GRACE
    return problem, Node(u, across, detail=_critical(orbit, 1))
