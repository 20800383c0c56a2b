"""A model's checked equations, without values. Models that differ only in values share one."""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import sympy as sp

from dynalyze.errors import ModelError
from dynalyze.symbolic.events import Event, resolve
from dynalyze.symbolic.expressions import Expression, as_expression, names_in
from dynalyze.symbolic.limits import MAX_NAME_LENGTH, MAX_STATES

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


def _in_order_of_use(definitions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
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
    ) -> None:
        if not equations:
            raise ModelError("A model needs at least one equation.")
        if len(equations) > MAX_STATES:
            raise ModelError(f"The model has {len(equations)} states, past the limit of {MAX_STATES}.")
        names = _declared({"a state": equations, "a parameter": parameters, "a definition": definitions})
        self.states, self.parameters = tuple(equations), tuple(parameters)
        self.definitions = _in_order_of_use(
            {
                name: as_expression(value, names, f"the definition of {name}", name)
                for name, value in definitions.items()
            }
        )
        self.equations = {
            name: as_expression(value, names, f"d{name}/dt", name) for name, value in equations.items()
        }
        self.events = tuple(self._with_held(resolve(event, self.states, names)) for event in events)

    def _with_held(self, event: Event) -> Event:
        if event.held is not None:
            return replace(event, held=tuple(event.held))
        watched = self.dependencies([event.condition])
        return replace(event, held=tuple(name for name in event.reset if name in watched))

    def dependencies(self, expressions: Iterable[sp.Expr]) -> set[str]:
        """Every name that the expressions use, directly or through definitions."""
        found = set().union(*map(names_in, expressions))
        for name in reversed(self.definitions):
            if name in found:
                found |= names_in(self.definitions[name])
        return found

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

        return Kernels(self.states, self.parameters, self.equations, self.definitions)

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code belongs to one process; a worker loads its own from the disk cache.
        return {key: value for key, value in self.__dict__.items() if key != "kernels"}
