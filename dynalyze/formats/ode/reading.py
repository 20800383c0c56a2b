"""An XPPAUT file as a `Model` that computes what XPPAUT computes."""

import re
import warnings
from pathlib import Path

import sympy as sp

from dynalyze.errors import DynalyzeError, DynalyzeWarning, ModelError, suggestion
from dynalyze.formats.ode.formulas import reading
from dynalyze.formats.ode.lines import Line, expand_arrays, folded, read_lines, with_valid_names
from dynalyze.formats.ode.lookups import Lookups
from dynalyze.formats.ode.statements import (
    Declaration,
    Reset,
    Statements,
    leading_number,
    pairs,
    read_statements,
    refuse_other_equations,
)
from dynalyze.symbolic.events import Event, in_safe_order
from dynalyze.symbolic.expressions import dependencies, names_in, substitute
from dynalyze.symbolic.functions import delay, exact, is_truth
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.noise import Noise, sizes_in
from dynalyze.symbolic.structure import in_order_of_use

_RESET_FLAGS = ("out_put", "no_interp")  # these steer XPPAUT's output, not the dynamics
_OPTIONS = ("meth", "t0", "delay")


def _apply_set(file: Statements, name: str, path: Path) -> None:
    chosen = file.sets.get(folded(name))
    if chosen is None:
        known = [entry.name for entry in file.sets.values()]
        raise DynalyzeError(f"{path} has no set {name!r}.{suggestion(name, known)}")
    for key, text in pairs(chosen.formula):
        entry = file.names.get(folded(key))
        if entry is None:
            file.options.append(Declaration(folded(key), "option", chosen.line, text))
        elif entry.role == "state":
            file.initial.append(
                Declaration(key, "set", chosen.line, value=leading_number(text, key, chosen.line))
            )
        elif entry.role in ("parameter", "number"):
            entry.value = leading_number(text, key, chosen.line)
        else:
            raise chosen.line.error(f"a set changes parameters and states, and {key!r} is neither")


def _outputs(file: Statements) -> dict[str, Declaration]:
    """The `aux` columns, under names that are valid and free."""
    outputs: dict[str, Declaration] = {}
    for entry in file.outputs:
        if folded(entry.formula.strip()) != folded(entry.name):
            name = re.sub(r"\W+", "_", entry.name).strip("_")
            name = name if name.isidentifier() else f"aux_{name}"
            while folded(name) in file.names or folded(name) in outputs or folded(name) in ("t", "pi"):
                name += "_aux"
            outputs[folded(name)] = Declaration(name, "aux", entry.line, entry.formula)
    return outputs


