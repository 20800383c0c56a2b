"""Which of a model's names is its voltage, and which its input."""

from collections.abc import Iterable
from typing import Any

import sympy as sp

from dynalyze.errors import ModelError, suggestion
from dynalyze.symbolic.structure import Structure

# The unit labels of parameters that hold a cell's index in its population, and the population's size.
INDEX_UNIT, COUNT_UNIT = "index of the cell", "cells in the population"
# And those of chemical species, whatever units their file counts them in.
AMOUNT, CONCENTRATION = "amount", "concentration"
# Without case or underscores, the surest first.
_CURRENTS = ("iassemble", "iapp", "iapplied", "iext", "iinj", "istim", "iin", "idc", "i", "i0", "ie")
_VOLTAGES = ("vm", "vmem", "vsoma", "vs", "voltage")


def _first_of(usual: Iterable[str], names: Iterable[str]) -> str | None:
    spelled = {name.replace("_", "").casefold(): name for name in reversed(list(names))}
    return next((spelled[name] for name in usual if name in spelled), None)


def is_amount(unit: str | None) -> bool:
    """Whether a unit label is that of a substance's amount or concentration."""
    return unit in (AMOUNT, CONCENTRATION, "M", "mM", "µM", "uM", "nM")


def usual_input(parameters: Iterable[str]) -> str | None:
    """The one among these names that most surely means an injected current."""
    return _first_of(_CURRENTS, parameters)


def input_role(structure: Structure, given: str | None) -> str | None:
    """The given name, checked, or else a guess. An empty name says that there is no input."""
    if given is None:
        return usual_input(name for name in structure.parameters if name in structure.used)
    if given != "" and (not isinstance(given, str) or given not in structure.parameters):
        hint = suggestion(str(given), structure.parameters)
        raise ModelError(f"The input must be a parameter, and {str(given)[:40]!r} is not one.{hint}", "input")
    return given


def voltage_role(structure: Structure, given: str | None, input: str | None) -> str:
    """The given name, checked, or else a guess by name and by where the input enters."""
    if given is not None:
        known = [*structure.states, *structure.definitions]
        if not isinstance(given, str) or given not in known:
            cause = f"The voltage must be a state or a definition, and {str(given)[:40]!r} is neither."
            raise ModelError(cause + suggestion(str(given), known), "voltage")
        return given
    if plain := next((name for name in structure.states if name in ("V", "v")), None):
        return plain
    fed = structure.fed_by(input) if input else []
    likely = next((name for name in fed if name[0] in "Vv"), None)
    return likely or _first_of(_VOLTAGES, structure.states) or (fed or structure.states)[0]


def voltage_state(model: Any) -> str:
    """The voltage if that is a state, and otherwise the first state from which it is computed."""
    sources = model.structure.dependencies([sp.Symbol(model.voltage)])
    return next((name for name in model.states if name in sources), model.states[0])
