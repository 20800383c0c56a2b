"""Spikes that move a cell's own states, as the input current that would do the same."""

from collections.abc import Collection, Iterable

import sympy as sp

from dynalyze.symbolic.events import after
from dynalyze.symbolic.functions import where
from dynalyze.symbolic.roles import voltage_state
from network.simulator.populations import Population


def _site(cells: Population) -> str:
    return cells.site if cells.site in cells.model.states else voltage_state(cells.model)


def is_voltage(cells: Population, state: str) -> bool:
    return state in (cells.voltage, _site(cells))


def _rate(cells: Population, zeros: Iterable[str] = (), input: int = 0) -> sp.Expr:
    """That of the voltage, with some states at 0 and the input at a given value."""
    values = dict.fromkeys(zeros, sp.S.Zero) | ({cells.input: sp.Integer(input)} if cells.input else {})
    return after(cells.model.equations[_site(cells)], values, cells.model.definitions)


def as_current(cells: Population, rate: sp.Expr) -> sp.Expr:
    """The input that moves the voltage at this rate. For a cell with no input, the rate itself."""
    gain = _rate(cells, input=1) - _rate(cells) if cells.input else sp.S.One
    return where(gain, rate / gain, 0) if gain != 0 else sp.S.Zero


def synaptic_states(cells: Population, kicked: str) -> frozenset[str]:
    """A state and those that it drives, if the voltage does not act on them: a synapse within the cell."""
    structure = cells.model.structure
    driven = {_site(cells)}
    while more := {state for name in driven for state in structure.fed_by(name)} - driven:
        driven |= more
    states = {kicked} - driven - {state for event in cells.model.events for state in event.changed}
    while more := {state for name in states for state in structure.fed_by(name)} - driven - states:
        states |= more
    return frozenset(states)


def current_through(cells: Population, states: Collection[str]) -> sp.Expr:
    """What those states add to the voltage's rate, as a current."""
    try:
        return as_current(cells, _rate(cells) - _rate(cells, states))
    except ValueError:  # the equation has no value without them, so they are no synapse
        return sp.S.Zero
