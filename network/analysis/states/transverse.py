"""How the difference between one cell and the rest of its population changes over a synchronous orbit.

The difference obeys the cell's own variational equation, with the sums over cells held to the orbit. Without
autapses a cell's own gate is taken out of its input, and so comes back with the opposite sign, after the
synapse's delay. So does the lead of its spike.
"""

from collections.abc import Mapping

import numpy as np
import sympy as sp

from dynalyze.bifurcation.idle_events import true_resets
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.events import after
from dynalyze.symbolic.expressions import dependencies, substitute
from dynalyze.symbolic.model import Model
from network.analysis.states.cell import linearised
from network.analysis.states.variation import Jump, Layout, Variation
from network.simulator.synchrony import Synchrony
from network.simulator.systems import DRIVE, System
from network.simulator.timers import INSTANT
from network.simulator.values import Array

Names = Mapping[str, sp.Expr]


def _volley(system: System, index: int, lag: sp.Expr, jump: Names) -> tuple[Names, tuple[sp.Expr, ...]]:
    """What a cell's spike does after a lag: its own jump, what every cell gains, and what it does not."""
    jump, definitions = dict(jump), system.definitions
    shared, skipped = (dict.fromkeys(system.equations, sp.S.Zero) for _ in range(2))
    for kick in (kick for kick in system.kicks if (kick.source, kick.lag) == (index, lag)):
        amount = kick.strength * kick.weight
        if (state := str(kick.state)) not in system.equations:
            for name, value in (
                p for arrival, rule in system.rules if arrival == state for p in rule.items()
            ):
                jump[name] = after(value, jump, definitions)
        elif kick.wiring:
            if lag != 0 or not system.holders(state):
                jump[state] = after(sp.Symbol(state) + amount, jump, definitions)
        elif lag == 0 and state in dependencies(definitions, [system.events[0].condition]):
            raise DynalyzeError(
                f"The pulses within {system.population.name} arrive at the instant of the spike and move "
                "its threshold variable, so synchrony has no multiplier. Give them a delay, or use an "
                "exponential synapse."
            )
        else:
            shared[state] += amount
            skipped[state] += amount * int(kick.skips_self)
    return jump, (*shared.values(), *skipped.values())


