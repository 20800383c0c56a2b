"""Periodic orbits of a model, in one free parameter or more."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.delays import ROUGH
from dynalyze.bifurcation.forcing import forcing_period
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.floquet import LARGEST_LOG, Floquet, Variation, by_liouville, floquet
from dynalyze.bifurcation.orbits.flow import FlowProblem
from dynalyze.bifurcation.orbits.leading import leading
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.system import Bounds, System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.step import Step
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.stages import Field
from dynalyze.symbolic.expressions import to_text

_OFFSET_SHARE = 0.2  # of a state's size: the least that counts as its swing, lest ripples be magnified
_SAME_ORBIT = 1e-5  # difference of fingerprints, ten times the mesh's error


def orbit_scale(system: System, states: Array) -> Array:
    """A size for each state, from its values (last axis) on one or more orbits."""
    flat = states.reshape(-1, states.shape[-1])
    return np.maximum(np.ptp(flat, axis=0), _OFFSET_SHARE * system.state_sizes(np.abs(flat).max(axis=0)))


def system_of(orbit: Orbit, ranges: Mapping[str, Sequence[float]], bounds: Bounds | None = None) -> System:
    """The system of which this is an orbit, with these free parameters."""
    model = orbit.model.with_initial(**orbit.state)
    return System(model, ranges, bounds, forcing_period(model, orbit.forcing_period))


class OrbitProblem(FlowProblem):
    """Orbits and their multipliers, with no special points and no endings."""

    def describe(self, node: Node) -> str:
        return f"{self.system.describe(node.u[self.at.values])} (period {self.period(node.u):.6g})"

    def variation(self, u: Array) -> Variation:
        """The orbit's own variational equation, in the model's time."""
        if len(self.components) > 1:
            plain = OrbitProblem(self.system, self.scale, u[self.at.values])
            return plain.variation(
                plain.join(self.mesh(u), self.orbit_pieces(u), u[self.place], self.actions(u))
            )
        (pieces, _, extras), n, saltations = self.split(u), self.states, {}

        timeless = extras.copy()
        timeless[0] = 0

        def linearise(x: Array, intervals: Indices) -> Field:
            return self._held(u, self.field(x, timeless), intervals)

        for j in self.breaks(u).tolist():
            matrix, both = self._jump(u, j)[1], np.array([j, (j + 1) % len(pieces)])
            sides = np.array([[meshes.TO_RIGHT_END @ pieces[j]], [pieces[both[1], 0]]])
            (before, after), reset, guard = linearise(sides, both).f[:, 0], matrix[:n, :n], matrix[n, :n]
            saltations[j] = reset + np.outer(after - reset @ before, guard / (guard @ before)), after
        return Variation(linearise, self.widths(u) * self.period(u), pieces, self.scale, saltations)

    def multipliers(self, u: Array, thorough: bool = False) -> Floquet:
        count = self.states - 1 - len(self.course.clocks)  # a refractory clock forgets everything
        if count == 0:
            return Floquet(np.array([-LARGEST_LOG + 0j]))
        orbit = self.variation(u)
        if self.states == 2 and not (
            orbit.saltations or self.system.kernels.switch_count
        ):  # both make volumes jump
            return by_liouville(orbit)
        found = leading(orbit) if self.is_large else floquet(orbit, thorough)
        return found if len(found.logs) <= count else replace(found, logs=found.logs[:count])

    def orbit_at(self, u: Array, found: Floquet) -> Orbit:
        system, n, breaks = self.system, self.system.size, self.breaks(u)
        details: dict[str, Any] = {"actions": [(j, int(self.actions(u)[j])) for j in breaks.tolist()]}
        if self.course.is_forced:
            details |= {
                "start_time": self.orbit_pieces(u)[0, 0, n].item(),
                "forcing_period": to_text(system.forcing_period),
            }
        if self.has_angles and (gains := self.gains(u)[:n]).any():
            details["winding"] = (system.expand(gains) - system.expand(0 * gains)).tolist()
        shape = self.mesh(u), system.expand(self.model_pieces(u).copy()), system.ranges
        multipliers = found.multipliers[: n + self.course.is_forced]
        return Orbit(
            system.at(u[self.at.values]),
            system.free[0],
            self.period(u),
            multipliers,
            found.stable,
            *shape,
            **details,
        )

    def plain_vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh. What is not part of the orbit is zero."""
        pieces, n = np.zeros((*orbit.pieces.shape[:2], len(self.scale))), self.system.size
        pieces[..., :n], actions = self.system.restrict(orbit.pieces), np.zeros(len(pieces))
        values = [orbit.model.parameters[name] for name in self.system.free]
        if self.system.history:
            times = orbit.start_time + orbit.period * meshes.times(orbit.mesh)
            pieces[..., :n] = self.system.along(orbit.sample, times, values)
        for interval, action in orbit.actions:
            actions[interval] = action
        if self.course.is_forced:
            pieces[..., n] = orbit.start_time + orbit.period * meshes.times(orbit.mesh)
        for k, clock in self.course.clocks.items():
            if len(ends := orbit.mesh[1:][actions == -k - 1]):
                release = np.append(ends, ends[0] + 1)[np.searchsorted(ends, orbit.mesh[:-1], "right")]
                left = orbit.period * (release[:, None] - meshes.times(orbit.mesh))
                pieces[..., clock] = left * self.course.resting(actions, k)[:, None]
        return self.join(
            orbit.mesh, pieces, [math.log(orbit.period), *[0] * len(self.more_extras), *values], actions
        )

    def vector(self, orbit: Orbit) -> Array:
        """u on the orbit's own mesh."""
        return self.plain_vector(orbit)

    def linearised_at_value(self, u: Array) -> Array:
        """Newton's update with the last parameter held, and the way up that parameter."""
        holds = [*self.constraints(u), self.normal_to(self.axis(u, -1))]
        return self.linearised(u, self.borders(self.widths(u), holds))

    def holding(self, guess: Array, extra: int = -1) -> Node:
        """The solution nearest a guess with one extra as it is there. It heads up that extra."""
        node = self.settle(guess, self.axis(guess, extra))
        node.u[extra] = guess[extra]
        return node

    def walls(self, node: Node) -> list[float]:
        walls = self.system.walls(self.model_pieces(node.u), node.u[self.at.values].tolist())
        return [*walls, self.clearance(node.u)] if self.has_actions else walls

    def at_wall(self, wall: int, node: Node, step: Step) -> tuple[Node, Node | Stop]:
        if wall == 2 * len(self.system.free) + len(self.system.bounds):
            return node, Stop(Reason.THRESHOLD, f"The orbits graze a threshold at {self.describe(node)}.")
        if end := self.system.range_end(wall):
            node = replace(node, u=node.u.copy())
            node.u[self.at.values][end[0]] = end[1]
        return node, self.system.stop_at(wall, node.u[self.at.values])

    def fingerprint(self, u: Array) -> Array:
        """What two descriptions of one orbit share, whatever their phase: place, means and spreads."""
        mesh, pieces = self.mesh(u), self.model_pieces(u) / self.scale[: self.system.size]
        if (turns := self.system.turns).any():
            pieces = np.where(
                turns, np.sin(2 * math.pi * self.model_pieces(u) / np.where(turns, turns, 1)), pieces
            )
        return np.concatenate([u[self.place] / self.extra_scale[self.place], *meshes.moments(mesh, pieces)])

    def closure(self, step: Step, start: Node) -> float | None:
        sizes = self.extra_scale[self.place]
        if np.abs((step.a.u[self.place] - start.u[self.place]) / sizes).max() > 2 * step.length:
            return None
        heading = start.tangent[self.at.values] / self.extra_scale[self.at.values] ** 2

        def ahead(node: Node) -> float:
            return float(heading @ (node.u[self.at.values] - start.u[self.at.values]))

        if not ahead(step.a) < 0 <= ahead(step.b):
            return None
        node = step.locate(ahead)
        return (
            node.distance
            if np.abs(self.fingerprint(node.u) - self.fingerprint(start.u)).max() < _SAME_ORBIT
            else None
        )

    def _history_error(self, u: Array) -> float:
        system, mesh, period = self.system, self.mesh(u), self.period(u)
        assert system.history
        pieces, gains = self.model_pieces(u), self.gains(u)[: system.size]

        def sample(t: Array) -> Array:
            return meshes.evaluate(mesh, pieces, t / period % 1) + (t // period)[..., None] * gains

        return system.history.mismatch(
            sample,
            meshes.subdivided(mesh, 4) * period,
            dict(zip(system.free, u[self.at.values], strict=True)),
        )

    def accept(self, node: Node) -> Node | Stop:
        if self.system.history and self._history_error(node.u) > ROUGH:
            message = f"The orbit at {self.describe(node)} is too sharp for the states that hold its delays."
            return Stop(Reason.UNRESOLVED, message)
        self.extra_scale[self.at.values] = self.system.parameter_sizes(node.u[self.at.values])
        return super().accept(node)
