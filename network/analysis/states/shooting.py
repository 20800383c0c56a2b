"""A periodic orbit of a model with delays and events, by Newton's method on simulations of one period.

No line of states can carry a spike, and collocation needs the events in a fixed order. A simulation needs
neither. It starts in a quiet part of the orbit, from a state and a history which Newton's method corrects.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import sympy as sp

from dynalyze.bifurcation.idle_events import counters, is_setting, true_resets
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.guesses import last_cycle, shortest_return
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.system import System, check_autonomous
from dynalyze.errors import DynalyzeError
from dynalyze.integration.delay_steps import DelayStepper
from dynalyze.integration.delays import run_to_end, values_at
from dynalyze.integration.inputs import Inputs
from dynalyze.integration.lags import lag_names, undelayed
from dynalyze.integration.recurrence import unwound
from dynalyze.integration.resets import Resets
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.kernels import Kernels
from dynalyze.symbolic.model import Model
from network.analysis.states.cell import Linearised, linearised
from network.analysis.states.description import Unreached
from network.analysis.states.variation import Jump, Layout, Variation
from network.simulator.values import Array

_RTOL, _FEWEST_STEPS, _STEPS_IN_INTERVAL = 1e-10, 60, 2
_TOGETHER = 1e-7  # ms: events that are closer share an instant
_SHIFT = 1e-5  # of the parameter's size, for the derivative by it
_TRUSTED = 1e-3  # the most by which the trivial multiplier may miss 1
_MOST_TURNS = 50  # of the orbit within a delay
_TO_POWERS = np.linalg.inv(np.vander(meshes.KNOTS, increasing=True))


@dataclass(frozen=True)
class Start:
    """A guess at an orbit: the state at t = 0, and the period before it.

    That has `pieces` between `edges`, which end at 0. Each earlier period differs from the next by `drift`.
    """

    model: Model
    parameter: str
    period: float
    x: Array
    edges: Array
    pieces: Array
    drift: Array | float = 0.0

    def history(self, length: float) -> tuple[Array, Array]:
        """The edges and the pieces of a `DelayStepper`'s past."""
        if (turns := int(length / -self.edges[0]) + 1) > _MOST_TURNS:
            raise Unreached(f"A delay holds over {_MOST_TURNS} periods.")
        back = np.arange(turns)[::-1, None]
        pieces = _TO_POWERS @ (self.pieces + back[..., None, None] * self.drift)
        return np.append(self.edges[:-1] + back * self.edges[0], 0.0), np.concatenate(list(pieces))


def _system(plain: Model) -> System:
    """With any parameter free, since one must be."""
    parts = [
        *plain.equations.values(),
        *(part for event in true_resets(plain) for part in event.expressions()),
    ]
    name = min(plain.structure.dependencies(parts) & plain.parameters.keys())
    return System(plain, {name: (plain.parameters[name], plain.parameters[name] + 1)})


