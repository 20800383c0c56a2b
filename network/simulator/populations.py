"""A population: many cells of one model, and the roles that the model's names play in a network."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sympy as sp

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.symbolic.expressions import Expression, as_expression, names_in
from dynalyze.symbolic.model import Model
from network.simulator.limits import MAX_CELLS
from network.simulator.values import Checked, Values, checked, count

_INPUT_NAMES = ("i_assemble", "i", "i_app", "iapp", "i_ext", "iext", "i_inj")


@dataclass(frozen=True)
class Population:
    """The checked arguments of `Network.add`. `stimuli` holds a current and a gain for each stimulus."""

    name: str
    model: Model
    size: int
    input: str
    voltage: str
    site: str
    spike: sp.Expr | None
    parameters: Mapping[str, Checked]
    initial: Mapping[str, Checked]
    noise: Mapping[str, Checked]
    stimuli: list[tuple[sp.Expr, Checked]] = field(default_factory=list)


def names_of(model: Model) -> list[str]:
    """Every name that an expression in the model may use."""
    return ["t", *model.states, *model.parameters, *model.definitions]


def dependencies(definitions: Mapping[str, sp.Expr], expressions: Iterable[sp.Expr]) -> set[str]:
    """The names that the expressions use, directly or through definitions that are in order of use."""
    found = set().union(*map(names_in, expressions))
    for name in reversed(list(definitions)):
        if name in found:
            found |= names_in(definitions[name])
    return found


def require_model(model: object, role: str) -> None:
    """Refuse anything but a model whose time can be read as ms."""
    if not isinstance(model, Model):
        raise DynalyzeError(f"{role} must be a dynalyze Model, not {type(model).__name__}.")
    if model.units.get("t", "ms") != "ms":
        raise DynalyzeError(
            f"A network's time is in ms, and that of {model.name!r} is in {model.units['t']}."
        )


def member(name: str, known: Iterable[str], role: str, model: Model) -> str:
    """The name, if the model has it in that role."""
    if name not in (names := list(known)):
        raise DynalyzeError(f"The model {model.name!r} has no {role} {name!r}.{suggestion(name, names)}")
    return name


def _input(model: Model) -> str:
    for usual in _INPUT_NAMES:
        if len(found := [name for name in model.parameters if name.casefold() == usual]) == 1:
            return found[0]
    raise DynalyzeError(
        f"Say which parameter of {model.name!r} takes the input current, with input=."
        f"{suggestion('', model.parameters)}"
    )


def population(
    name: str,
    model: Model,
    size: int,
    input: str | None,
    voltage: str | None,
    spike: Expression | None,
    parameters: Mapping[str, Values] | None,
    initial: Mapping[str, Values] | None,
    noise: Mapping[str, Values] | None,
) -> Population:
    """Check the arguments of `Network.add`, and fill in their defaults."""
    if not (isinstance(name, str) and name.isidentifier()):
        raise DynalyzeError(f"{str(name)[:40]!r} cannot name a population: use letters, digits and '_'.")
    require_model(model, f"The cell of {name}")
    size = count(size, f"The size of {name}")
    if size > MAX_CELLS:
        raise DynalyzeError(f"{name} has {size:,} cells, past the limit of {MAX_CELLS:,}.")
    input = _input(model) if input is None else member(input, model.parameters, "parameter", model)
    fed = [x for x, rate in model.equations.items() if input in dependencies(model.definitions, [rate])]
    if not fed:
        raise DynalyzeError(f"No equation of {model.name!r} uses {input}, so it cannot take the input.")
    if voltage is None:
        voltage = next((usual for usual in ("V", "v") if usual in model.states), fed[0])
    member(voltage, [*model.states, *model.definitions], "state or definition", model)
    if input in dependencies(model.definitions, [sp.Symbol(voltage)]):
        raise DynalyzeError(f"The voltage {voltage} depends directly on the input {input}.")
    condition = None if model.events else sp.Symbol(voltage)
    if spike is not None:
        condition = as_expression(spike, names_of(model), f"the spike condition of {name}")
        condition = condition.args[0] if isinstance(condition, sp.Heaviside) else condition
        if condition.is_number:
            raise DynalyzeError(
                f'The spike condition of {name} is constant. Write one like "{voltage} > -20".'
            )

    def per_cell(values: Mapping[str, Values] | None, known: Iterable[str], role: str) -> dict[str, Checked]:
        if not isinstance(values, Mapping | None):
            raise DynalyzeError(f"Give the values of {name}'s cells as a mapping from each {role}'s name.")
        return {
            member(key, known, role, model): checked(value, size, f"{key} of {name}")
            for key, value in (values or {}).items()
        }

    return Population(
        name,
        model,
        size,
        input,
        voltage,
        fed[0] if len(fed) == 1 and voltage in model.states else voltage,
        condition,
        per_cell(parameters, model.parameters, "parameter"),
        per_cell(initial, model.states, "state"),
        per_cell(noise, model.states, "state"),
    )
