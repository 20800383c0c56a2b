"""Threshold, reset and refractory time."""

import graphlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy as sp

from dynalyze.errors import ModelError, suggestion
from dynalyze.symbolic.expressions import Expression, as_expression, names_in
from dynalyze.symbolic.functions import call, is_truth, where


@dataclass(frozen=True)
class Event:
    """A reset of states when `condition` crosses zero.

    `condition` is an expression, or a comparison such as "v > v_th", which fires as it becomes true.
    `direction` is 1 for upward crossings, -1 for downward ones and 0 for both. The assignments of `reset`
    run in order, and each sees the earlier ones. For `refractory` time afterwards the event cannot fire,
    and the states in `held` stand still; by default those are the reset states that the condition uses.

    In `Model.events` every field is resolved: SymPy expressions, with the condition as a difference.
    """

    condition: Any
    reset: Mapping[str, Any] = field(default_factory=dict)
    direction: int = 1
    refractory: Any = 0
    held: tuple[str, ...] | None = None

    def expressions(self) -> list[Expression]:
        """The condition, the refractory time and the assigned values."""
        return [self.condition, self.refractory, *self.reset.values()]


def in_safe_order(values: Mapping[str, sp.Expr], definitions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
    """Simultaneous assignments, ordered so that each state is read before it is changed."""
    readers: dict[str, list[str]] = {name: [] for name in values}
    for name, value in values.items():
        read, pending = set(), names_in(value)
        while pending:
            read |= pending
            pending = set().union(*(names_in(definitions[n]) for n in pending if n in definitions)) - read
        for other in sorted(read & values.keys() - {name}):
            readers[other].append(name)
    try:
        return {name: values[name] for name in graphlib.TopologicalSorter(readers).static_order()}
    except graphlib.CycleError as error:
        names = " and ".join(error.args[1][1:])
        raise ModelError(f"A reset that exchanges the values of {names} is not supported.") from None


def _margin(condition: sp.Expr) -> sp.Expr:
    """An expression that is positive where the condition holds and negative elsewhere."""
    if isinstance(condition, sp.Heaviside):
        return condition.args[0]
    if condition.is_Mul:
        return call("min", *map(_margin, condition.args))
    return -_margin(1 - condition) if condition.is_Add else condition - sp.S.Half


def resolve(event: Event, states: Collection[str], names: Collection[str]) -> Event:
    """Parse and check an event. `held` is left for the model to fill in."""
    if not (isinstance(event, Event) and isinstance(event.reset, Mapping)):
        raise ModelError('Give each event as Event(condition, {"state": value}).')
    condition = as_expression(event.condition, names, "the threshold", "condition")
    direction = event.direction
    if isinstance(condition, where) and condition.args[1:] == (0, 1):  # "a == b" holds only in passing
        condition, direction = condition.args[0], 0
    elif isinstance(condition, sp.Heaviside) or is_truth(condition):
        condition = _margin(condition)
    reset = {str(name): value for name, value in event.reset.items()}
    for name in [*reset, *(event.held or ())]:
        if name not in states:
            raise ModelError(
                f"A reset acts on states, and {name!r} is not one.{suggestion(name, states)}", "reset"
            )
    if event.direction not in (-1, 0, 1):
        raise ModelError(f"An event's direction is 1, -1 or 0, not {event.direction!r}.", "direction")
    refractory = as_expression(event.refractory, names, "the refractory time", "refractory")
    if refractory.is_number and refractory < 0:
        raise ModelError(f"The refractory time is negative: {float(refractory):g}.", "refractory")
    values = {
        key: as_expression(value, names, f"the reset of {key}", "reset") for key, value in reset.items()
    }
    return Event(condition, values, direction, refractory, event.held)