class Shooter:
    """What the orbits of one model share. `plain` has the present value in place of each delayed one."""

    def __init__(self, model: Model, plain: Model, slots: Sequence[Sequence[str]]) -> None:
        check_autonomous(model)
        self.plain, self.flow, terms = plain, undelayed(model), lag_names(model.structure)
        self.lags, names = [term.args[1] for term in terms], model.states
        self.delayed = np.array([names.index(term.args[0].name) for term in terms], np.int64)
        system = _system(plain)
        self.turns = system.expand(system.turns) - system.expand(0 * system.turns)
        self.is_idle = np.array([name in counters(plain) or is_setting(plain, name) for name in names])
        self.events, self._slots = (events := true_resets(plain)), slots
        self._actions = {plain.events.index(event) + 1: k + 1 for k, event in enumerate(events)}
        if system.size < np.count_nonzero(~self.is_idle):
            raise DynalyzeError("With delays, a cell or a synapse may not conserve a sum of its states.")
        for name in (names[index] for index in self.delayed):
            if self.turns[names.index(name)] or any(name in event.changed for event in events):
                raise DynalyzeError(f"A delayed gate follows {name} at once, which is reset or is an angle.")
        if any(plain.structure.is_moving(event.refractory) for event in events):
            raise DynalyzeError("With delays, a refractory time may not depend on the cell's state.")
        self._terms, self.jump = tuple(terms.values()), cache(self._jump)
        self.kernels, self.rates = self._linearised(tuple(self.flow.equations.values()))

    def _linearised(self, group: tuple[sp.Expr, ...]) -> tuple[Kernels, Linearised]:
        """By the states and the delayed values."""
        parts = tuple(self.flow.equations.items()), tuple(self.flow.definitions.items())
        kernels, (found,) = linearised(*parts, tuple(self.flow.parameters), self._terms, (group,))
        return kernels, found

    def _jump(self, action: int) -> Linearised:
        """An event's condition, and the states after it."""
        event = self.events[action - 1]
        jump = event.jump(self.plain.definitions)
        return self._linearised((event.condition, *(jump.get(k, sp.Symbol(k)) for k in self.plain.states)))[1]

    def matters(self, orbit: Orbit) -> np.ndarray:
        """Whether each state acts on the orbit, which a counter or an unread timer does not."""
        fired = {self.events[action - 1].condition for _, action in orbit.actions if action > 0}
        read, unread = self.plain.structure.dependencies(fired), list[str]()
        for slots in self._slots:
            unread += slots[1 + max((k for k, name in enumerate(slots) if name in read), default=0) :]
        return ~self.is_idle & ~np.isin(self.plain.states, unread)

    def lengths(self, model: Model) -> Array:
        """Of the delays in the equations."""
        plain = self.plain.with_parameters(**model.parameters)
        return np.array([plain.evaluate(lag) for lag in self.lags])

    def run(self, start: Start) -> tuple[DelayStepper, list[tuple[float, int]]]:
        """One period, and the time of each action in it."""
        flow, lags, period = (
            self.flow.with_parameters(**start.model.parameters),
            self.lengths(start.model),
            start.period,
        )
        kernels, triggers, drive = flow.structure.kernels, flow.structure.triggers, Inputs(flow, None, period)
        resets = Resets(flow, drive, triggers, (), period) if triggers else None
        edges, pieces = start.history(lags.max(initial=0))
        stepper = DelayStepper(
            *(kernels, kernels.vector(flow.parameters), start.x, (lags, self.delayed), (edges[:-1], pieces)),
            *(np.union1d([0, period], lags[lags < period]), _RTOL, period / _FEWEST_STEPS, {}),
            watch=resets.watch.kernel if resets else None,
        )
        try:
            run_to_end(stepper, resets, drive, period)
        except DynalyzeError as error:
            raise Unreached(str(error)) from None
        if resets and resets.next_release < np.inf:
            raise Unreached("")  # a refractory time has moved over the start
        log = [(t, k) for t, k in (resets.log if resets else ()) if abs(k) in self._actions]
        return stepper, [(t, self._actions[abs(k)] * (1 if k > 0 else -1)) for t, k in log]

    def _period(self, run: Trajectory) -> float:
        """From the states at the firings of one event, since other events may share their instants."""
        plain, count = self.plain.with_parameters(**run.model.parameters), len(run.t)
        late = [times[times > run.t[-1] / 2] for times in (run.event_times[k - 1] for k in self._actions)]
        times = min((each for each in late if len(each) > 2), key=len, default=None)
        if times is None:
            system = _system(plain)
            if cycle := last_cycle(system, replace(run, model=plain), plain.parameters[system.free[0]]):
                return cycle[1]
        else:
            x = run.x[run.t.searchsorted(times)][::-1]
            offsets = unwound(x[1:] - x[0], self.turns) / (np.ptp(run.x[count // 2 :], axis=0) + 1e-3)
            if (turn := shortest_return(np.abs(offsets[:, ~self.is_idle]).max(axis=1))) is not None:
                return times[-1] - times[-2 - turn]
        raise DynalyzeError("The end of the trajectory does not repeat itself.")

    def rough(self, run: Trajectory, parameter: str) -> Orbit:
        """The last period of a trajectory."""
        begin = run.t[-1] - (period := self._period(run))
        edges = np.union1d(run.t[run.t > begin], begin)
        pieces = np.stack([np.interp(meshes.times(edges), run.t, column) for column in run.x.T], axis=-1)
        fired = [
            (t, action) for k, action in self._actions.items() for t in run.event_times[k - 1] if t > begin
        ]
        actions = [(int(edges.searchsorted(t)) - 1, action) for t, action in sorted(fired)]
        shape = (edges - begin) / period, pieces
        return Orbit(run.model, parameter, period, np.ones(1, complex), None, *shape, actions=actions)

    def start_on(self, orbit: Orbit, model: Model | None = None) -> Start:
        """Where the orbit is slow, far from its events and not refractory. A state that it lacks is 0."""
        model, period, edges = model or orbit.model, orbit.period, orbit.mesh * orbit.period
        columns = dict(zip(orbit.model.states, np.moveaxis(orbit.pieces, -1, 0), strict=True))
        pieces = np.stack([columns.get(name, 0 * orbit.pieces[..., 0]) for name in model.states], axis=-1)
        plain, room = self.plain.with_parameters(**model.parameters), np.full(len(pieces), period / 4)
        own = true_resets(orbit.model)
        for interval, action in (pair for pair in orbit.actions if pair[1] > 0):
            since = (edges[:-1] - edges[interval + 1]) % period
            pause = plain.evaluate(own[action - 1].refractory) if own[action - 1].refractory != 0 else 0
            room = np.minimum(room, np.minimum(since - pause, period - since))
        if not room.max() > 0:
            raise Unreached("At every moment some population is refractory.")
        moves = np.abs(pieces[:, -1] - pieces[:, 0]) / (np.ptp(pieces, axis=(0, 1)) + 1e-3)
        first = int(np.argmax(room / (moves.max(axis=1) / np.diff(orbit.mesh) + 1)))
        edges = np.append(edges[first:-1] - period, edges[: first + 1]) - edges[first]
        return Start(model, orbit.parameter, period, pieces[first, 0], edges, np.roll(pieces, -first, axis=0))


def _intervals(steps: Array, log: list[tuple[float, int]]) -> tuple[Array, Array, list[tuple[int, int]]]:
    """The starts and ends of intervals that hold a few steps and no action, and the actions after them."""
    times = np.array([steps[0], *(t for t, _ in log), steps[-1]])
    is_long = np.diff(times) > _TOGETHER
    if not (is_long[0] and is_long[-1]):
        raise Unreached("")  # an event has moved on to the start
    stretches = []
    for begin, end in zip(times[:-1][is_long], times[1:][is_long], strict=True):
        inner = steps[(steps > begin + _TOGETHER) & (steps < end - _TOGETHER)]
        stretches.append(np.array([begin, *inner[_STEPS_IN_INTERVAL - 1 :: _STEPS_IN_INTERVAL], end]))
    lasts = np.cumsum([len(each) - 1 for each in stretches])[np.cumsum(is_long)[:-1] - 1] - 1
    starts, ends = (
        np.concatenate([each[part] for each in stretches]) for part in (slice(-1), slice(1, None))
    )
    return starts, ends, [(int(last), action) for last, (_, action) in zip(lasts, log, strict=True)]


class Shot:
    """One period from a start, and Newton's equations there. `shift` is the parameter's size, inwards."""

    def __init__(self, shooter: Shooter, start: Start, shift: float) -> None:
        self._shooter, self._start, period = shooter, start, start.period
        self.u = np.array([period, value := start.model.parameters[start.parameter]])
        stepper, log = shooter.run(start)
        starts, ends, actions = _intervals(stepper.past[0][stepper.first :], log)
        knots = starts[:, None] + (ends - starts)[:, None] * meshes.KNOTS
        pieces = values_at(*stepper.past, knots.ravel()).reshape(*knots.shape, -1)
        self._end, miss = stepper.x, unwound(stepper.x - start.x, shooter.turns)
        winding = (stepper.x - start.x - miss).tolist() if shooter.turns.any() else ()
        shape = np.append(0.0, ends) / period, pieces
        self._orbit = orbit = Orbit(
            start.model, start.parameter, period, np.ones(1, complex), None, *shape, {}, 0, winding, actions
        )
        layout = Layout(orbit, shooter.plain.with_parameters(**start.model.parameters), 1)
        self._matters = matters = shooter.matters(orbit)
        self._variation, rates = self._linearised(layout, matters)
        if not self._variation.is_finite:
            raise Unreached("The variational equation is not finite.")
        model = start.model.with_parameters(**{start.parameter: value + _SHIFT * shift})
        moved, delayed = shooter.run(replace(start, model=model))[0], shooter.delayed

        def gap(
            t: Array, later: tuple[Array, Array], earlier: tuple[Array, Array], back: float = 0.0
        ) -> Array:
            now, then = values_at(*later, t.ravel()), values_at(*earlier, t.ravel() - back)
            return (now - then).reshape(*t.shape, -1)[..., delayed]

        self._pushed = (moved.x - stepper.x) / (_SHIFT * shift)
        self._pushes = gap(knots, moved.past, stepper.past) / (_SHIFT * shift)
        self._rates = meshes.slopes(ends - starts, pieces)
        self._rate, memory = rates[-1, -1], self._variation.memory

        def kept(end: Array, signals: Array) -> Array:
            """A function's place in the memory, from its states at the end and its signals at the knots."""
            parts = np.tile(end[matters], (len(signals), 1)), signals.reshape(len(signals), -1)
            return np.hstack([*parts, np.zeros((len(signals), 1))]).ravel()[memory.columns] / memory.sizes

        flow, is_last = kept(self._rate, rates[..., delayed]), memory.back == 1
        push = kept(self._pushed, gap(layout.t, moved.past, stepper.past) / (_SHIFT * shift)) * is_last
        misses = np.zeros(len(flow))
        for back in np.unique(memory.back).tolist():
            signals = gap(layout.t - (back - 1) * period, stepper.past, stepper.past, period)
            misses += kept(miss, signals) * (memory.back == back)
        self._basis, self._matrix = memory.projected(flow, push, misses)
        self._sides = self._basis.T @ np.column_stack([flow, push, misses])
        if not np.isfinite(self._matrix).all():
            raise Unreached("The orbit is too unstable.")

    def _linearised(self, layout: Layout, matters: np.ndarray) -> tuple[Variation, Array]:
        """The variational equation, and the states' rates at the knots."""
        shooter, orbit, n = self._shooter, layout.orbit, layout.x.shape[-1]
        lags, p = (
            shooter.lengths(orbit.model),
            shooter.kernels.vector({**shooter.flow.parameters, **orbit.model.parameters}),
        )
        earlier = [
            orbit.sample(layout.t - lag)[..., [k]] for lag, k in zip(lags, shooter.delayed, strict=True)
        ]
        points, free, kept = (
            np.concatenate([layout.x, *earlier], axis=-1),
            layout.free,
            np.flatnonzero(matters),
        )
        rates, slopes = shooter.rates(points, p)
        rates, jumps = rates[..., :n] * free[:-1, None], dict[int, Jump]()
        for step in np.flatnonzero(layout.actions).tolist():
            action, point, before = int(layout.actions[step]), points[step, -1].copy(), rates[step, -1]
            jump = Jump(np.eye(n), np.zeros(n), parent=layout.latest(step, abs(action)))
            if action > 0:
                (_, *point[:n], _), matrix = shooter.jump(action)(point, p)
                jump = Jump(matrix[1:-1, :n], jump.shift, matrix[0, :n] / (matrix[0, :n] @ before))
                if step in layout.causes:
                    jump = jump._replace(guard=0.0, parent=(layout.causes[step], 0))
            after = shooter.rates(point, p)[0][:n] * free[step + 1]
            shift, guard = after - jump.reset @ before, np.broadcast_to(jump.guard, n)
            jumps[step] = Jump(jump.reset[np.ix_(kept, kept)], shift[kept], guard[kept], jump.parent)
        signals = np.broadcast_to(
            np.eye(n)[shooter.delayed][:, kept], (*layout.t.shape, len(lags), len(kept))
        )
        slopes = (slopes[:, 1:, :n] * free[:-1, None, :, None])[..., kept, :][
            ..., [*kept, *range(n, n + len(lags))]
        ]
        return Variation(layout.edges, slopes, signals, lags, jumps, layout.scale[kept]), rates

    def corrected(self, normal: Array, guess: Array) -> tuple[Start, float, Array]:
        """A better start, with (period, parameter) in a plane; how far its state moved; the tangent."""
        size, start, memory = len(self._matrix), self._start, self._variation.memory
        system, sides = np.zeros((size + 2, size + 2)), np.zeros((size + 2, 2))
        system[:size] = np.hstack([np.eye(size) - self._matrix, -self._sides[:, :2]])
        system[size, 0], system[-1, size:] = 1, normal  # the first keeps the phase
        sides[:size, 0], sides[-1] = self._sides[:, 2], [normal @ (guess - self.u), 1]
        move, way = np.linalg.solve(system, sides).T
        (longer, more), change = move[size:], self._basis @ move[:size]
        unknowns, orbit = memory.response(change[:, None])[:, 0], self._orbit
        x = self._end + longer * self._rate + more * self._pushed
        x[self._matters] += unknowns.reshape(len(self._variation.slopes), -1)[-1, : self._matters.sum()]
        pieces, edges = orbit.pieces + longer * self._rates, orbit.mesh * orbit.period
        pieces[..., self._shooter.delayed] += (
            self._variation.signals_at(unknowns, meshes.times(edges)) + more * self._pushes
        )
        model = start.model.with_parameters(**{start.parameter: self.u[1] + more})
        x = np.where(self._shooter.is_idle, start.x, unwound(x, self._shooter.turns))
        new = Start(
            model, start.parameter, self.u[0] + longer, x, edges - edges[-1], pieces, longer * self._rates
        )
        return new, float(np.abs(change).max()), way[size:]

    @cached_property
    def orbit(self) -> Orbit:
        """With its multipliers, once Newton's method has converged."""
        every, others = (np.linalg.eigvals(m).astype(complex) for m in (self._matrix, self._matrix[1:, 1:]))
        trivial, others = self._matrix[0, 0], others[np.argsort(-np.abs(others))]
        if not (error := max(abs(trivial - 1), np.abs(every - 1).min() ** 2)) < _TRUSTED:
            raise Unreached("The multipliers are not resolved, as where an equation jumps at a switch.")
        largest = np.abs(others).max(initial=0)
        stable = bool(largest < 1) if abs(largest - 1) > 5 * error + 1e-7 else None
        count = max(np.count_nonzero(np.abs(others) > 0.01), len(self._end) - 1)
        return replace(self._orbit, multipliers=np.append(trivial, others[:count]), stable=stable)
