"""How the difference between one cell and the rest of its population changes over a synchronous orbit.

The difference obeys the cell's own variational equation, with the sums over cells held to the orbit. Without
autapses a cell's own gate is taken out of its input, and so comes back with the opposite sign.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy as sp

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.orbit import INSTANT, Orbit
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import after
from dynalyze.symbolic.expressions import dependencies, substitute
from dynalyze.symbolic.model import Model
from network.analysis.states.cell import linearised
from network.simulator.systems import DRIVE, SPIKES, System
from network.simulator.values import Array

_SPLIT = 3  # steps in each interval of the orbit's mesh


def _steps(jacobians: Array, h: Array) -> Array:
    """The Radau method's matrix for each step, from the Jacobians at its four points."""
    steps, stages, n, _ = jacobians.shape
    blocks = np.einsum("s,ab,sbij->saibj", h, meshes.RADAU_MATRIX, jacobians).reshape(
        steps, *[stages * n] * 2
    )
    return np.linalg.solve(np.eye(stages * n) - blocks, np.tile(np.eye(n), (1, stages, 1)))[:, -n:]


class Splitting:
    """One population of a reduced model. `names` gives the model's name for each of the system's."""

    def __init__(self, system: System, index: int, names: Mapping[str, sp.Expr], model: Model) -> None:
        self.system, self._names, self._index = system, names, index
        self._states, self._sums = list(system.equations), [coupling.name for coupling in system.couplings]
        self._columns = [model.states.index(str(names[state])) for state in self._states]
        conditions = [substitute(event.condition, names) for event in system.events]
        self._own = {
            place + 1: conditions.index(event.condition)
            for place, event in enumerate(true_resets(model))
            if event.condition in conditions
        }
        definitions, jumps = system.definitions, [e.jump(system.definitions) for e in system.events]
        shared, skipped = (dict.fromkeys(self._states, sp.S.Zero) for _ in range(2))
        for kick in (kick for kick in system.kicks if kick.source == index):
            if kick.state == SPIKES:
                for state, value in (pair for _, rule in system.rules for pair in rule.items()):
                    jumps[0][state] = after(value, jumps[0], definitions)
            elif kick.wiring:
                if not system.holders(state := str(kick.state)):
                    jumps[0][state] = after(
                        sp.Symbol(state) + kick.strength * kick.weight, jumps[0], definitions
                    )
            elif kick.state in dependencies(definitions, [system.events[0].condition]):
                raise DynalyzeError(
                    f"The pulses within {system.population.name} arrive at the instant of the spike and move "
                    "its threshold variable, so synchrony has no multiplier. Use an exponential synapse."
                )
            else:
                shared[str(kick.state)] += kick.strength * kick.weight
                skipped[str(kick.state)] += kick.strength * kick.weight * int(kick.skips_self)
        landings = [
            (event.condition, *(jump.get(state, sp.Symbol(state)) for state in self._states))
            for event, jump in zip(system.events, jumps, strict=True)
        ]
        self._constants = [DRIVE, *system.parameters]
        self._kernels, (self._flow, self._volley, *self._events) = linearised(
            *(tuple(system.equations.items()), tuple(definitions.items())),
            *((*self._constants, *self._sums), tuple(self._sums)),
            (
                tuple(system.equations.values()),
                (*shared.values(), *skipped.values(), *system.gates),
                *landings,
            ),
        )

    def _points(self, orbit: Orbit, t: Array) -> Array:
        """The cell's states and the sums over cells, at these times."""
        x = orbit.sample(t)
        sums = [orbit.model.evaluate(self._names[name], x) + 0 * t for name in self._sums]
        return np.concatenate([x[..., self._columns], *(total[..., None] for total in sums)], axis=-1)

    def _vector(self, orbit: Orbit) -> Array:
        known = orbit.model.parameters
        names = [str(self._names[name]) for name in self._constants]
        values = [known[name] if name in known else float(orbit.model.evaluate(name)) for name in names]
        return self._kernels.vector(dict(enumerate([*values, *[0.0] * len(self._sums)])))  # type: ignore[arg-type]

    def spikes(self, orbit: Orbit) -> int:
        """The number in a period."""
        if 0 in self._own.values():
            return sum(self._own.get(action) == 0 for _, action in orbit.actions)
        side = self._events[0].kernel(self._points(orbit, orbit.t[:-1]), self._vector(orbit))[:, 0] > 0
        return int(np.count_nonzero(side & ~np.roll(side, 1)))

    @cached_property
    def _held(self) -> list[np.ndarray]:
        return [np.isin(self._states, event.held or ()) for event in self.system.events]

    def _saltation(self, point: Array, p: Array, event: int, leaders: int, free: np.ndarray) -> Array:
        """The jump of the difference, and of the lead in time, as `leaders` cells fire just before the rest.

        `free` marks the states that move, before the event and after it.
        """
        n, size = len(self._states), self.system.size
        (_, *landing, _), slopes = self._events[event](point, p)
        first, rest = np.append(landing, point[n:]), point.copy()
        if event == 0:
            shared, skipped, before = np.split(self._volley(point, p)[0], [n, 2 * n])
            rest[:n] += leaders * shared
            first[:n] += leaders * shared - skipped
            gates = [self._volley(cell, p)[0][2 * n :] for cell in (first, rest)]
            gained = leaders * gates[0] + (size - leaders) * gates[1] - size * before
            change = [gained[c.gate] if c.source == self._index else 0 for c in self.system.couplings]
            first[n:], rest[n:] = first[n:] + change, rest[n:] + change
        behind, ahead = (
            self._flow(cell, p)[0][:n] * moves for cell, moves in zip((rest, first), free, strict=True)
        )
        reset, lead = slopes[1:-1, :n], slopes[0, :n] / (slopes[0, :n] @ behind)
        return np.vstack([reset + np.outer(ahead - reset @ behind, lead), lead])

    def _monodromy(self, orbit: Orbit, leaders: int) -> Array:
        """Of the states, and of the lead that each event carries through its refractory time."""
        n, p, mesh = len(self._states), self._vector(orbit), meshes.subdivided(orbit.mesh, _SPLIT)
        actions = {(interval + 1) * _SPLIT - 1: action for interval, action in orbit.actions}
        pausing = {self._own[-a] for a in actions.values() if -a in self._own}
        # The refractory times that are under way after each step, found by going round twice.
        free, under_way = np.ones((len(mesh), n), bool), set[int]()
        for step in [*range(len(mesh) - 1)] * 2 if pausing else ():
            if (event := self._own.get(abs(action := actions.get(step, 0)))) in pausing:
                under_way = under_way | {event} if action > 0 else under_way - {event}
            free[step + 1] = free[0] = ~np.any([self._held[e] for e in under_way], axis=0)
        points = self._points(orbit, (meshes.times(mesh, meshes.RADAU) - INSTANT) * orbit.period)
        flows, slopes = self._flow(points, p)
        steps = _steps(slopes[..., :n, :n] * free[:-1, None, :, None], np.diff(mesh) * orbit.period)
        total = np.eye(n + len(self._events))
        for step, matrix in enumerate(steps):
            total[:n] = matrix @ total[:n]
            if (event := self._own.get(abs(action := actions.get(step, 0)))) is None:
                continue
            if action > 0:
                jump = self._saltation(points[step, -1], p, event, leaders, free[step : step + 2]) @ total[:n]
                total[:n], total[n + event] = jump[:n], jump[n]
            else:
                total[:n] += np.outer(flows[step, -1, :n] * self._held[event], total[n + event])
        idle = [n + event for event in range(len(self._events)) if event not in pausing]
        total[idle] = 0
        return total

    def multipliers(self, orbit: Orbit) -> list[float]:
        """The leading modulus for one cell that fires before the rest, and if that can differ, after it."""
        counts = dict.fromkeys([1, self.system.size - 1] if 0 in self._own.values() else [1])
        matrices = [self._monodromy(orbit, leaders) for leaders in counts]
        return [
            float(np.abs(np.linalg.eigvals(m)).max()) if np.isfinite(m).all() else np.inf for m in matrices
        ]
