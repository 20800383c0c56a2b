"""A population: many cells of one model, or a source of spikes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.symbolic.events import Event, warn_of_queues
from dynalyze.symbolic.expressions import Expression, as_expression
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import voltage_role
from network.simulator.limits import MAX_ARRIVALS_PER_STEP, MAX_CELLS, MAX_EMITTED_PER_STEP
from network.simulator.sources import Poisson, Spikes, pulse_model
from network.simulator.values import Array, Checked, Values, checked, count, require_plain

AXES = ("x", "y", "z")


@dataclass(frozen=True, eq=False)
class Population:
    """The checked arguments of `Network.add`.

    Attributes:
        site: The voltage where synapses and gap junctions act.
        spike: What counts as a spike, if that is not the model's first event.
        position: Shape (cells, axes).
    """

    name: str
    model: Model
    size: int
    input: str | None
    voltage: str
    site: str
    spike: Event | None
    parameters: Mapping[str, Checked]
    initial: Mapping[str, Checked]
    noise: Mapping[str, Checked | sp.Expr]
    position: Array | None
    source: Poisson | Spikes | None = None

    @property
    def geometry(self) -> dict[str, float | Array]:
        """Each cell's number and place, under the names that the model leaves free."""
        axes = {} if self.position is None else dict(zip(AXES, self.position.T, strict=False))
        values = {"i": np.arange(self.size, dtype=float), "N": float(self.size), **axes}
        return {name: value for name, value in values.items() if name not in self.model.parameters}

    @property
    def attributes(self) -> list[str]:
        """The names of all that is fixed for each cell."""
        return [*self.model.parameters, *self.geometry]

    @property
    def most_poisson_spikes(self) -> int:
        """The limit on their mean number, for one cell in one step."""
        return MAX_ARRIVALS_PER_STEP if self.source is None else MAX_EMITTED_PER_STEP

    def require_cells(self, what: str) -> None:
        if self.source is not None:
            raise DynalyzeError(f"{self.name} only emits spikes, so it cannot take {what}.")

    def require_input(self, what: str) -> None:
        """Refuse a current that would have nowhere to go."""
        self.require_cells(what)
        if self.input is None:
            raise DynalyzeError(
                f"{self.name} has no input to take {what}. Name a parameter of {self.model.name!r} "
                "with input=, or connect with no synapse and on_spike=."
            )


def names_of(model: Model) -> list[str]:
    """Every name that an expression in the model may use."""
    return ["t", *model.states, *model.parameters, *model.definitions]


def require_model(model: object, role: str) -> None:
    """Refuse anything but a model whose time can be read as ms."""
    if not isinstance(model, Model):
        raise DynalyzeError(f"{role} must be a dynalyze Model, not {type(model).__name__}.")
    model.structure.require_flow("a network")
    if model.units.get("t", "ms") != "ms":
        raise DynalyzeError(
            f"A network's time is in ms, and that of {model.name!r} is in {model.units['t']}."
        )


def member(name: str, known: Iterable[str], role: str, model: Model) -> str:
    """The name, if the model has it in that role."""
    if name not in (names := list(known)):
        raise DynalyzeError(f"The model {model.name!r} has no {role} {name!r}.{suggestion(name, names)}")
    return name


def _roles(model: Model, input: str | None, voltage: str | None) -> tuple[str | None, str, str]:
    """The input, the voltage and the site."""
    structure = model.structure
    input = model.input if input is None else member(input, model.parameters, "parameter", model)
    fed = structure.fed_by(input) if input else []
    if input and not fed:
        raise DynalyzeError(f"No equation of {model.name!r} uses {input}, so it cannot take the input.")
    if voltage is None:
        is_guessed = model.voltage == voltage_role(structure, None, model.input)
        voltage = voltage_role(structure, None, input) if is_guessed else model.voltage
    member(voltage, [*model.states, *model.definitions], "state or definition", model)
    if input in structure.dependencies([sp.Symbol(voltage)]):
        raise DynalyzeError(f"The voltage {voltage} depends directly on the input {input}.")
    return input, voltage, fed[0] if len(fed) == 1 and voltage in model.states else voltage


