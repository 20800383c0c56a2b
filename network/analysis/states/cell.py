"""One cell's compiled equations: its flow, its gates and its events, with their derivatives."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.symbolic.events import Event, after
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.kernels import Kernel, Kernels
from network.analysis.states.description import MeanCell, Unreached
from network.simulator.values import Array, Indices

HELD, CLOCK = "@held", "@clock"  # a parameter that is 1 during the refractory time, and the time into it
Pairs = tuple[tuple[str, sp.Expr], ...]


@dataclass(frozen=True)
class Linearised:
    """A kernel that gives `count` values, and then their derivatives at the rows and columns `pattern`."""

    kernel: Kernel
    count: int
    pattern: Indices

    def __call__(self, point: Array, p: Array) -> tuple[Array, Array]:
        """The values and their derivatives, at one point or many."""
        out = self.kernel(point, p)
        slopes = np.zeros((*out.shape[:-1], self.count, point.shape[-1]))
        slopes[(..., *self.pattern)] = out[..., self.count :]
        return out[..., : self.count], slopes


@functools.lru_cache(maxsize=32)
def linearised(
    equations: Pairs,
    definitions: Pairs,
    parameters: tuple[str, ...],
    free: tuple[str, ...],
    groups: tuple[tuple[sp.Expr, ...], ...],
) -> tuple[Kernels, list[Linearised]]:
    """Each group of expressions as a function of the states and the free parameters."""
    kernels = Kernels([name for name, _ in equations], parameters, dict(equations), dict(definitions))
    unknowns = (("states", (len(equations),)), ("values", (len(free),)))

    def declared(group: tuple[sp.Expr, ...]) -> Linearised:
        def residual(flow: Any, states: Any, values: Any) -> Any:
            return [flow(states, values, of=group), states[0]]  # a kernel needs one derivative at least

        return Linearised(*kernels.declared(residual, tuple(map(parameters.index, free)), unknowns, ()))

    return kernels, [declared(group) for group in groups]


def _jump(event: Event, rules: Sequence[Mapping[str, sp.Expr]], held: Sequence[str], cell: MeanCell) -> dict:
    definitions = cell.system.definitions
    values = event.jump(definitions)
    for state, value in (pair for rule in rules for pair in rule.items()):
        if state not in held:
            values[state] = after(value, values, definitions)
    return values


class Cell:
    """Kernels over a point: the `size` states, and then the `free` parameters, of which the fields are first.

    The first event is the spike. A refractory time is one more state, a clock, and its end one more event.

    Attributes:
        flow: The states' rates of change, then the gates.
        events: Each event's condition, which rises through 0, then the states after each.
        holds: What each event makes of `HELD`, or -1.
        is_barrier: For each event, whether the cell cannot rest beyond it.
    """

    def __init__(self, cell: MeanCell, varied: Sequence[str]) -> None:
        system, self.name = cell.system, cell.population.name
        events = system.events
        if len(events) > 1 and events[0].condition == events[1].condition and not events[0].reset:
            events = events[1:]
        pauses = [self._pause(event, cell, varied) for event in events]
        self._check(cell, events, pauses)
        equations, held = dict(system.equations), list(events[0].held or ()) * (pauses[0] != 0)
        conditions = [event.condition * event.direction for event in events]
        rules = [rule for _, rule in system.rules]
        jumps = [_jump(event, rules * (event is events[0]), held, cell) for event in events]
        holds, self.is_barrier = [-1.0] * len(events), np.array([e.rule == "level" for e in events])
        extras = [*system.gates]
        if cell.diffusion is not None:
            extras = [cell.diffusion, pauses[0]]
        elif pauses[0] != 0:
            flag, clock = sp.Symbol(HELD), sp.Symbol(CLOCK)
            equations |= {state: equations[state] * (1 - flag) for state in held}
            equations[CLOCK] = flag - (1 - flag) * clock  # it decays, so that rest has no zero eigenvalue
            conditions[0] = (1 - flag) * conditions[0] - flag
            conditions.append(flag * (clock - pauses[0]) - (1 - flag))
            jumps = [jumps[0] | {CLOCK: sp.S.Zero}, *jumps[1:], {CLOCK: sp.S.Zero}]
            holds, self.is_barrier = [1.0, *holds[1:], 0.0], np.append(self.is_barrier, True)
        self.free = list(dict.fromkeys([*cell.fields, *filter(None, [cell.spread]), *varied]))
        self.size, self.gates, self.fields = len(equations), len(system.gates), len(cell.fields)
        self.holds, self.initial = np.array(holds), np.array([system.initial.get(x, 0.0) for x in equations])
        landings = [jump.get(state, sp.Symbol(state)) for jump in jumps for state in equations]
        parameters = {HELD: 0.0, **system.parameters}
        kernels, (self.flow, self.events) = linearised(
            *(tuple(equations.items()), tuple(system.definitions.items())),
            *(tuple(parameters), tuple(self.free)),
            ((*equations.values(), *extras), (*conditions, *landings)),
        )
        self.p = kernels.vector(parameters)  # type: ignore[arg-type]

    @staticmethod
    def _pause(event: Event, cell: MeanCell, varied: Sequence[str]) -> sp.Expr:
        name = str(event.refractory)
        is_zero = cell.system.parameters.get(name) == 0 and name not in (*varied, cell.spread)
        return sp.S.Zero if is_zero else sp.S(event.refractory)

    def _check(self, cell: MeanCell, events: Sequence[Event], pauses: Sequence[sp.Expr]) -> None:
        system, subject = cell.system, f"The cells of {self.name}"
        if any(event.direction == 0 for event in events) or any(pause != 0 for pause in pauses[1:]):
            raise Unreached(f"{subject} have an event with no direction, or a second refractory time.")
        watched = dependencies(system.definitions, (e for event in events for e in event.expressions()))
        if not watched.isdisjoint(cell.fields):
            raise Unreached(f"{subject} have a threshold or a reset that depends on their synaptic input.")
        if not dependencies(system.definitions, pauses).isdisjoint(system.equations):
            raise Unreached(f"{subject} have a refractory time that depends on their state.")
        if cell.diffusion is None:
            return
        if len(system.equations) > 1 or system.gates or len(events) > 1 or events[0].rule != "level":
            raise Unreached(
                f"{subject} have noise, which is covered only for integrate-and-fire cells of one variable, "
                "whose synapses are pulses or linear and event-driven."
            )
        if not dependencies(system.definitions, [cell.diffusion]).isdisjoint(
            [*system.equations, *cell.fields]
        ):
            raise Unreached(f"{subject} have noise whose size depends on their state or input.")
