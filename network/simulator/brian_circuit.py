"""A network's systems as Brian2 objects. Every name that Brian2 sees is generated, never a user's."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import brian2
import numpy as np
import sympy as sp

from dynalyze.formats.brian_writing import BrianNotation
from dynalyze.symbolic.singularities import Regulariser
from network.simulator.populations import dependencies
from network.simulator.schedule import Schedule
from network.simulator.systems import DRIVE, System

BEYOND = -1e-300  # `before` of a cell that is past a barrier, so that it fires with no crossing


class Cells:
    """One system as a `NeuronGroup`, with a monitor of its spikes.

    Brian2 tests thresholds at the ends of steps. `before` holds each condition's last value, so that an
    event fires on a crossing, and `until` the end of its refractory time.
    """

    def __init__(
        self,
        system: System,
        recorded: Sequence[sp.Expr],
        delayed: Iterable[int],
        schedule: Schedule,
        drive: Mapping[str, Any],
    ) -> None:
        self.system, self.events, self.dt = system, system.events, schedule.dt
        own = [
            *system.equations,
            *system.definitions,
            *system.parameters,
            *(c.name for c in system.couplings),
        ]
        self.names = {name: f"x{index}" for index, name in enumerate(own)}
        self._show = BrianNotation(self.names | {"t": "(t/ms - settled)", DRIVE: "(drive(t)*driven)"})
        self._regular = Regulariser(system.definitions)
        namespace = {self.names[k]: float(v) for k, v in system.parameters.items() if np.ndim(v) == 0}
        namespace |= {**drive, "settled": schedule.settling * schedule.dt}
        varying = {name: value for name, value in system.parameters.items() if np.ndim(value)}
        sent = {f"sent{gate}": self.text(system.gates[gate]) for gate in delayed}
        tests = {f"event{n}": self._test(n) for n in range(len(self.events))}
        lines = [
            *self._equations(recorded),
            *(f"{self.names[name]} : 1 (constant)" for name in varying),
            *(f"{self.names[c.name]} : 1" + " (linked)" * self.is_linked(c.name) for c in system.couplings),
            *(f"sum{index} : 1" for index in range(len(recorded))),
            *(f"{name} = {gate} : 1 (constant over dt)" for name, gate in sent.items()),
        ]
        self.group = group = brian2.NeuronGroup(
            system.size,
            "\n".join(lines),
            events=tests,
            method="rk4",
            namespace=namespace,
            dt=self.dt * brian2.ms,
        )
        for name, value in (system.initial | varying).items():
            setattr(group, self.names[name], value)
        for n, name in enumerate(tests):
            group.set_event_schedule(name, when="thresholds")
            if resets := self._reset(n):
                group.run_on_event(name, resets, when="before_synapses", order=n)
            if self.events[n].refractory != 0:
                setattr(group, f"until{n}", -np.inf)
        noted = "\n".join(f"before{n} = {self._side(n)}" for n in range(len(self.events)))
        group.run_regularly(noted, when="before_synapses", order=len(self.events))
        if recorded:
            sums = "\n".join(f"sum{index} += {self.text(value)}" for index, value in enumerate(recorded))
            group.run_regularly(sums, when="before_groups", order=1)
        self.monitor = brian2.EventMonitor(
            group, "event0", ["before0", "condition0"], when="after_thresholds"
        )
        self.monitor.namespace = namespace

    def prime(self) -> None:
        """Note on which side of each threshold the cells start."""
        for n in range(len(self.events)):
            setattr(self.group, f"before{n}", self._side(n))

    def text(self, expression: sp.Expr) -> str:
        return self._show(self._regular(sp.S(expression)))

    def is_linked(self, name: str) -> bool:
        return any(c.name == name and c.wiring is None and not c.delay for c in self.system.couplings)

    def freedom(self, state: str) -> str:
        """Factors that are 0 while the state is held, in the group or as the target of a synapse."""
        return "".join(f"*free{n}" for n in self.system.holders(state))

    def _equations(self, recorded: Sequence[sp.Expr]) -> list[str]:
        system, definitions = self.system, self._regular.definitions
        expressions = [*system.equations.values(), *system.gates, *recorded]
        expressions += [sp.S(part) for event in self.events for part in event.expressions()]
        used = dependencies(definitions, map(self._regular, expressions))
        lines = [
            f"d{self.names[name]}/dt = ({self.text(rate)}){self.freedom(name)}/ms : 1"
            for name, rate in system.equations.items()
        ]
        lines += [
            f"{self.names[name]} = {self._show(v)} : 1" for name, v in definitions.items() if name in used
        ]
        if DRIVE in used:
            lines.append("driven = sounding(t) : 1 (shared, constant over dt)")
        lines += [f"gate{index} = {self.text(gate)} : 1" for index, gate in enumerate(system.gates)]
        for n, event in enumerate(self.events):
            lines += [
                f"condition{n} = {self.text(event.condition * (event.direction or 1))} : 1",
                f"before{n} : 1",
            ]
            if event.refractory != 0:
                lines += [f"until{n} : 1", f"free{n} = int((t + dt/2)/ms >= until{n}) : 1 (constant over dt)"]
        return lines

    def _side(self, n: int) -> str:
        if self.system.is_barrier(self.events[n]):
            return f"condition{n}*int(condition{n} <= 0) + ({BEYOND})*int(condition{n} > 0)"
        return f"condition{n}"

    def _test(self, n: int) -> str:
        test = f"(before{n} < 0 and condition{n} >= 0)"
        if self.events[n].direction == 0:
            test = f"({test} or (before{n} > 0 and condition{n} <= 0))"
        return test + f" and free{n} > 0" * (self.events[n].refractory != 0)

    def _reset(self, n: int) -> str:
        event = self.events[n]
        lines = [f"{self.names[name]} = {self.text(value)}" for name, value in event.reset.items()]
        if event.refractory != 0:
            lines += [
                f"until{n} = (t + dt)/ms + ({self.text(event.refractory)})",
                f"free{n} = int(until{n} <= (t + 1.5*dt)/ms)",
            ]
        return "\n".join(lines)

    def spikes(self) -> tuple[Any, Any]:
        """Each spike's cell, and its time since the start of settling, interpolated within its step."""
        low, high = self.monitor.before0[:], self.monitor.condition0[:]
        fraction = np.nan_to_num(low / (low - high), nan=1.0)
        return self.monitor.i[:].astype(np.int64), self.monitor.t_[:] * 1000 + fraction * self.dt


