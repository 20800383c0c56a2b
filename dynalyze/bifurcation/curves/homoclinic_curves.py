"""Start a homoclinic curve from a long orbit or a Bogdanov-Takens point, follow it, and sample it."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.curves.curve import Curve, CurveKind
from dynalyze.bifurcation.curves.equilibrium_curves import equilibrium_curve, problem_at
from dynalyze.bifurcation.curves.homoclinic_problem import SMALLEST_LOOP, HomoclinicCurveProblem
from dynalyze.bifurcation.equilibria.starting import newton
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.between import walk
from dynalyze.bifurcation.orbits.equations import orbit_scale
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.spectrum import eigenvalues
from dynalyze.bifurcation.system import System
from dynalyze.continuation.driver import Path, follow, trace_both_ways
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Reason, Rejected, Stop
from dynalyze.errors import DynalyzeError
from dynalyze.integration.recurrence import unwound

_FIRST_LOOP = 5 * SMALLEST_LOOP  # the size of the loop that is sought beside a Bogdanov-Takens point
_TRIES = 4  # points of the Hopf curve from which it is sought
_WINDOW, _INTERVALS = 20.0, 40  # of that loop's first guess, in units of 1/ω
_STEPS_TO_END = 40  # along the fold curve, from the last loop to its Bogdanov-Takens point
_AT_START = 1e-2  # of the parameters' sizes: the most that a start may move as it is corrected


def _problem(
    system: System, scale: Array, saddle: Array, values: Array, like: Orbit | None = None
) -> HomoclinicCurveProblem:
    rates = eigenvalues(system.linearise(saddle, values)[1][:, : system.size]).real
    if not 0 < (unstable := int(np.count_nonzero(rates > 0))) < system.size:
        raise Rejected
    winding = system.restrict(np.array(like.winding)) if like and len(like.winding) else 0 * saddle
    return HomoclinicCurveProblem(system, scale, values, unstable, winding)


def _from_orbit(system: System, point: SpecialPoint, values: Array) -> tuple[HomoclinicCurveProblem, Node]:
    """Cut a long orbit open where it is nearest to the saddle."""
    assert point.orbit
    orbit, saddle = point.orbit, system.restrict(point.state)
    pieces = system.restrict(orbit.pieces)
    problem = _problem(system, orbit_scale(system, pieces), saddle, values, orbit)
    is_open = np.isnan(orbit.multipliers).all()
    offsets = unwound(pieces[:, 0] - saddle, system.turns)
    cut = 0 if is_open else int(np.abs(offsets / problem.scale).max(axis=1).argmin())
    mesh, saddle = (
        meshes.running_total(np.roll(meshes.widths(orbit.mesh), -cut)),
        pieces[cut, 0] - offsets[cut],
    )
    pieces = np.concatenate([pieces[cut:], pieces[:cut] + problem.winding])
    u = problem.join(mesh, pieces, [math.log(orbit.period), *saddle, *values])
    for index in (-1, -2):
        with contextlib.suppress(Rejected):
            node = problem.fitted(u, problem.axis(u, index))
            if (
                np.abs(node.u[problem.at.values] - values) < _AT_START * system.parameter_sizes(values)
            ).all():
                return problem, node
    raise Rejected


def _saddles_beside(system: System, hopfs: Curve) -> Iterator[tuple[float, int, Array]]:
    """For rows of a Hopf curve near its end: how far the saddle is from the wanted distance, and where."""
    for row, (full, values) in enumerate(zip(hopfs.states, hopfs.values, strict=True)):
        x, sizes = system.restrict(full), system.state_sizes(system.restrict(full))
        A = system.linearise(x, values)[1][:, : system.size] * sizes / sizes[:, None]
        left, singular, right = np.linalg.svd(A)
        v, w = right[-1] * sizes, left[:, -1] / sizes
        distance = -2 * singular[-1] / (w @ system.curvature(x, values, v)[:, : system.size] @ v)
        if 0 < abs(distance) < 1 and math.isfinite(hopfs.periods[row]):
            yield abs(math.log(abs(distance) / _FIRST_LOOP)), row, x + distance * v


def _from_double_zero(
    system: System, point: SpecialPoint, values: Array
) -> tuple[HomoclinicCurveProblem, Node]:
    """Beside the point the flow is almost Hamiltonian, and its loop round the Hopf equilibrium is a sech²."""
    hopfs = equilibrium_curve(system, point, values, 0.0)
    own = np.abs((hopfs.values - values) / system.parameter_sizes(values)).max(axis=1)
    near = (found for found in _saddles_beside(system, hopfs) if own[found[1]] < 1 / 2)
    for _, row, guess in sorted(near, key=lambda found: found[0] + abs(found[1] - own.argmin()) / 20)[
        :_TRIES
    ]:
        centre, there, omega = (
            system.restrict(hopfs.states[row]),
            hopfs.values[row],
            math.tau / hopfs.periods[row],
        )
        with contextlib.suppress(Rejected, np.linalg.LinAlgError):
            if (saddle := newton(system, guess, there)) is None:
                continue
            u = np.append(centre, there)
            V, W = problem_at(system, u, np.abs(centre), omega).first_node(u).detail.frame
            block = W @ system.linearise(centre, there)[1][:, : system.size] @ V.T
            lead = np.linalg.solve(block, W @ (centre - saddle)) @ V  # the flow turns this into the offset
            mesh = meshes.uniform(_INTERVALS)
            phase = _WINDOW * (meshes.times(mesh)[..., None] - 0.5) / 2
            loop = 1.5 / np.cosh(phase) ** 2 * (centre - saddle - omega * np.tanh(phase) * lead)
            problem = _problem(system, system.state_sizes(centre), saddle, there)
            u = problem.join(mesh, saddle + loop, [math.log(_WINDOW / omega), *saddle, *there])
            growing = problem.change(loop)
            growing[problem.saddle] = -meshes.mean(mesh, loop)
            node = problem.fitted(u, growing)
            if problem.distances(node.u).max() > problem.distances(u).max() / 2:
                return problem, node
    raise Rejected


def _double_zero_near(problem: HomoclinicCurveProblem, node: Node) -> SpecialPoint | None:
    """The Bogdanov-Takens point on the fold curve beside a very small loop."""
    system, mean = problem.system, meshes.mean(problem.mesh(node.u), problem.orbit_pieces(node.u))
    u, found = np.append(mean, node.u[problem.at.values]), []
    for direction in (1, -1):
        with contextlib.suppress(Rejected):
            folds = problem_at(system, u, problem.scale, None)
            start = folds.solve_near(u, direction * folds.first_node(u).tangent)
            for item in itertools.islice(follow(folds, start), _STEPS_TO_END):
                found += [(folds.norm(item.u - u), point) for point in getattr(item, "special", ())]  # type: ignore[union-attr]
    distance, point = min(found, key=lambda pair: pair[0], default=(math.inf, None))
    return point if point and point.kind is Kind.BOGDANOV_TAKENS and distance < 100 * SMALLEST_LOOP else None


def homoclinic_curve(system: System, point: SpecialPoint, values: Array) -> Curve:
    """Follow the homoclinic orbits through a point both ways. The rows of `states` are their saddles."""
    with np.errstate(all="ignore"):
        try:
            first, start = (_from_orbit if point.orbit else _from_double_zero)(system, point, values)
        except Rejected:
            raise DynalyzeError(f"No homoclinic curve was found at {system.describe(values)}.") from None
        if point.orbit:  # the start may lie on the end of a range
            start.u[first.at.values] = np.clip(
                start.u[first.at.values], *np.transpose([*system.ranges.values()])
            )

        def begin(direction: int) -> tuple[HomoclinicCurveProblem, Node]:
            problem = HomoclinicCurveProblem(
                system, first.scale, start.u[first.at.values], first.unstable, first.winding
            )
            return problem, replace(start, tangent=direction * start.tangent)

        path = trace_both_ways(begin)
        nodes, stops = path.nodes, list(path.stops)
        for end in (0, -1):
            is_shrunk = stops[end].reason is Reason.BIFURCATION and not nodes[end].special
            if is_shrunk and (last := _double_zero_near(first, nodes[end])):
                x, there = system.restrict(last.state), [last.parameters[name] for name in system.free]
                pieces = np.tile(x, (meshes.FEWEST_INTERVALS, meshes.DEGREE + 1, 1))
                u = first.join(
                    meshes.uniform(len(pieces)), pieces, [nodes[end].u[first.at.log_period], *x, *there]
                )
                nodes.insert(len(nodes) if end else 0, Node(u, u, special=[last]))
                stops[end] = Stop(
                    Reason.BIFURCATION,
                    f"The curve ends at a Bogdanov-Takens point, {system.describe(there)}.",
                )
    saddles, orbits = (
        system.expand(np.array([n.u[first.saddle] for n in nodes])),
        [first.orbit(n.u) for n in nodes],
    )
    path, periods = Path(nodes, (stops[0], stops[1])), np.array([orbit.period for orbit in orbits])
    return Curve.from_path(system, CurveKind.HOMOCLINIC, path, states=saddles, periods=periods, orbits=orbits)


def loop_between(system: System, curve: Curve, row: int, value: float) -> Orbit:
    """The loop between a row and the next at which the second parameter has this value."""
    saddles = system.restrict(curve.states)
    scale = orbit_scale(
        system, system.restrict(np.concatenate([orbit.pieces[:, 0] for orbit in curve.orbits]))
    )
    ends = sorted((row, row + 1), key=lambda end: abs(curve.values[end, 1] - value))
    for near, far in (ends, ends[::-1]):
        if near in (0, len(curve) - 1) and curve.stops[bool(near)].reason is Reason.BIFURCATION:
            continue  # there the equilibrium is no saddle
        with contextlib.suppress(Rejected):
            orbit, problem = (
                curve.orbits[near],
                _problem(system, scale, saddles[near], curve.values[near], curve.orbits[near]),
            )
            problem.smallest_loop, problem.most_steps = 0.0, 60
            extras = [math.log(orbit.period), *saddles[near], *curve.values[near]]
            u = problem.join(orbit.mesh, system.restrict(orbit.pieces), extras)
            heading = np.zeros_like(u)
            heading[problem.saddle] = saddles[far] - saddles[near]
            heading[problem.at.values] = curve.values[far] - curve.values[near]
            return problem.orbit(walk(problem, u, heading, value))
    raise Rejected
