"""One system as a Brian2 group. Every name that Brian2 sees is generated, never a user's."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import brian2
import numpy as np
import sympy as sp

from dynalyze.formats.brian_writing import BrianNotation
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.singularities import Regulariser
from network.simulator.schedule import Schedule
from network.simulator.systems import DRIVE, System


class _Notation(BrianNotation):
    """Brian2 has no choice between two values, and arithmetic in its place would pass on an unused NaN."""

    templates: Mapping[str, str | None] = {**BrianNotation.templates, "where": "choice({}, {}, {})"}


def _choice() -> Any:
    function = brian2.Function(lambda c, a, b: np.where(c, a, b), arg_units=[1, 1, 1], return_unit=1)
    function.implementations.add_implementation("numpy", code=function.pyfunc)
    code = "inline double choice(double c, double a, double b) { return c != 0 ? a : b; }"
    function.implementations.add_implementation("cpp", code=code)
    return function


class Cells:
    """A `NeuronGroup`, with a monitor of its spikes.

    Events are tested at the ends of steps. For each, `fired` holds the outcome, `low` and `high` its
    condition at the two ends of the step, and `until` the end of its refractory time.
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
        self._memory = [[f"@memory {n} {k}" for k in range(t.size)] for n, t in enumerate(system.triggers)]
        stored = [*(name for names in self._memory for name in names), *system.collected]
        own = [
            *system.equations,
            *system.definitions,
            *system.parameters,
            *(c.name for c in system.couplings),
        ]
        self.names = {name: f"x{index}" for index, name in enumerate([*own, *stored])}
        spelled = {"t": "(t/ms - settled)", DRIVE: "(drive(t - begun*ms)*driven)"}
        spelled |= {name: f"(level{k} + slope{k}*(t/ms - opened))" for k, name in enumerate(system.sampled)}
        self._show = _Notation(
            self.names | spelled | {f"@free {n}": f"free{n}" for n in range(len(self.events))}
        )
        self._regular = Regulariser(system.definitions)
        namespace = {self.names[k]: float(v) for k, v in system.parameters.items() if np.ndim(v) == 0}
        namespace |= {
            **drive,
            "settled": schedule.settling * self.dt,
            "begun": schedule.first * self.dt,
            "choice": _choice(),
        }
        varying = {name: value for name, value in system.parameters.items() if np.ndim(value)}
        sent = {f"sent{gate}": self.text(system.gates[gate]) for gate in delayed}
        lines = [
            *self._equations(recorded),
            *(f"{self.names[name]} : 1" + " (constant)" * (name not in system.tallies) for name in varying),
            *(f"{self.names[c.name]} : 1" + " (linked)" * self.is_linked(c.name) for c in system.couplings),
            *(f"{self.names[name]} : 1" for name in stored),
            *(f"sum{index} : 1" for index in range(len(recorded))),
            *(f"{name} = {gate} : 1 (constant over dt)" for name, gate in sent.items()),
        ]
        # A source's spikes are pushed into the synapses from outside: a cell may have several in a step.
        tests = {f"event{n}": f"fired{n} > 0" for n in range(len(self.events))} or {"event0": "False"}
        self.group = group = brian2.NeuronGroup(
            system.size,
            "\n".join(lines),
            events=tests,
            method=schedule.method,
            namespace=namespace,
            dt=self.dt * brian2.ms,
        )
        for name, value in (system.initial | varying).items():
            setattr(group, self.names[name], value)
        if recorded:
            sums = "\n".join(f"sum{index} += {self.text(value)}" for index, value in enumerate(recorded))
            group.run_regularly(sums, when="before_groups", order=1)
        self.objects = [group]
        if self.events:
            self._schedule_events()
            self.monitor = brian2.EventMonitor(group, "event0", ["low0", "high0"], when="after_thresholds")
            self.objects.append(self.monitor)

    def text(self, expression: sp.Expr) -> str:
        return self._show(self._regular(sp.S(expression)))

    def array(self, variable: str) -> Any:
        """Brian2's own array, to read and to change."""
        return self.group.variables[variable].get_value()

    @cached_property
    def values(self) -> dict[str, Any]:
        """The parameters, and the arrays of the states and couplings, by the system's names."""
        moving = [
            *self.system.equations,
            *self.system.tallies,
            *(coupling.name for coupling in self.system.couplings),
        ]
        return self.system.parameters | {name: self.array(self.names[name]) for name in moving}

    def carried(self) -> dict[str, str]:
        """The variables that carry over from one step to the next, by their labels."""
        variables = {f"the state {name}": self.names[name] for name in self.system.equations}
        variables |= {f"the last {name[1:]}": self.names[name] for name in self.system.tallies}
        for n, event in enumerate(self.events):
            variables |= {f"the {name[1:]}": self.names[name] for name in self._memory[n]}
            kept = ["high", "streak", *["until"] * (event.refractory != 0)]
            variables |= {f"the {kind} of event {n}": f"{kind}{n}" for kind in kept}
        return {f"{label} of {self.system.population.name}": name for label, name in variables.items()}

    def is_linked(self, name: str) -> bool:
        return any(c.name == name and c.wiring is None and not c.delay for c in self.system.couplings)

    def add(self, state: str, change: Any) -> None:
        """Move a state, in the cells that do not hold it."""
        for event in self.system.holders(state):
            change = change * self.array(f"free{event}")
        self.array(self.names[state])[:] += change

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
            f"{self.names[name]} = {self._show(value)} : 1" + " (constant over dt)" * (name in system.local)
            for name, value in definitions.items()
            if name in used
        ]
        if DRIVE in used and DRIVE not in system.sampled:
            lines.append("driven = sounding(t - begun*ms) : 1 (shared, constant over dt)")
        lines += ["opened = t/ms : 1 (shared, constant over dt)"] * bool(system.sampled)
        lines += [f"{kind}{k} : 1" for k in range(len(system.sampled)) for kind in ("level", "slope")]
        lines += [f"gate{index} = {self.text(gate)} : 1" for index, gate in enumerate(system.gates)]
        for n, event in enumerate(self.events):
            lines += [f"{kind}{n} : 1" for kind in ("fired", "due", "low", "high", "streak")]
            if event.refractory != 0:
                lines += [f"until{n} : 1", f"free{n} = int((t + dt/2)/ms >= until{n}) : 1 (constant over dt)"]
        return lines

    def _assign(self, values: Iterable[tuple[str, sp.Expr]]) -> list[str]:
        """Compute new values for Brian2's variables, and only then store them."""
        texts = {variable: self.text(value) for variable, value in values}
        return [*(f"new_{k} = 1.0*({text})" for k, text in texts.items()), *(f"{k} = new_{k}" for k in texts)]

    def _remembered(self, n: int, memory: Sequence[sp.Expr]) -> list[tuple[str, sp.Expr]]:
        return [(self.names[name], value) for name, value in zip(self._memory[n], memory, strict=True)]

    def _test(self, n: int, flow: int) -> list[str]:
        free = sp.Symbol(f"@free {n}") if self.events[n].refractory != 0 else 1
        fires, memory = self.system.triggers[n].step(list(map(sp.Symbol, self._memory[n])), free, flow)
        return self._assign([(f"fired{n}" if flow else f"due{n}", fires), *self._remembered(n, memory)])

    def _margin(self, n: int) -> str:
        return self.text(self.events[n].condition * (self.events[n].direction or 1))

    def _schedule_events(self) -> None:
        group, tests, numbers = self.group, list[str](), range(len(self.events))
        for n, event in enumerate(self.events):
            tests += [
                *self._test(n, 1),
                f"fired{n} = int(fired{n} + due{n} > 0)",
                f"low{n} = high{n}",
                f"high{n} = {self._margin(n)}",
            ]
            tests.append(f"streak{n} = (streak{n} + 1)*fired{n}*int(low{n} > 0)")
            group.set_event_schedule(f"event{n}", when="thresholds")
            if resets := self._reset(n):
                group.run_on_event(f"event{n}", "\n".join(resets), when="before_synapses", order=n)
            if event.refractory != 0:
                setattr(group, f"until{n}", -np.inf)
        group.run_regularly("\n".join(tests), when="before_thresholds")
        if any(event.changed for event in self.events):
            margins = "\n".join(f"high{n} = {self._margin(n)}" for n in numbers)
            group.run_regularly(margins, when="before_synapses", order=len(numbers))
        # Otherwise, as in Brian2 itself, a jump shows in the test at the end of the next step.
        if len(numbers) > 1 or self.system.triggers[0].sees_passing:
            group.run_regularly(
                "\n".join(line for n in numbers for line in self._test(n, 0)), when="before_groups", order=2
            )

    def _reset(self, n: int) -> list[str]:
        event = self.events[n]
        lines = list[str]()
        for stage in event.stages(self.system.definitions):
            lines += self._assign((self.names[name], value) for name, value in stage.items())
        lines += self._assign(self._remembered(n, self.system.triggers[n].after_reset()))
        if event.refractory != 0:
            # An event that waited for the end of its refractory time is dated from the start of the step.
            lines += [
                f"until{n} = (t + dt*int(low{n} <= 0 or until{n} < 0))/ms + ({self.text(event.refractory)})",
                f"free{n} = int(until{n} <= (t + 1.5*dt)/ms)",
            ]
        return lines

    def prime(self) -> None:
        """Start the events' memory."""
        for n, trigger in enumerate(self.system.triggers):
            setattr(self.group, f"high{n}", self._margin(n))
            for variable, value in self._remembered(n, trigger.start()):
                setattr(self.group, variable, self.text(value))

    def spikes(self) -> tuple[Any, Any]:
        """Each spike's cell, and its time since the start of settling, interpolated within its step."""
        low, high = self.monitor.low0[:], self.monitor.high0[:]
        with np.errstate(all="ignore"):
            fraction = np.where(np.isfinite(high), low / (low - high), 1)
        fraction = np.where((fraction >= 0) & (fraction <= 1), fraction, 0)
        return self.monitor.i[:].astype(np.int64), self.monitor.t_[:] * 1000 + fraction * self.dt
