"""A model's checked equations, without values. Models that differ only in values share one."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp

from dynalyze.errors import ModelError
from dynalyze.symbolic.events import Event, resolve
from dynalyze.symbolic.expressions import Expression, as_expression, dependencies, names_in
from dynalyze.symbolic.functions import delay
from dynalyze.symbolic.limits import MAX_NAME_LENGTH, MAX_STATES
from dynalyze.symbolic.noise import CALCULI, checked_noise, induced_drift
from dynalyze.symbolic.triggers import Trigger

if TYPE_CHECKING:
    from dynalyze.symbolic.kernels import Kernels


def _declared(groups: Mapping[str, Iterable[str]]) -> dict[str, str]:
    roles = {"t": "time"}
    for role, names in groups.items():
        for name in names:
            if not name.isidentifier() or len(name) > MAX_NAME_LENGTH:
                raise ModelError(
                    f"{name[:40]!r} cannot be the name of {role}: use letters, digits and underscores, "
                    f"at most {MAX_NAME_LENGTH}, and no digit first.",
                    name,
                )
            if name in roles:
                raise ModelError(f"{name!r} is both {roles[name]} and {role}.", name)
            roles[name] = role
    return roles


def in_order_of_use(definitions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
    """The definitions, each after those that it uses."""
    needs = {name: sorted(names_in(value) & definitions.keys()) for name, value in definitions.items()}
    position = {name: index for index, name in enumerate(definitions)}
    if all(position[need] < position[name] for name in needs for need in needs[name]):
        return dict(definitions)
    try:
        return {name: definitions[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise ModelError(f"The definitions form a circle: {' -> '.join(circle)}.", circle[0]) from None


class Structure:
    """Equations, definitions in order of use, events, and the kernels compiled from them."""

    def __init__(
        self,
        equations: Mapping[str, Expression],
        parameters: Sequence[str],
        definitions: Mapping[str, Expression],
        events: Iterable[Event],
        threshold: Event | None,
        noise: Mapping[str, Any],
        calculus: str,
        discrete: bool = False,
    ) -> None:
        if not equations:
            raise ModelError("A model needs at least one equation.")
        if len(equations) > MAX_STATES:
            raise ModelError(f"The model has {len(equations)} states, past the limit of {MAX_STATES}.")
        names = _declared({"a state": equations, "a parameter": parameters, "a definition": definitions})
        self.names = names
        self.states, self.parameters = tuple(equations), tuple(parameters)
        self.definitions = in_order_of_use(
            {
                name: as_expression(value, names, f"the definition of {name}", name)
                for name, value in definitions.items()
            }
        )
        self.equations = {
            name: as_expression(value, names, f"d{name}/dt", name) for name, value in equations.items()
        }
        if calculus not in CALCULI:
            raise ModelError(f'calculus is "ito" or "stratonovich", not {str(calculus)[:40]!r}.', "calculus")
        self.noise, self.calculus = checked_noise(noise, self.equations, names), calculus
        first = [resolve(threshold, self, is_threshold=True)] if threshold else []
        self.events = (*first, *map(self.resolved, events))
        self.discrete, self.delays = discrete, self._checked_delays()
        if discrete and (self.events or self.noise or self.delays):
            raise ModelError("A map takes no delays, events or noise.")
        if self.delays and self.noise:
            raise ModelError("A model with delays takes no noise.")
        for event in self.events if self.delays else ():
            parts = [sp.S(part) for part in event.expressions()]
            parts += [self.definitions[name] for name in self.dependencies(parts) & self.definitions.keys()]
            if any(part.has(delay) for part in parts):
                raise ModelError(f"The event on {event.text[:60]} uses a delay, which only equations may.")

    def _checked_delays(self) -> tuple[sp.Expr, ...]:
        """Each `delay(x, tau)` in the model, once."""
        parts = [*self.equations.values(), *self.definitions.values()]
        parts += [sp.S(part) for event in self.events for part in event.expressions()]
        parts += [size for sizes in self.noise.values() for size in sizes.values()]
        found = sorted(set().union(*(part.atoms(delay) for part in parts)), key=sp.default_sort_key)
        for state, lag in (each.args for each in found):
            if not (state.is_Symbol and state.name in self.states):
                raise ModelError(f"delay takes a state, and {str(state)[:40]} is not one.")
            if moving := sorted(self.dependencies([lag]) & {"t", *self.states}):
                raise ModelError(
                    f"The delay of {state} depends on {moving[0]}, and only constant delays work."
                )
            if lag.is_number and lag < 0:
                raise ModelError(f"The delay of {state} is negative: {float(lag):g}.")
        return tuple(found)

    def require_flow(self, work: str) -> None:
        """Refuse work that takes only ordinary differential equations."""
        if self.discrete or self.delays:
            raise ModelError(
                f"The model {'is a map' if self.discrete else 'has delays'}, which {work} cannot take."
            )

    def resolved(self, event: Event) -> Event:
        """An event in this model's names, parsed and checked."""
        return resolve(event, self)

    @cached_property
    def triggers(self) -> tuple[Trigger, ...]:
        """The rule of each event."""
        return tuple(Trigger(event, self.definitions, self.equations) for event in self.events)

    def drift_for(self, calculus: str) -> dict[str, sp.Expr]:
        """What to add to the equations, for the same process when its noise is read in another calculus."""
        if calculus == self.calculus:
            return {}
        drift = induced_drift(self.noise, self.definitions)
        return drift if calculus == "ito" else {name: -value for name, value in drift.items()}

    @cached_property
    def ito_drift(self) -> dict[str, sp.Expr]:
        """What to add to the equations for the scheme of Euler and Maruyama."""
        return self.drift_for("ito")

    def is_moving(self, expression: sp.Expr) -> bool:
        """Whether the expression can change between events."""
        return any(
            name == "t" or name in self.noise or self.equations.get(name, 0) != 0
            for name in self.dependencies([expression])
        )

    def dependencies(self, expressions: Iterable[sp.Expr]) -> set[str]:
        """Every name that the expressions use, directly or through definitions."""
        return dependencies(self.definitions, expressions)

    def dependents(self, names: Iterable[str]) -> set[str]:
        """These names, and every definition that uses one of them."""
        found = set(names)
        for name, value in self.definitions.items():
            if not found.isdisjoint(names_in(value)):
                found.add(name)
        return found

    def fed_by(self, name: str) -> list[str]:
        """The states whose equations use a name, directly or through definitions."""
        carriers = self.dependents([name])
        return [state for state, rate in self.equations.items() if not carriers.isdisjoint(names_in(rate))]

    @cached_property
    def used(self) -> set[str]:
        """The names on which the right-hand side depends."""
        return self.dependencies(self.equations.values())

    @cached_property
    def kernels(self) -> "Kernels":
        from dynalyze.symbolic.kernels import Kernels

        if self.delays:
            self.require_flow("this")
        return Kernels(self.states, self.parameters, self.equations, self.definitions)

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code belongs to one process; a worker loads its own from the disk cache.
        return {key: value for key, value in self.__dict__.items() if key != "kernels"}