class Splitting:
    """One population of a reduced model. `plain` is that model with no delays in its equations.

    Its jumps are numbered: the cell's events, and then the late arrivals of its own population's spikes.
    """

    def __init__(self, whole: Synchrony, index: int, plain: Model) -> None:
        self.system = system = whole.systems[index]
        self._names, self._index, self._plain = whole.names[index], index, plain
        self._states, names = list(system.equations), self._names
        self._columns = [plain.states.index(str(names[state])) for state in self._states]
        self._sums = [whole.summed(coupling) for coupling in system.couplings]
        self._echoed = [k for k, coupling in enumerate(system.couplings) if coupling.wiring]
        lags = list(
            dict.fromkeys(kick.lag for kick in system.kicks if kick.source == index and kick.lag != 0)
        )
        self._lags = dict(enumerate((substitute(lag, names) for lag in lags), len(system.events)))
        own = [kick for kick in system.kicks if kick.source == index]
        self._kicked = {
            k: {kick.state for kick in own if kick.lag == lag}
            for k, lag in zip(self._lags, lags, strict=True)
        }
        self.notes = set[str]()
        numbers = {substitute(event.condition, names): k for k, event in enumerate(system.events)}
        for condition, (source, lag) in whole.arrivals.items():
            if source == index and lag in lags:
                numbers[condition] = len(system.events) + lags.index(lag)
        self._own = {
            place + 1: numbers[event.condition]
            for place, event in enumerate(true_resets(plain))
            if event.condition in numbers
        }
        jumps: list[Names] = [event.jump(system.definitions) for event in system.events]
        jumps[0], gains = _volley(system, index, sp.S.Zero, jumps[0])
        late = [_volley(system, index, lag, {}) for lag in lags]
        conditions = [event.condition for event in system.events] + [system.events[0].condition] * len(lags)
        landings = [
            (condition, *(jump.get(state, sp.Symbol(state)) for state in self._states))
            for condition, jump in zip(conditions, [*jumps, *(jump for jump, _ in late)], strict=True)
        ]
        self._constants, sums = [DRIVE, *system.parameters], tuple(c.name for c in system.couplings)
        volleys = (gains, *(gains for _, gains in late))
        self._kernels, (self._flow, self._gates, *others) = linearised(
            *(tuple(system.equations.items()), tuple(system.definitions.items())),
            *((*self._constants, *sums), sums),
            (tuple(system.equations.values()), (*system.gates, sp.S.Zero), *volleys, *landings),
        )
        self._volleys = dict(zip([0, *self._lags], others, strict=False))
        self._jumps = others[len(volleys) :]

    def _points(self, orbit: Orbit, t: Array, x: Array) -> Array:
        """The cell's states and the sums over cells, at these times and states of the orbit."""
        plain, sums = self._plain.with_parameters(**orbit.model.parameters), []
        for total, lag in self._sums:
            then = x if lag == 0 else orbit.sample(t - plain.evaluate(lag))
            sums.append(plain.evaluate(total, then)[..., None])
        return np.concatenate([x[..., self._columns], *sums], axis=-1)

    def _vector(self, orbit: Orbit) -> Array:
        known, names = orbit.model.parameters, [str(self._names[name]) for name in self._constants]
        plain = self._plain.with_parameters(**known)
        values = [known[name] if name in known else float(plain.evaluate(name)) for name in names]
        return self._kernels.vector(dict(enumerate([*values, *[0.0] * len(self._sums)])))  # type: ignore[arg-type]

    def spikes(self, orbit: Orbit) -> int:
        """The number in a period."""
        if 0 in self._own.values():
            return sum(self._own.get(action) == 0 for _, action in orbit.actions)
        points = self._points(orbit, t := orbit.t[:-1], orbit.sample(t))
        side = self._jumps[0].kernel(points, self._vector(orbit))[:, 0] > 0
        return int(np.count_nonzero(side & ~np.roll(side, 1)))

    def _saltation(
        self, point: Array, p: Array, jump: int, leaders: int, free: np.ndarray
    ) -> tuple[Jump, int]:
        """Of the difference, as the jump comes to `leaders` cells just before the rest.

        `free` marks the states that move, before it and after it. Also gives 1 if it pushes only the leaders
        past their threshold, and -1 if only the rest.
        """
        n, size = len(self._states), self.system.size
        (_, *landing, _), slopes = self._jumps[jump](point, p)
        first, rest, pushed = np.append(landing, point[n:]), point.copy(), 0
        if jump in self._volleys:
            shared, skipped, _ = np.split(self._volleys[jump](point, p)[0], [n, 2 * n])
            rest[:n] += leaders * shared
            first[:n] += leaders * shared - skipped
            if jump:
                for cell in (first, rest):
                    cell[:n] = np.where(free[0], cell[:n], point[:n])
                pushed = int(self._jumps[0](first, p)[0][0] > 0) - int(self._jumps[0](rest, p)[0][0] > 0)
            gates = [self._gates(cell, p)[0] for cell in (first, rest, point)]
            gained = leaders * gates[0] + (size - leaders) * gates[1] - size * gates[2]
            change = [
                gained[c.gate] if (c.source, c.lag) == (self._index, 0) else 0 for c in self.system.couplings
            ]
            first[n:], rest[n:] = first[n:] + change, rest[n:] + change
        behind, ahead = (
            self._flow(cell, p)[0][:n] * moves for cell, moves in zip((rest, first), free, strict=True)
        )
        reset, speed = slopes[1:-1, :n], slopes[0, :n] @ behind
        guard = slopes[0, :n] / speed if speed else 0.0  # a pulse may fire a cell that stands still
        return Jump(reset, ahead - reset @ behind, guard), pushed

    def _spike_before(self, layout: Layout, step: int, jump: int) -> tuple[int, int]:
        """The step of the spike that arrives here, and how many periods back it lies."""
        spikes = np.flatnonzero([self._own.get(action) == 0 for action in layout.actions.tolist()])
        sent = layout.edges[step + 1] - layout.plain.evaluate(self._lags[jump])
        back = (layout.edges[spikes + 1] - sent) / layout.edges[-1]
        nearest = np.abs(back - back.round()).argmin()
        return int(spikes[nearest]), round(back[nearest])

    def _arrival(self, layout: Layout, step: int, jump: int) -> tuple[np.ndarray, int | None]:
        """Which states move in the rest and in the leaders, and the step of a release that this includes.

        If a delay equals the refractory time, the leaders' spikes find the leaders free and the rest held.
        """
        free, is_near = (
            layout.free[:, self._columns],
            np.abs(layout.edges[1:] - layout.edges[step + 1]) < INSTANT,
        )
        releases = [k for k in np.flatnonzero(is_near).tolist() if self._own.get(-layout.actions[k]) == 0]
        if not releases:
            return free[[step, step]], None
        before, later = sides = free[releases[0] : releases[0] + 2]
        if self._kicked[jump].isdisjoint(np.array(self._states)[later & ~before]):
            return sides, releases[0]
        self.notes.add(
            f"Pulses reach {self.system.population.name} just as its refractory time ends, and a cell that "
            "lags would miss them. The multiplier is that for a slightly longer delay."
        )
        return sides[[1, 1]], None

    def _jumps_along(self, layout: Layout, points: Array, p: Array, leaders: int) -> dict[int, Jump]:
        free, n, jumps, shares = layout.free[:, self._columns], len(self._states), {}, dict[int, int]()
        included = set[int | None]()
        for step in np.flatnonzero(layout.actions).tolist():
            action, point = int(layout.actions[step]), points[step, -1]
            if (number := self._own.get(abs(action))) is None:
                continue
            if action < 0:
                shift = self._flow(point, p)[0][:n] * (free[step + 1] & ~free[step])
                jumps[step] = Jump(np.eye(n), shift, parent=layout.latest(step, -action))
            elif number in self._lags:
                moves, release = self._arrival(layout, step, number)
                jump, shares[step] = self._saltation(point, p, number, leaders, moves)
                jumps[step] = jump._replace(guard=0.0, parent=self._spike_before(layout, step, number))
                included.add(release)
            else:
                jumps[step] = self._saltation(point, p, number, leaders, free[step : step + 2])[0]
                if (cause := layout.causes.get(step)) is not None:
                    share = shares.get(cause, 1)
                    jumps[step] = jumps[step]._replace(guard=0.0, parent=(cause, 0), share=share)
        return {
            k: jump._replace(shift=0 * jump.shift) if k in included else jump for k, jump in jumps.items()
        }

    def multipliers(self, orbit: Orbit, split: int) -> list[float]:
        """The leading modulus for one cell that fires before the rest, and if that can differ, after it.

        `split` steps are taken in each interval of the orbit's mesh.
        """
        layout = Layout(orbit, self._plain.with_parameters(**orbit.model.parameters), split)
        n, p, points = len(self._states), self._vector(orbit), self._points(orbit, layout.t, layout.x)
        read, moves = [*range(n), *(n + k for k in self._echoed)], layout.free[:-1, None, self._columns, None]
        slopes = self._flow(points[:, 1:], p)[1][..., :n, read] * moves
        signals = self._gates(points, p)[1][..., [self.system.couplings[k].gate for k in self._echoed], :n]
        lags, found = np.array([layout.plain.evaluate(self._sums[k][1]) for k in self._echoed]), []
        for leaders in dict.fromkeys([1, self.system.size - 1] if 0 in self._own.values() else [1]):
            jumps = self._jumps_along(layout, points, p, leaders)
            variation = Variation(layout.edges, slopes, signals, lags, jumps, layout.scale[self._columns])
            matrix = variation.memory.projected()[1] if variation.is_finite else np.full((1, 1), np.inf)
            found.append(np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.inf)
        return list(map(float, found))