class _Reader:
    def __init__(self, file: Statements, seed: int) -> None:
        self.file = file
        self.options = {key: o for o in file.options for key in _OPTIONS if o.name.startswith(key)}
        self.formula = Lookups(file, _outputs(file), self.option("t0", 0.0), seed)
        method = self.options.get("meth")
        self.formula.is_map = bool(method and re.match(r"d|0$", folded(method.formula)))
        self.entries = [entry for entry in self.formula.names.values() if entry.role != "function"]
        self.initial = self.formula.start
        self.equations: dict[str, sp.Expr] = {}
        self.definitions: dict[str, sp.Expr] = {}
        self.events: list[Event] = []

    def option(self, name: str, default: float) -> float:
        entry = self.options.get(name)
        return leading_number(entry.formula, name, entry.line) if entry else default

    def having(self, *roles: str) -> list[Declaration]:
        return [entry for entry in self.entries if entry.role in roles]

    def named(self, name: str, line: Line, *roles: str) -> Declaration:
        entry = self.file.names.get(folded(name))
        if entry is None or entry.role not in roles:
            known = [other.name for other in self.having(*roles)]
            raise line.error(
                f"{name[:40]!r} is not a {' or '.join(roles[:2])}.{suggestion(name[:40], known)}"
            )
        return entry

    def value(self, text: str, line: Line) -> float:
        expression = self.formula(text, line)
        with reading(line):
            return float(self.formula.at_start(expression))

    def measure(self) -> None:
        for entry in [*self.having("state", "fixed", "derived", "aux"), *self.file.initial]:
            if entry.formula:
                self.formula.measure(entry.formula, entry.line)
        for reset in self.file.resets:
            for text in (reset.condition, *(text for _, text in reset.assignments)):
                self.formula.measure(text, reset.line)

    def read_initial(self) -> None:
        # XPPAUT evaluates the formulas of arrays last, so they win over plain values wherever those stand.
        for entry in sorted(self.file.initial, key=lambda entry: bool(entry.formula)):
            state = self.named(entry.name, entry.line, "state")
            self.initial[state.name] = self.value(entry.formula, entry.line) if entry.formula else entry.value

    def read_formulas(self) -> None:
        for entry in self.having("wiener"):
            self.definitions[entry.name] = sp.S.Zero
        for entry in self.having("derived"):
            self.definitions[entry.name] = self.derived(entry)
        ahead = {entry.name for entry in self.having("fixed")}
        for entry in self.having("fixed"):
            self.definitions[entry.name] = value = self.formula(entry.formula, entry.line)
            for name in sorted(names_in(value) & ahead)[:1]:
                entry.line.warn(
                    f"{name} is used before its definition. Its current value is used here; "
                    "XPPAUT uses that of the previous evaluation, which differs by an error of one step"
                )
            ahead.remove(entry.name)
        for entry in self.having("state", "aux"):
            target = self.equations if entry.role == "state" else self.definitions
            target[entry.name] = self.formula(entry.formula, entry.line)

    def history(self) -> dict[str, sp.Expr]:
        """Before the start XPPAUT has the formula of `x(0)=`, and otherwise 0, whatever `init` says."""
        formulas = {**self.equations, **self.definitions, **self.formula.made}
        terms = {term: name for name, value in formulas.items() for term in value.atoms(delay)}
        if terms and not self.option("delay", 0.0):
            line = self.formula.names[folded(next(iter(terms.values())))].line
            line.warn("the delay is used as written; without '@ delay=' XPPAUT itself would ignore it")
        found = {}
        for name in (name for name in self.equations if any(str(term.args[0]) == name for term in terms)):
            entry = self.file.histories.get(folded(name))
            past = self.formula(entry.formula, entry.line) if entry else sp.S.Zero
            if past != exact(self.initial.get(name, 0.0)):
                found[name] = past
        return found

    def noise(self) -> Noise:
        sources, noise = [entry.name for entry in self.having("wiener")], {}
        for entry in self.having("state") if sources else ():
            with reading(entry.line):
                sizes = sizes_in(self.equations[entry.name], sources, in_order_of_use(self.definitions))
            if sizes is None:
                entry.line.warn("the noise (wiener) is not a factor of a term here, so it is set to zero")
            noise[entry.name] = sizes or {}
        return noise

    def calculus(self) -> str:
        """XPPAUT holds the noise through a step, so only Euler's method converges to Itô's solution."""
        method = folded(self.options["meth"].formula) if "meth" in self.options else "rungekutta"
        if self.having("wiener") and not method.startswith(("e", "m", "r", "b")):
            self.options["meth"].line.warn("the noise (wiener) is read as for the method rungekutta")
        return "ito" if method.startswith("e") or not self.having("wiener") else "stratonovich"

    def derived(self, entry: Declaration) -> sp.Expr:
        value, held = self.formula(entry.formula, entry.line), {}
        for name in sorted(names_in(value)):
            role = "time" if name == "t" else self.formula.names[folded(name)].role
            if role in ("time", "state", "fixed", "aux"):
                held[name] = exact(self.initial.get(name, 0.0))
                when = "its value at the start" if role in ("time", "state") else "0, as in XPPAUT"
                entry.line.warn(f"{entry.name} is constant during a run, so {name} stands for {when}")
        with reading(entry.line):
            return substitute(value, held)

    def assignments(self, reset: Reset) -> list[tuple[Declaration, str]]:
        return [
            (self.named(name, reset.line, "state", "parameter", "number"), text)
            for name, text in reset.assignments
            if folded(name) not in _RESET_FLAGS
        ]

    def fire_at_start(self, reset: Reset) -> None:
        if self.formula(reset.condition, reset.line).has(sp.Heaviside):
            raise reset.line.error(
                "'global 0' on a comparison acts at each of XPPAUT's steps, and is not supported"
            )
        if self.value(reset.condition, reset.line) != 0:
            reset.line.warn("'global 0' does not fire at a crossing in XPPAUT, so this reset is left out")
            return
        for entry, text in self.assignments(reset):
            value = self.value(text, reset.line)
            if entry.role == "state":
                self.initial[entry.name] = value
            else:
                entry.value = value

    def read_reset(self, reset: Reset) -> None:
        condition = self.formula(reset.condition, reset.line)
        if is_truth(condition):
            reset.line.warn(
                "a comparison is never negative, so in XPPAUT this reset never fires, and it is left out; "
                "write the condition as a difference"
            )
            return
        ordered = [(entry.name, self.formula(text, reset.line)) for entry, text in self.assignments(reset)]
        used = dependencies(self.definitions, [condition, *(value for _, value in ordered)])
        if any(entry.name in used for entry in self.having("wiener")):
            reset.line.warn("the noise (wiener) is set to zero in a reset")
        for name, _ in ordered:
            if name not in self.equations:
                self.equations[name], self.initial[name] = sp.S.Zero, self.file.names[folded(name)].value
        values, is_swap = dict(ordered), False
        # XPPAUT does not update fixed quantities between assignments, where a `Model` would.
        if len(values) < len(ordered) or any(names_in(v) & self.definitions.keys() for _, v in ordered[1:]):
            with reading(reset.line):
                values = {}
                for name, value in ordered:
                    values[name] = substitute(value, values)
                safe = in_safe_order(values, in_order_of_use(self.definitions))
                values, is_swap = safe or values, safe is None
        self.events.append(Event(condition, values, reset.sign, rule="change", simultaneous=is_swap))

    def model(self, name: str, last: Line) -> Model:
        self.measure()
        self.read_initial()
        for reset in self.file.resets:
            if reset.sign == 0:
                self.fire_at_start(reset)
        self.read_formulas()
        for reset in self.file.resets:
            if reset.sign != 0:
                self.read_reset(reset)
        if self.option("t0", 0.0):
            self.options["t0"].line.warn(
                f"time counts from t0, so the file's t is read as {self.formula.time.n(6)}"
            )
        parameters = {
            e.name: e.value for e in self.having("parameter", "number") if e.name not in self.equations
        }
        history, self.definitions = self.history(), self.formula.made | self.definitions
        noise = self.noise()
        try:
            return Model(
                *(self.equations, parameters, self.definitions, self.initial),
                events=self.events,
                name=name,
                noise=noise,
                calculus=self.calculus(),
                discrete=self.formula.is_map,
                history=history,
            )
        except ModelError as error:
            entry = self.formula.names.get(folded(error.entry or ""))
            raise (entry.line if entry else last).error(error) from None


def from_ode(text: str, path: Path = Path("model.ode"), set_name: str | None = None, seed: int = 0) -> Model:
    """The model in an .ode file's text. `path` gives its name, and the folder of its other files."""
    notes: dict[tuple[str, int, str], str] = {}
    lines = read_lines(text, path, notes)
    refuse_other_equations(lines)
    file = read_statements(expand_arrays(with_valid_names(lines)))
    if set_name is not None:
        _apply_set(file, set_name, path)
    try:
        model = _Reader(file, seed).model(path.stem, lines[-1] if lines else Line("", str(path), 1, notes))
    except ModelError as error:
        # A line that was skipped, or an early `done`, is the likely cause of a name that is missing.
        lost = [note for note in notes.values() if note.endswith(("is skipped.", "is read."))]
        raise ModelError(" Note: ".join([str(error), *lost[:1]]), error.entry) from None
    for key in sorted(notes):
        warnings.warn(notes[key], DynalyzeWarning, stacklevel=3)
    return model