def _drive(schedule: Schedule) -> dict[str, Any]:
    """The drive at half steps, and a switch for each step, so that its jumps fall between two steps."""
    levels, dt = np.vstack([schedule.levels(0, schedule.steps), np.zeros(3)]), schedule.dt * brian2.ms
    sounding = levels.any(axis=1)
    levels[:, 0] = np.where(sounding, levels[:, 0], np.roll(levels[:, 2], 1))
    return {
        "drive": brian2.TimedArray(levels[:, :2].ravel(), dt=dt / 2),
        "sounding": brian2.TimedArray(sounding.astype(float), dt=dt),
    }


class Circuit:
    """All the objects of a network. They run in any of Brian2's modes, but for delayed kinetic synapses."""

    def __init__(
        self, systems: Sequence[System], recorded: Sequence[Sequence[sp.Expr]], schedule: Schedule
    ) -> None:
        self.schedule, self.dt = schedule, schedule.dt * brian2.ms
        drive = _drive(schedule)
        delayed = [coupling for system in systems for coupling in system.couplings if coupling.delay]
        self.cells = [
            Cells(system, recorded[n], [c.gate for c in delayed if c.source == n], schedule, drive)
            for n, system in enumerate(systems)
        ]
        self.objects: list[Any] = [part for cells in self.cells for part in (cells.group, cells.monitor)]
        self._pools: dict[tuple[int, int], Any] = {}
        for cells in self.cells:
            self._couple(cells)
            self._kick(cells)
        for cells in self.cells:
            cells.prime()

    def _synapses(
        self, source: Cells, target: Any, pairs: Any, weight: Any, model: str = "", **more: Any
    ) -> Any:
        model, namespace = f"weight : 1 (constant)\n{model}", source.group.namespace
        synapses = brian2.Synapses(source.group, target, model, dt=self.dt, namespace=namespace, **more)
        synapses.connect(i=pairs[0], j=pairs[1])
        synapses.weight = weight
        for updater in synapses.summed_updaters.values():
            updater.when = "start"
        self.objects.append(synapses)
        return synapses

    def _pool(self, source: int, gate: int) -> Any:
        """A group of one that holds a gate's sum, so that all-to-all coupling costs O(N)."""
        if (source, gate) not in self._pools:
            pool = self._pools[source, gate] = brian2.NeuronGroup(1, "pooled : 1", dt=self.dt, namespace={})
            cells, summed = (
                np.arange(self.cells[source].system.size),
                f"pooled_post = gate{gate}_pre : 1 (summed)",
            )
            self._synapses(self.cells[source], pool, (cells, 0 * cells), 1, summed)
            self.objects.append(pool)
        return self._pools[source, gate]

    def _couple(self, cells: Cells) -> None:
        for coupling in cells.system.couplings:
            name, wiring = cells.names[coupling.name], coupling.wiring
            if cells.is_linked(coupling.name):
                pool, same = (
                    self._pool(coupling.source, coupling.gate),
                    np.zeros(cells.system.size, dtype=int),
                )
                setattr(cells.group, name, brian2.linked_var(pool, "pooled", index=same))
            elif wiring is not None and len(wiring.pre) and not coupling.delay:
                summed = f"{name}_post = weight*gate{coupling.gate}_pre : 1 (summed)"
                self._synapses(
                    self.cells[coupling.source], cells.group, (wiring.pre, wiring.post), wiring.weight, summed
                )

    def _kick(self, cells: Cells) -> None:
        for kick in cells.system.kicks:
            wiring, delays = kick.wiring, self.schedule.delays(kick.delay, 8 * cells.system.size)
            if not len(wiring.pre):
                continue
            action = f"{cells.names[kick.state]}_post += weight{cells.freedom(kick.state)}"
            pathway = dict(on_pre=action, on_event="event0")
            if is_even := np.ptp(delays) == 0:
                pathway["delay"] = delays[0] * self.dt
            pairs = wiring.pre, wiring.post
            synapses = self._synapses(self.cells[kick.source], cells.group, pairs, wiring.weight, **pathway)
            if not is_even:
                synapses.delay = delays * self.dt
