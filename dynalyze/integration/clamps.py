"""SBML's way to bound a state: when V < 0, set V to 0. Taken as written, that fires without end."""

import functools

import sympy as sp

from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.functions import call, where
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import slope
from dynalyze.symbolic.structure import Structure


@functools.lru_cache(maxsize=32)
def _clamped(structure: Structure, voltage: str) -> Model | None:
    equations = dict(structure.equations)
    for event in structure.events:
        moving = [name for name in event.changed if structure.equations[name] != 0]
        if not (event.queue and event.logic and len(moving) == 1 and moving[0] in event.reset):
            continue
        read = structure.dependencies(event.reset.values())
        if not read.isdisjoint(event.reset) or any(map(structure.is_moving, event.reset.values())):
            continue  # each firing would change something anew
        state, bound = moving[0], event.reset[moving[0]]
        for test in sp.Mul.make_args(event.logic.holds):
            if not (isinstance(test, sp.Heaviside) and test.args[1] == 0):
                continue
            inward = slope(test.args[0], state, {})
            if inward.is_Number and inward != 0 and substitute(test.args[0], {state: bound}) == 0:
                rate = equations[state]
                stopped = call("min" if inward > 0 else "max", rate, sp.S.Zero)
                equations[state] = where(
                    sp.Symbol(state) - bound, rate, where(event.logic.holds / test, stopped, rate)
                )
    if equations == structure.equations:
        return None
    parameters = dict.fromkeys(structure.parameters, 0.0)
    return Model(equations, parameters, structure.definitions, events=structure.events, voltage=voltage)


def clamped(model: Model) -> Model:
    """The limit of that firing: a state stays on its bound for as long as its derivative points past it."""
    shell = _clamped(model.structure, model.voltage) if any(event.queue for event in model.events) else None
    return shell.with_parameters(**model.parameters).with_initial(**model.initial) if shell else model