def _spike(model: Model, spike: Expression | None, voltage: str, name: str) -> Event | None:
    if spike is None:
        return None if model.events else model.structure.resolved(Event(sp.Symbol(voltage), held=()))
    condition = as_expression(spike, names_of(model), f"the spike condition of {name}")
    if condition.is_number:
        raise DynalyzeError(f'The spike condition of {name} is constant. Write one like "{voltage} > -20".')
    return model.structure.resolved(Event(condition, held=()))


def _position(position: ArrayLike | None, size: int, name: str) -> Array | None:
    if position is None:
        return None
    require_plain(position, f"The position of {name}")
    try:
        places = np.array(position, dtype=float)
    except (TypeError, ValueError):
        places = np.zeros(0)
    if places.shape not in [(size,), (size, 1), (size, 2), (size, 3)] or not np.isfinite(places).all():
        raise DynalyzeError(
            f"The position of {name} needs finite numbers of shape ({size},), or ({size}, 2 or 3)."
        )
    return places.reshape(size, -1)


def _size(size: int | None, model: object, name: str) -> int:
    if size is None and not isinstance(model, Spikes):
        raise DynalyzeError(f"Give the size of {name}, its number of cells.")
    if isinstance(model, Spikes) and size not in (None, len(model.trains)):
        raise DynalyzeError(
            f"{name} has {size} cells and {len(model.trains)} spike trains: give one for each."
        )
    size = len(model.trains) if isinstance(model, Spikes) else count(size, f"The size of {name}")
    if size > MAX_CELLS:
        raise DynalyzeError(f"{name} has {size:,} cells, past the limit of {MAX_CELLS:,}.")
    return size


def population(
    name: str,
    model: Model | Poisson | Spikes,
    size: int | None,
    input: str | None,
    voltage: str | None,
    spike: Expression | None,
    parameters: Mapping[str, Values] | None,
    initial: Mapping[str, Values] | None,
    noise: Mapping[str, Values | Expression] | None,
    position: ArrayLike | None,
) -> Population:
    """Check the arguments of `Network.add`, and fill in their defaults."""
    if not (isinstance(name, str) and name.isidentifier()):
        raise DynalyzeError(f"{str(name)[:40]!r} cannot name a population: use letters, digits and '_'.")
    for values in (parameters, initial, noise):
        if not isinstance(values, Mapping | None):
            raise DynalyzeError(f"Give the values of {name}'s cells as a mapping from names.")
    cells, source = _size(size, model, name), None
    if isinstance(model, Poisson | Spikes):
        if any(given is not None for given in (input, voltage, spike, initial, noise)):
            raise DynalyzeError(
                f"{name} only emits spikes: of add's options it takes parameters and position."
            )
        source, model, voltage = model, pulse_model(type(model).__name__, parameters or ()), "v"
    require_model(model, f"The cell of {name}")
    warn_of_queues(model, "A network")
    input, voltage, site = _roles(model, input, voltage)

    def per_cell(values: Mapping | None, known: Iterable[str], role: str, names: list[str]) -> dict:
        return {
            member(key, known, role, model): as_expression(value, names, f"{key} of {name}")
            if names and isinstance(value, str | sp.Basic)
            else checked(value, cells, f"{key} of {name}")
            for key, value in (values or {}).items()
        }

    return Population(
        *(name, model, cells, input, voltage, site),
        None if source else _spike(model, spike, voltage, name),
        per_cell(parameters, model.parameters, "parameter", []),
        per_cell(initial, model.states, "state", []),
        per_cell(noise, model.states, "state", names_of(model)),
        _position(position, cells, name),
        source,
    )
