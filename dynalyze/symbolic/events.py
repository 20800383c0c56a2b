"""What an event is: a condition, a rule for when it fires, a reset and a refractory time."""

import graphlib
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError, suggestion
from dynalyze.symbolic.conditions import as_logic, is_equality, logic_text, margin
from dynalyze.symbolic.expressions import Expression, as_expression, dependencies, substitute, to_text

RULES = ("crossing", "level", "change", "onset")


class Logic(NamedTuple):
    """A condition that was written with comparisons, as 0 or 1, and the difference that was made from it."""

    holds: sp.Expr
    difference: sp.Expr


@dataclass(frozen=True)
class Queue:
    """How an event waits its turn among those that fire at one time, as in SBML. It may fire there again.

    Attributes:
        priority: The highest runs first, judged afresh after each reset. Events with none run last.
        persistent: Whether it still runs if an earlier reset has made its condition false.
        early: Whether its values are computed as it fires, and not when its turn comes.
        volumes: For a state that is a concentration, the volume whose change by the reset dilutes it, also if
            the same reset assigns it.
    """

    priority: Any = None
    persistent: bool = True
    early: bool = True
    volumes: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Event:
    """A reset of states when `condition` crosses zero.

    `condition` is an expression, or comparisons such as "v > v_th and k >= 1", which fire as they become
    true. `direction` is 1 for upward crossings, -1 for downward ones and 0 for both. The assignments of
    `reset` run in order, and each sees the earlier ones, unless they are `simultaneous`. For `refractory`
    time afterwards the event cannot fire, and the states in `held` stand still; by default those are the
    reset states that the condition uses.

    `rule` is one of
        "crossing": fires on entering the condition, also from a start on its edge;
        "level": fires whenever the condition holds, outside the refractory time;
        "change": fires on entering it from outside, and so never at the start;
        "onset": the same, and at the start if it holds there.

    In `Model.events` every field is resolved: SymPy expressions, with the condition as a difference and
    its comparisons in `logic`.
    """

    condition: Any
    reset: Mapping[str, Any] = field(default_factory=dict)
    direction: int = 1
    refractory: Any = 0
    held: tuple[str, ...] | None = None
    _: KW_ONLY
    rule: str = "crossing"
    simultaneous: bool = False
    queue: Queue | None = None
    logic: Logic | None = None

    @property
    def written(self) -> Any:
        """The condition with its comparisons, if it had any and has not been replaced since."""
        return self.logic.holds if self.logic and self.logic.difference == self.condition else self.condition

    @property
    def text(self) -> str:
        """The condition, as text that reads back to the same."""
        return logic_text(self.logic.holds) if self.logic else to_text(self.condition)

    @property
    def changed(self) -> list[str]:
        """The states that a firing can change."""
        return list({**self.reset, **(self.queue.volumes if self.queue else {})})

    def expressions(self) -> list[Expression]:
        """Every expression of the event."""
        queue = self.queue or Queue()
        others = [self.logic and self.logic.holds, queue.priority, *queue.volumes.values()]
        return [self.condition, self.refractory, *self.reset.values(), *(e for e in others if e is not None)]

    def mapped(self, change: Callable[[Any], Any], states: Mapping[str, str | None] | None = None) -> "Event":
        """With `change` applied to each expression. `states` renames states, or drops them (None)."""

        def keyed(values: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
            return {new: change(v) for name, v in values.items() if (new := (states or {}).get(name, name))}

        queue = self.queue and replace(
            self.queue,
            priority=None if self.queue.priority is None else change(self.queue.priority),
            volumes=keyed(self.queue.volumes, change),
        )
        return replace(
            self,
            condition=change(self.condition),
            reset=keyed(self.reset, change),
            refractory=change(self.refractory),
            held=self.held and tuple(keyed(dict.fromkeys(self.held), lambda none: none)),
            queue=queue,
            logic=self.logic and Logic(*map(change, self.logic)),
        )

    def stages(self, definitions: Mapping[str, sp.Expr]) -> list[dict[str, sp.Expr]]:
        """The reset in stages. The values of a stage are all computed before any is stored."""
        if not self.simultaneous:
            return [{name: value} for name, value in self.reset.items()]
        volumes = self.queue.volumes if self.queue else {}
        diluted = {
            x: self.reset.get(x, sp.Symbol(x)) * v / after(v, self.reset, definitions)
            for x, v in volumes.items()
        }
        return [{**self.reset, **diluted}]

    def jump(self, definitions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
        """The new value of each changed state, in terms of the states before the reset."""
        values: dict[str, sp.Expr] = {}
        for stage in self.stages(definitions):
            values |= {name: after(value, values, definitions) for name, value in stage.items()}
        return values


def after(expression: sp.Expr, values: Mapping[str, sp.Expr], definitions: Mapping[str, sp.Expr]) -> sp.Expr:
    """The expression once some names have new values. The definitions that use those are written out."""
    new, used = dict(values), dependencies(definitions, [expression])
    for name, value in definitions.items():
        if name in used and (moved := substitute(value, new)) != value:
            new[name] = moved
    return substitute(expression, new)


def in_safe_order(
    values: Mapping[str, sp.Expr], definitions: Mapping[str, sp.Expr]
) -> dict[str, sp.Expr] | None:
    """Simultaneous assignments, ordered so that each state is read before it is changed. None for a swap."""
    readers: dict[str, list[str]] = {name: [] for name in values}
    for name, value in values.items():
        for other in sorted(dependencies(definitions, [value]) & values.keys() - {name}):
            readers[other].append(name)
    try:
        return {name: values[name] for name in graphlib.TopologicalSorter(readers).static_order()}
    except graphlib.CycleError:
        return None


class _Equations(Protocol):
    """The part of a `Structure` that comes before its events."""

    names: dict[str, str]
    equations: dict[str, sp.Expr]
    definitions: dict[str, sp.Expr]

    def is_moving(self, expression: sp.Expr) -> bool: ...


def can_disturb(event: Event, others: Collection[Event], definitions: Mapping[str, sp.Expr]) -> bool:
    """Whether the event changes something that the others read or change."""
    touched = dependencies(definitions, (e for other in others for e in other.expressions()))
    return not touched.union(*(other.changed for other in others)).isdisjoint(event.changed)


def warn_of_queues(model: Any, user: str) -> None:
    """For what runs events that fire together in the model's order, each with the values that it finds."""
    queued = [event for event in model.events if event.queue]
    for event in queued:
        if can_disturb(event, [other for other in queued if other is not event], model.definitions):
            warnings.warn(
                f"{user} runs events that fire together in the model's order, and leaves out SBML's "
                "priorities, persistence and values from the trigger time.",
                DynalyzeWarning,
                stacklevel=3,
            )
            return


def _check(event: Event, states: Collection[str]) -> None:
    if not (isinstance(event, Event) and isinstance(event.reset, Mapping)):
        raise ModelError('Give each event as Event(condition, {"state": value}).')
    for name in [*map(str, event.changed), *(event.held or ())]:
        if name not in states:
            raise ModelError(
                f"A reset acts on states, and {name!r} is not one.{suggestion(name, states)}", "reset"
            )
    if event.direction not in (-1, 0, 1):
        raise ModelError(f"An event's direction is 1, -1 or 0, not {event.direction!r}.", "direction")
    if event.rule not in RULES:
        raise ModelError(f"An event's rule is one of {', '.join(RULES)}, not {event.rule!r}.", "rule")


def resolve(event: Event, structure: _Equations, is_threshold: bool = False) -> Event:
    """Parse and check an event. A threshold whose reset changes a state in its condition tests a level."""
    _check(event, structure.equations)

    def read(value: Expression, place: str, entry: str) -> sp.Expr:
        return as_expression(value, structure.names, place, entry)

    condition, direction, logic = read(event.written, "the threshold", "condition"), event.direction, None
    if (holds := as_logic(condition, structure.definitions)) is not None:
        if is_equality(holds):  # it holds only in passing, either way
            condition, direction = holds.args[0], 0
        else:
            condition = margin(holds, structure.is_moving)
        logic = Logic(holds, condition)
    elif isinstance(condition, sp.Heaviside):  # with a half at zero
        condition = condition.args[0]
    if direction == 0 and event.rule in ("level", "onset") and not (logic and is_equality(logic.holds)):
        raise ModelError(f"The rule {event.rule!r} needs a direction, 1 or -1.", "rule")
    refractory = read(event.refractory, "the refractory time", "refractory")
    if refractory.is_number and refractory < 0:
        raise ModelError(f"The refractory time is negative: {float(refractory):g}.", "refractory")
    reset = {str(name): read(value, f"the reset of {name}", "reset") for name, value in event.reset.items()}
    watched = dependencies(structure.definitions, [condition])
    own = tuple(name for name in reset if name in watched)
    if queue := event.queue:
        priority = None if queue.priority is None else read(queue.priority, "the priority", "priority")
        volumes = {name: read(v, f"the volume of {name}", "volumes") for name, v in queue.volumes.items()}
        queue = replace(queue, priority=priority, volumes=volumes)
    return Event(
        *(condition, reset, direction, refractory, own if event.held is None else tuple(event.held)),
        rule="level" if is_threshold and own else event.rule,
        simultaneous=bool(event.simultaneous or queue),
        queue=queue,
        logic=logic,
    )
