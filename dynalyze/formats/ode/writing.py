"""A `Model` as an XPPAUT file."""

import re
import warnings
from collections.abc import Mapping

import sympy as sp

from dynalyze.errors import DynalyzeWarning, ModelError
from dynalyze.formats.notation import Notation, comment, free_names, portable_names
from dynalyze.integration.lags import undelayed
from dynalyze.symbolic.conditions import is_equality
from dynalyze.symbolic.events import in_safe_order, warn_of_queues
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.functions import exact
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import sources_of

# Functions that XPPAUT lacks, defined in the file when they are used.
_DEFINED = {
    "exprel": "if(abs(x)<0.001)then(1+x/2*(1+x/3*(1+x/4*(1+x/5))))else((exp(x)-1)/x)",
    "asinh": "if(x<0)then(-ln(sqrt(x^2+1)-x))else(ln(sqrt(x^2+1)+x))",
    "acosh": "ln(x+sqrt(x^2-1))",
    "atanh": "ln((1+x)/(1-x))/2",
}
_RESERVED = re.compile(
    r"t|pi|a?(sin|cos|tan)h?|atan2|exp|exprel|ln|log|log10|sqrt|abs|max|min|mod|flr|heav|sign|not|erfc?|lgamma|"
    r"if|then|else|sum|of|i?shift|delay|del_shft|ran|normal|poisson|bessel[ijy]|hom_bcs|set|start|end|nxxqq|"
    r"out_put|no_interp|arret|mouse_v?[xy]|arg[0-9]+|part_[0-9]+"
)
_LONGEST_NAME = 10
_LONGEST_PART = 240  # characters; three such parts still fit into XPPAUT's line of 1024


class _Xppaut(Notation):
    program, power = "XPPAUT", "{}^{}"
    templates: Mapping[str, str | None] = {
        "log": "ln({})",
        "floor": "flr({})",
        "ceil": "(-flr(-({})))",
        "max": "max({}, {})",
        "min": "min({}, {})",
        ">=": "heav({})",
        ">": "(({})>0)",
        "heaviside": "(if(({0})==0)then({1})else(heav({0})))",
        "where": "(if({})then({})else({}))",
    }


class _Splitting(_Xppaut):
    """Moves the parts of a long formula into fixed quantities, which it appends to `fixed`."""

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__(names)
        self.fixed: list[str] = []

    def shortened(self, text: str) -> str:
        if len(text) <= _LONGEST_PART:
            return text
        self.fixed.append(f"part_{len(self.fixed)}={text}")
        return f"part_{len(self.fixed) - 1}"


def _resets(model: Model, show: Notation) -> list[str]:
    # XPPAUT does not update fixed quantities during a reset, so they are written out.
    inlined: dict[str, sp.Expr] = {}
    needed = model.structure.dependencies(sp.S(e) for event in model.events for e in event.expressions())
    for name, value in model.definitions.items():
        if name in needed:
            inlined[name] = substitute(value, inlined)
    lines = []
    warn_of_queues(model, "XPPAUT")
    for event, trigger in zip(model.events, model.structure.triggers, strict=True):
        reset = (
            in_safe_order(event.jump(model.definitions), model.definitions)
            if event.simultaneous
            else event.reset
        )
        if reset is None:
            raise ModelError(f"The reset on {event.text[:60]} exchanges values, which XPPAUT cannot do.")
        reset = reset or {model.states[0]: sp.Symbol(model.states[0])}  # XPPAUT needs an assignment
        condition, signs = event.condition, [event.direction] if event.direction else [1, -1]
        if event.logic and not model.structure.is_moving(condition):  # a flag may stand on the very edge
            condition = event.logic.holds - sp.S.Half
            signs = [1] if is_equality(event.logic.holds) else signs
        if event.rule in ("level", "onset") and model.evaluate(trigger.holds()):
            message = f"XPPAUT fires only at a crossing, so not at the start, where {event.text[:60]}."
            warnings.warn(message, DynalyzeWarning, 4)
        body = ";".join(
            f"{show.names[name]}={show(substitute(value, inlined))}" for name, value in reset.items()
        )
        for sign in signs:
            lines.append(f"global {sign} {{{show(condition)}}} {{{body}}}")
        if event.refractory != 0 and float(model.evaluate(event.refractory)) != 0:
            lines.append(f"# The refractory time {show(event.refractory)} is left out.")
            warnings.warn("XPPAUT has no refractory time, so it is left out.", DynalyzeWarning, 4)
    return lines


def _past(model: Model, show: Notation) -> list[str]:
    """The history of each delayed state, and room for twice the longest delay."""
    if not model.structure.delays:
        return []
    states, lags = zip(*(term.args for term in model.structure.delays), strict=True)
    flow = undelayed(model)
    pasts = {name: model.history.get(name, exact(model.initial[name])) for name in map(str, states)}
    lines = [
        f"{show.names[name]}(0)={repr(float(p)) if p.is_number else show(p)}" for name, p in pasts.items()
    ]
    return [*lines, f"@ delay={2 * max(float(flow.evaluate(lag)) for lag in lags) or 1!r}"]


def to_ode(model: Model) -> str:
    """The text of an .ode file with the same right-hand side and resets."""
    names = {"t": "t"} | portable_names(
        [*model.states, *model.parameters, *model.definitions],
        "XPPAUT",
        lambda name: not _RESERVED.fullmatch(name.lower()),
        _LONGEST_NAME,
        str.lower,
    )
    noise, drift = model.structure.noise, model.structure.ito_drift
    sources = dict(zip(sources_of(noise), free_names("xi", names.values()), strict=False))
    show = _Splitting(names | {f"@{source}": name for source, name in sources.items()})
    for name, value in model.definitions.items():
        show.fixed.append(f"{names[name]}={show(value)}")
    equations, mark = [], "(t+1)" if model.discrete else "'"
    for name, value in model.equations.items():
        terms = [size * sp.Symbol(f"@{source}") for source, size in noise.get(name, {}).items()]
        equations.append(f"{names[name]}{mark}={show(sp.Add(value, drift.get(name, 0), *terms))}")
    formulas = [*show.fixed, *equations, *_resets(model, _Xppaut(names))]
    lines = [
        f"# Model: {comment(model.name)}",
        *(f"# {new} stands for {old}" for old, new in names.items() if old != new),
        *(f"par {names[name]}={value!r}" for name, value in model.parameters.items()),
        *(f"wiener {name}" for name in sources.values()),
        *(["# The drift is changed to suit Ito's calculus, which Euler's method uses."] if drift else []),
        *(f"{name}(x)={body}" for name, body in _DEFINED.items() if any(f"{name}(" in f for f in formulas)),
        *formulas,
        *_past(model, _Xppaut(names)),
        *(f"init {names[name]}={value!r}" for name, value in model.initial.items()),
        f"@ total=100, {'meth=discrete' if model.discrete else 'dt=0.01'}, bound=1e9, maxstor=100000"
        + ", meth=euler" * bool(noise),
        "done",
    ]
    return "\n".join(lines) + "\n"
