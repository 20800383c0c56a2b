"""When an event fires. This is the only statement of the rules, as expressions that each simulator compiles.

A simulator keeps a few numbers of memory for each event, which begin as `start()`. It calls `step` at t = 0,
after each piece of integration and after each jump of the states, and stores the new memory. When the event
has fired and its reset is done, the memory becomes `after_reset()`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from dynalyze.symbolic.conditions import comparisons, is_equality, with_differences
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import dependencies
from dynalyze.symbolic.functions import call, equal, greater, where

_ZERO, _ONE = sp.S.Zero, sp.S.One
Values = Sequence[sp.Expr] | None


def _either(*truths: sp.Expr) -> sp.Expr:
    return 1 - sp.Mul(*(1 - truth for truth in truths))


class Trigger:
    """The rule of one resolved event, among these definitions (in order of use) and equations.

    Each method gives expressions in the model's names, or else in `values`, which stand for `watched`.

    Attributes:
        watched: All that the rule reads: the `differences`, whose signs matter, and then the `pieces`.
        differences: For each, the sides (1, -1) with which zero is counted. With none, it is the last one.
        pieces: Step functions inside the differences. When one changes, a difference has jumped.
        is_narrow: Whether the condition can hold, or fail, for an instant only, as "x == 1" does.
        size: How many numbers the memory holds.
        sees_passing: Whether it matters to `step` that the states came by integration and not by a jump.
    """

    def __init__(
        self, event: Event, definitions: Mapping[str, sp.Expr], equations: Mapping[str, sp.Expr]
    ) -> None:
        self.event, self._rule = event, event.rule
        self._logic = logic = event.logic and event.logic.holds
        if logic is None and event.rule in ("level", "onset"):
            self._logic = logic = greater(event.condition, _ZERO, event.direction < 0)
        self._is_two_way = event.direction == 0 and not (logic is not None and is_equality(logic))
        self.differences: dict[sp.Expr, set[int]] = {}
        for difference, side in () if logic is None else comparisons(logic):
            self.differences.setdefault(difference, set()).update([side] if side else [1, -1])
        self.differences = self.differences or {event.condition: {1, -1} if self._is_two_way else set()}

        used = dependencies(definitions, [event.condition])
        states = [name for name in used if name in equations]
        is_flag = bool(states) and "t" not in used and all(equations[name] == 0 for name in states)
        is_open = logic is None or (logic == greater(event.condition, _ZERO) and event.direction > 0)
        # A start on the edge of "v >= 1" is a crossing only if v goes on to move inwards.
        self._waits = event.rule == "crossing" and event.direction != 0 and not (is_open or is_flag)
        self._moves_itself = not used.isdisjoint(event.changed)

        inside = [*self.differences, *(definitions[n] for n in sorted(used) if n in definitions)]
        steps = set().union(*(e.atoms(sp.Heaviside, sp.sign, sp.floor, sp.ceiling) for e in inside))
        is_narrow = any(len(sides) > 1 or -d in self.differences for d, sides in self.differences.items())
        is_narrow |= any(isinstance(step, sp.floor | sp.ceiling) for step in steps)
        self.is_narrow = is_narrow and logic is not None and not self._is_two_way
        self.pieces = sorted(steps, key=sp.default_sort_key) if self.is_narrow else []
        if self._waits:
            self.differences.setdefault(event.condition, set()).add(-event.direction)
        self.watched = (*self.differences, *self.pieces)
        self.sees_passing = self.is_narrow or (logic is None and event.rule == "change")
        self.size = (event.rule != "level") + self._waits + self.is_narrow * len(self.watched)

    def _by_difference(self, values: Values) -> dict[sp.Expr, sp.Expr]:
        return dict(zip(self.differences, self.watched if values is None else values, strict=False))

    def _signed(self, values: Values) -> sp.Expr:
        """What is positive inside the condition, for the rules that compare sides."""
        if self._logic is not None and self._is_two_way:
            return with_differences(self._logic, self._by_difference(values)) - sp.S.Half
        return self._by_difference(values)[self.event.condition] * (self.event.direction or 1)

    def holds(self, values: Values = None) -> sp.Expr:
        """1 inside the condition, and 0 outside."""
        if self._logic is None:
            return greater(self._signed(values), _ZERO)
        truth = with_differences(self._logic, self._by_difference(values))
        return 1 - truth if self.event.direction < 0 else truth

    def _trace(self, values: Values) -> list[sp.Expr]:
        """The part of the memory that shows what was passed."""
        return list(self.watched if values is None else values) if self.is_narrow else []

    def _afresh(self, values: Values, is_start: bool) -> list[sp.Expr]:
        if self._is_two_way:
            return [call("sign", self._signed(values))]
        if self._logic is None:
            return [greater(_ZERO, self._signed(values), self._rule == "crossing")]
        holds = self.holds(values)
        memory = [] if self._rule == "level" else [_ONE if is_start and self._rule == "onset" else 1 - holds]
        if self._waits:
            memory.append(holds * equal(self._signed(values), _ZERO) * int(is_start or self._moves_itself))
        return memory + self._trace(values)

    def start(self, values: Values = None) -> list[sp.Expr]:
        """The memory at t = 0."""
        return self._afresh(values, True)

    def after_reset(self, values: Values = None) -> list[sp.Expr]:
        """The memory after the event's own reset."""
        return self._afresh(values, False)

    def _in_passing(self, trace: Sequence[sp.Expr], flow: sp.Expr, values: Values) -> sp.Expr:
        """Whether the condition held at the instant when differences changed sign without a jump."""
        pairs, count = list(zip(trace, self._trace(values), strict=True)), len(self.differences)
        is_smooth = flow * sp.Mul(*(equal(old, new) for old, new in pairs[count:]))
        passed = [is_smooth * greater(_ZERO, call("sign", old) * new) for old, new in pairs[:count]]
        return self.holds([where(has, 0, new) for has, (_, new) in zip(passed, pairs, strict=False)])

    def step(
        self, memory: Sequence[sp.Expr], free: Any = 1, flow: Any = 1, values: Values = None
    ) -> tuple[sp.Expr, list[sp.Expr]]:
        """Whether the event fires now (0 or 1), and the new memory.

        `free` is 0 during the refractory time, which puts off a firing for as long as the condition holds.
        `flow` is 1 if the states came here by integration, and 0 if by a jump.
        """
        free, flow = sp.S(free), sp.S(flow)
        if self._is_two_way:
            (side,), signed = memory, self._signed(values)
            due = greater(_ZERO, side * signed)
            return free * due, [where(due * (1 - free), side, where(signed, call("sign", signed), side))]
        if self._logic is None:
            (armed,), signed = memory, self._signed(values)
            due = armed * greater(signed, _ZERO)
            if self._rule == "change":  # XPPAUT also fires when a reset lands on zero
                due = where(flow, due, armed * greater(signed, _ZERO, True))
            return free * due, [where(greater(_ZERO, signed), 1, armed * (1 - free * due))]
        holds, trace = self.holds(values), self._trace(values)
        passing = self._in_passing(memory[-len(trace) :], flow, values) if trace else holds
        if self._rule == "level":
            return free * (_either(passing, holds) if trace else holds), trace
        armed = memory[0]
        due = _either(armed * passing, _either(armed, 1 - passing) * holds) if trace else armed * holds
        waiting = []
        if self._waits:
            is_on_edge = equal(self._signed(values), _ZERO)
            due = _either(due, memory[1] * holds * (1 - is_on_edge))
            waiting = [memory[1] * holds * is_on_edge]
        return free * due, [where(holds, due * (1 - free), 1), *waiting, *trace]
