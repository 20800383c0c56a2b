"""The solution between two rows of a curve of orbits at which the last parameter has a given value."""

import copy
import math
from dataclasses import replace

import numpy as np

from dynalyze.bifurcation.orbits.equations import OrbitProblem
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.continuation.driver import follow
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Rejected


def chord(problem: OrbitProblem, near: Orbit, far: Orbit) -> Array:
    """The change from one orbit to another, on the mesh of the first, stretched so that their resets meet."""
    here, there = (
        [0, *(orbit.mesh[interval + 1] for interval, _ in orbit.actions), 1] for orbit in (near, far)
    )
    return problem.remeshed(np.interp(near.mesh, here, there), problem.plain_vector(far))[
        0
    ] - problem.plain_vector(near)


def along_chord(problem: OrbitProblem, near: Orbit, far: Orbit, value: float) -> Array:
    """For a short step, such as that to the end of a curve, where there is no tangent to walk along."""
    u, change = problem.vector(near), chord(problem, near, far)
    length = math.sqrt(problem.inner(problem.widths(u), change, change))
    a: Node[None] = Node(u, change / length)
    b = replace(a, u=u + change, distance=length)
    found = Step(problem, a, b, length).locate(lambda node: node.u[-1] - value).u
    found[-1] = value
    return found


def walk(problem: OrbitProblem, u: Array, heading: Array, value: float) -> Array:
    """Follow the curve from u, setting off the way of `heading`."""
    problem.system = system = copy.copy(whole := problem.system)
    system.ranges = system.ranges | {
        system.free[-1]: (value, math.inf) if value < u[-1] else (-math.inf, value)
    }
    first: Node[None] = Node(*problem.newton(u, heading)[:2])
    first.u[-1] = u[-1]
    *_, last, _ = first, *follow(problem, first)
    problem.system = whole
    if not (isinstance(last, Node) and last.u[-1] == value):
        raise Rejected
    return last.u
