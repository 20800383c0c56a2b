"""`Model`: the one definition from which everything else is generated."""

import copy
import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from dynalyze.errors import ModelError, suggestion
from dynalyze.files import PathLike
from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import Expression, as_expression, substitute, to_text
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.roles import input_role, voltage_role
from dynalyze.symbolic.structure import Structure


def _by_name(entries: Mapping[Any, Any] | None, what: str) -> dict[str, Any]:
    if not isinstance(entries, Mapping | None):
        raise ModelError(f"Give the {what} as a mapping from names, not as {type(entries).__name__}.")
    return {str(name): value for name, value in (entries or {}).items()}


def _numbers(values: Mapping[str, Any], known: Collection[str], role: str) -> dict[str, float]:
    numbers = {}
    for name, value in values.items():
        if name not in known:
            raise ModelError(f"Unknown {role} {name!r}.{suggestion(name, known)}", name)
        try:
            numbers[name] = float(value)
        except (TypeError, ValueError, OverflowError):
            numbers[name] = math.nan
        if not math.isfinite(numbers[name]):
            raise ModelError(f"The {role} {name} needs a finite number, not {str(value)[:40]!r}.", name)
    return numbers


class Model:
    """Differential equations, or a map. It never changes; methods return new models.

    Args:
        equations: The time derivative of each state, as text or a SymPy expression. `t` is time, and
            `delay(x, tau)` a state's earlier value, for which `initial` is the constant history.
        parameters: The value of each parameter.
        definitions: Named sub-expressions, in any order. They can be plotted and recorded.
        initial: Starting values, 0 where none is given. A rough guess is enough.
        threshold: For an integrate-and-fire model, the spike condition, such as "v > v_th". If `reset`
            changes a state in it, it fires whenever it holds, and otherwise as it becomes true.
        reset: The states' values after a spike.
        refractory: The time for which the reset voltage is held after a spike.
        events: Further resets, as `Event`s.
        name: A title for figures and tables.
        units: Labels for any of the names, and for "t". With time in "ms" or "s", rates are given in Hz.
        voltage: The state or definition that is the membrane potential. By default it is guessed.
        input: The parameter that is the injected current, or "" for none. By default it is guessed.
        noise: For some states, the size g in dx = f dt + g dW. `{"x": {"a": g1, "b": g2}}` names the sources
            W, which states can share. Networks run it, and `simulate` with a seed; all else uses f alone.
        calculus: How noise whose size depends on the states is read: "ito" or "stratonovich".
        discrete: Whether the model is a map, whose equations give the next state and not the derivative.
        history: With delays, some states' values before t = 0, in t and the parameters. By default `initial`.
    """

    def __init__(
        self,
        equations: Mapping[Any, Expression],
        parameters: Mapping[Any, float] | None = None,
        definitions: Mapping[Any, Expression] | None = None,
        initial: Mapping[Any, float] | None = None,
        *,
        threshold: Expression | None = None,
        reset: Mapping[Any, Expression] | None = None,
        refractory: Expression = 0,
        events: Sequence[Event] = (),
        name: str = "model",
        units: Mapping[str, str] | None = None,
        voltage: str | None = None,
        input: str | None = None,
        noise: Mapping[Any, Expression | Mapping[str, Expression]] | None = None,
        calculus: str = "ito",
        discrete: bool = False,
        history: Mapping[Any, Expression] | None = None,
    ) -> None:
        spike = None
        if threshold is not None:
            spike = Event(threshold, _by_name(reset, "reset"), refractory=refractory)
        elif reset or refractory != 0:
            raise ModelError("A reset or a refractory time needs a threshold.")
        values = _by_name(parameters, "parameters")
        self.structure = Structure(
            _by_name(equations, "equations"),
            list(values),
            _by_name(definitions, "definitions"),
            events,
            spike,
            _by_name(noise, "noise"),
            calculus,
            bool(discrete),
        )
        self._parameters = _numbers(values, values, "parameter")
        self._initial = dict.fromkeys(self.states, 0.0)
        self._initial |= _numbers(_by_name(initial, "initial values"), self._initial, "state")
        self._name = str(name)
        self._units = {key: str(unit) for key, unit in _by_name(units, "units").items()}
        self._take_roles(voltage, input)
        past = _by_name(history, "history")
        _numbers(dict.fromkeys(past, 0), self._initial, "state")
        self._history = {
            name: as_expression(value, self.structure.names, f"the history of {name}", name)
            for name, value in past.items()
        }

    def _take_roles(self, voltage: str | None, input: str | None) -> None:
        self._input = input_role(self.structure, input)
        self._voltage = voltage_role(self.structure, voltage, self._input)

    @staticmethod
    def from_brian2(equations: Any, namespace: Mapping[str, Any] | None = None, **options: Any) -> "Model":
        """A model from Brian2 equations, as text or `brian2.Equations`, in consistent units.

        `namespace` holds the constants, with their units. The options are `initial`, `threshold`, `reset` and
        `refractory`, as a `NeuronGroup` takes them, `name`, and `units`: "cell" (ms and mV) or "si".
        """
        from dynalyze.formats.brian_reading import from_brian2

        return from_brian2(equations, namespace, **options)

    def save(self, path: PathLike) -> Path:
        """Write the model as TOML (.toml), XPPAUT (.ode), Brian2 equations (.eqs) or LaTeX (.tex)."""
        from dynalyze.formats.exporting import save_model

        return save_model(self, path)

    @property
    def name(self) -> str:
        """The model's title."""
        return self._name

    @property
    def states(self) -> tuple[str, ...]:
        """The states' names, in the order of every array."""
        return self.structure.states

    @property
    def parameters(self) -> Mapping[str, float]:
        """The parameters' values."""
        return MappingProxyType(self._parameters)

    @property
    def initial(self) -> Mapping[str, float]:
        """The starting value of each state."""
        return MappingProxyType(self._initial)

    @property
    def equations(self) -> Mapping[str, sp.Expr]:
        """Each state's derivative, in plain `sympy.Symbol`s."""
        return MappingProxyType(self.structure.equations)

    @property
    def definitions(self) -> Mapping[str, sp.Expr]:
        """The named sub-expressions, each after those that it uses."""
        return MappingProxyType(self.structure.definitions)

    @property
    def events(self) -> tuple[Event, ...]:
        """The resets. That of `threshold=` comes first."""
        return self.structure.events

    @property
    def noise(self) -> Mapping[str, Mapping[str, sp.Expr]]:
        """For each noisy state, the size of each source of noise."""
        return MappingProxyType({name: dict(sizes) for name, sizes in self.structure.noise.items()})

    @property
    def discrete(self) -> bool:
        """Whether the equations give the next state."""
        return self.structure.discrete

    @property
    def history(self) -> Mapping[str, sp.Expr]:
        """The states that are not at their initial values before t = 0, where delays look."""
        return MappingProxyType(self._history)

    @property
    def calculus(self) -> str:
        """How the noise is read: "ito" or "stratonovich"."""
        return self.structure.calculus

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each name that has one."""
        return MappingProxyType(self._units)

    @property
    def voltage(self) -> str:
        """The state or definition that is the membrane potential, or stands for it."""
        return self._voltage

    @property
    def input(self) -> str | None:
        """The parameter that is the injected current, if there is one."""
        return self._input or None

    @property
    def roles(self) -> dict[str, str]:
        """`voltage` and `input`, as arguments that give another model the same."""
        return {"voltage": self._voltage} | ({} if self._input is None else {"input": self._input})

    def __copy__(self) -> "Model":
        copied = object.__new__(type(self))
        copied.__dict__.update(self.__dict__)
        return copied

    def with_parameters(self, /, **values: float) -> "Model":
        """The same equations with other parameter values. Nothing is recompiled."""
        changed = copy.copy(self)
        changed._parameters = self._parameters | _numbers(values, self._parameters, "parameter")
        return changed

    def with_initial(self, /, **values: float) -> "Model":
        """The same model with other starting values."""
        changed = copy.copy(self)
        changed._initial = self._initial | _numbers(values, self._initial, "state")
        return changed

    def replace(self, **changes: Any) -> "Model":
        """A new model in which some arguments of the constructor are replaced whole.

        The voltage and the input are kept, and guessed afresh only if they can no longer play their roles.
        """
        fields = ("equations", "parameters", "definitions", "initial", "events", "name", "units", "calculus")
        states = _by_name(changes.get("equations", self.equations), "equations")
        noise = {name: sizes for name, sizes in self.noise.items() if name in states}
        kept: dict[str, Any] = {
            "noise": noise,
            "discrete": self.discrete,
            "history": {name: past for name, past in self.history.items() if name in states},
            **{field: getattr(self, field) for field in fields},
        }
        new = Model(**kept | changes)
        roles = self.roles
        if self.voltage not in new.initial and self.voltage not in new.definitions:
            del roles["voltage"]
        is_idle = self.input in self.structure.used and self.input not in new.structure.used
        if self.input and (self.input not in new.parameters or is_idle):
            del roles["input"]
        new._take_roles(*(changes.get(role, roles.get(role)) for role in ("voltage", "input")))
        return new

    def with_inputs(self, inputs: Mapping[str, Expression], /, **parameters: float) -> "Model":
        """Turn parameters into expressions: `with_inputs({"I": "I0 + A*sin(t)"}, I0=1, A=0.5)`."""
        _numbers(dict.fromkeys(inputs, 0), self._parameters, "parameter")
        kept = {name: value for name, value in self._parameters.items() if name not in inputs}
        return self.replace(parameters=kept | parameters, definitions={**inputs, **self.definitions})

    def frozen(self, /, *names: str, **values: float) -> "Model":
        """Hold time, definitions or states constant: `frozen(t=0)`, `frozen(I_stim=0)`, `frozen("Ca")`.

        A frozen definition or state becomes a parameter. With no value given, it takes its initial one.
        """
        known = ["t", *self.states, *self.definitions]
        held = _numbers(dict.fromkeys(names, 0.0) | values, known, "state or definition")
        state = {name: held[name] for name in values if name in self._initial}
        held |= {
            n: float(self.evaluate(n, state, held.get("t", 0.0))) for n in names if n not in ("t", *values)
        }
        time = {"t": exact(held.pop("t"))} if "t" in held else {}

        def fixed(expression: sp.Expr, name: str) -> sp.Expr:
            try:
                return substitute(expression, time)
            except ValueError as error:
                raise ModelError(f"Cannot hold t at {float(time['t']):g} in {name}: {error}.", name) from None

        def rest(expressions: Mapping[str, sp.Expr]) -> dict[str, sp.Expr]:
            return {name: fixed(value, name) for name, value in expressions.items() if name not in held}

        def kept(event: Event) -> Event:
            own = self.structure.dependencies([event.condition]) & event.reset.keys()
            if event.rule == "level" and own and own <= held.keys():  # no reset is left to end the level
                event = dataclasses.replace(event, rule="crossing")
            return event.mapped(lambda value: fixed(value, "an event"), dict.fromkeys(held))

        # An event that watches only time and frozen names can no longer fire.
        moving = {*self.states, "t"} - held.keys() - time.keys()
        events = [
            kept(event) for event in self.events if self.structure.dependencies([event.condition]) & moving
        ]
        return self.replace(
            equations=rest(self.equations),
            definitions=rest(self.definitions),
            parameters=self._parameters | held,
            initial={name: value for name, value in self._initial.items() if name not in held},
            events=events,
            noise={
                name: {source: fixed(size, name) for source, size in sizes.items()}
                for name, sizes in self.noise.items()
                if name not in held
            },
        )

    def _state_array(self, state: Mapping[str, ArrayLike] | ArrayLike | None) -> NDArray[np.float64]:
        if state is None or isinstance(state, Mapping):
            _numbers(dict.fromkeys(state or {}, 0), self._initial, "state")
            columns = np.broadcast_arrays(*{**self._initial, **(state or {})}.values())
            return np.stack(columns, axis=-1, dtype=float)
        array = np.asarray(state, dtype=float)
        if array.shape[-1:] != (len(self.states),):
            raise ModelError(f"Expected {len(self.states)} states on the last axis, not shape {array.shape}.")
        return array

    def rhs(self, state: Mapping[str, ArrayLike] | ArrayLike | None = None, t: ArrayLike = 0.0) -> NDArray:
        """The time derivatives, shape (..., states). A state that a mapping omits has its initial value."""
        kernels = self.structure.kernels
        return kernels.over(kernels.rhs, self._state_array(state), self._parameters, t)

    def jacobian(self, state: Mapping[str, ArrayLike] | ArrayLike | None = None, t: float = 0.0) -> NDArray:
        """The exact Jacobian, shape (..., states, states)."""
        kernels, size = self.structure.kernels, len(self.states)
        values = kernels.over(kernels.jacobian, self._state_array(state), self._parameters, t)
        matrix = np.zeros((*values.shape[:-1], size, size))
        matrix[(..., *kernels.pattern)] = values[..., size : size + len(kernels.pattern[0])]
        return matrix

    def evaluate(
        self,
        quantity: Expression,
        state: Mapping[str, ArrayLike] | ArrayLike | None = None,
        t: ArrayLike = 0.0,
    ) -> NDArray:
        """A state, a definition or any expression in the model's names, at one state or many.

        A delayed state is taken to have its present value, as it has at rest.
        """
        if self.structure.delays:
            return instantaneous(self).evaluate(quantity, state, t)
        kernels = self.structure.kernels
        names = {"t", *self.states, *self._parameters, *self.definitions}
        kernel = kernels.quantities((as_expression(quantity, names, "the quantity"),))
        return kernels.over(kernel, self._state_array(state), self._parameters, t)[..., 0]

    def latex(self) -> str:
        """The equations as a LaTeX `aligned` block."""
        from dynalyze.symbolic.latex import model_latex

        return model_latex(self.structure)

    def _repr_latex_(self) -> str:
        return f"$$\n{self.latex()}\n$$"

    def __repr__(self) -> str:
        shown = ", ".join(self.states[:8]) + (", ..." if len(self.states) > 8 else "")
        return f"<Model {self.name!r}: states {shown}; {len(self._parameters)} parameters>"

    def __str__(self) -> str:
        lines = [
            (f"{name}(t + 1)" if self.discrete else f"d{name}/dt")
            + f" = {to_text(value)}"
            + "".join(
                f" + ({to_text(size)})*{source}(t)"
                for source, size in self.structure.noise.get(name, {}).items()
            )
            for name, value in self.equations.items()
        ]
        lines += [f"white noise, read as {self.calculus}"] * bool(self.noise)
        lines += [f"{name} = {to_text(value)}" for name, value in self.definitions.items()]
        for event in self.events:
            resets = "; ".join(f"{name} = {to_text(value)}" for name, value in event.reset.items())
            when = "whenever" if event.rule == "level" else "when"
            verb = {1: "", -1: " ends", 0: " changes"}[event.direction] if event.logic else " crosses 0"
            lines.append(f"{when} {event.text}{verb * (' == ' not in event.text)}: {resets}")
        lines.append(", ".join(f"{name} = {value:g}" for name, value in self._parameters.items()))
        return "\n".join(lines)


def instantaneous(model: Model) -> Model:
    """The model with the present value in place of each delayed one, as it is at rest."""
    present = {term: term.args[0] for term in model.structure.delays}
    return model.replace(
        equations={name: value.xreplace(present) for name, value in model.equations.items()},
        definitions={name: value.xreplace(present) for name, value in model.definitions.items()},
    )
