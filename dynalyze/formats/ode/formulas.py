"""Formula trees to SymPy, with the file's functions and sums written out."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import sympy as sp

from dynalyze.formats.ode.lines import Line, folded
from dynalyze.formats.ode.statements import Declaration, Statements
from dynalyze.formats.ode.syntax import Node, parse_formula
from dynalyze.symbolic import functions
from dynalyze.symbolic.expressions import TIME, names_in, substitute
from dynalyze.symbolic.limits import MAX_NESTING, MAX_TERMS
from dynalyze.symbolic.parser import UnknownName

Scope = Mapping[str, sp.Expr]

_SPELLINGS = {"heav": "heaviside", "flr": "floor"}
_ARGUMENT_COUNTS = {
    "if": 3,
    "sum": 3,
    "shift": 2,
    "del_shft": 3,
    "mod": 2,
    "ran": 1,
    "poisson": 1,
    "normal": 2,
}
_XPPAUT_ZERO = functions.exact(2.23e-15)  # what XPPAUT divides by in place of 0
_TOO_LARGE = f"with functions and sums written out, the model passes the limit of {MAX_TERMS} terms"


class _Located(Exception):
    """Carries an error that has its line past the handlers of the enclosing formulas."""


@contextmanager
def reading(line: Line) -> Iterator[None]:
    """Give any fault inside the block this line's number."""
    try:
        yield
    except _Located as error:
        raise error.args[0] from None
    except RecursionError:
        raise line.error(f"nesting is deeper than the limit of {MAX_NESTING}") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise line.error(error) from None


class Formulas:
    """Evaluates the formulas of one file. `start` holds the value of each state at the start."""

    def __init__(self, file: Statements, outputs: Mapping[str, Declaration], start_time: float) -> None:
        self.names = {**outputs, **file.names}
        self.time = TIME + functions.exact(start_time)
        self.start: dict[str, float] = {}
        self.line: Line
        self._trees: dict[tuple[str, str, int], Node] = {}
        self._sizes: dict[tuple[str, tuple[int, ...]], int] = {}
        self._at_start: dict[str, sp.Expr] = {}
        self._measured = self._summed = 0
        self._index: int | None = None  # i', of which XPPAUT has one for all sums
        self._is_stale = False
        self.is_map = False
        # `shift` counts through XPPAUT's two arrays, the variables and the constants.
        self._places: dict[str, tuple[list[Declaration], int]] = {}
        for groups in ([("state",), ("fixed",)], [("parameter", "number", "wiener")]):
            row = [entry for roles in groups for entry in file.names.values() if entry.role in roles]
            self._places |= {folded(entry.name): (row, index) for index, entry in enumerate(row)}

    def _tree(self, text: str, line: Line) -> Node:
        key = (text, line.source, line.number)
        if key not in self._trees:
            self._trees[key] = parse_formula(text, line)
        return self._trees[key]

    @contextmanager
    def _inside(self, entry: Declaration) -> Iterator[Node]:
        with self._located(entry):
            yield self._tree(entry.formula, entry.line)

    @contextmanager
    def _located(self, entry: Declaration) -> Iterator[None]:
        outer, self.line = self.line, entry.line
        try:
            yield
        except ValueError as error:
            raise _Located(entry.line.error(error)) from None
        finally:
            self.line = outer

    def _function(self, node: Node) -> Declaration | None:
        entry = self.names.get(node.text)
        if node.kind != "call" or entry is None or entry.role != "function":
            return None
        if len(node.parts) != len(entry.arguments):
            raise ValueError(f"{entry.name} takes {len(entry.arguments)} argument(s), not {len(node.parts)}")
        return entry

    def measure(self, text: str, line: Line) -> None:
        """Count a formula's terms towards the limit. Counting is quick, where building them is not."""
        self.line = line
        with reading(line):
            self._measured += self._size(self._tree(text, line), {}, 0)
            if self._measured > MAX_TERMS:
                raise ValueError(_TOO_LARGE)

    def _size(self, node: Node, scope: Mapping[str, int], depth: int) -> int:
        if not node.parts:
            return scope.get(node.text, 1)
        if depth > 2 * MAX_NESTING:
            raise ValueError(f"a function calls itself, or nesting is deeper than the limit of {MAX_NESTING}")
        sizes = tuple(self._size(part, scope, depth + 1) for part in node.parts)
        size = 1 + sum(sizes)
        if entry := self._function(node):
            if (node.text, sizes) not in self._sizes:
                with self._inside(entry) as body:
                    inner = dict(zip(entry.arguments, sizes, strict=True))
                    self._sizes[node.text, sizes] = 1 + self._size(body, inner, depth + 1)
            size = self._sizes[node.text, sizes]
        elif node.text == "sum" and all(part.kind == "number" for part in node.parts[:2]):
            size *= int(min(max(1, float(node.parts[1].text) - float(node.parts[0].text)), MAX_TERMS))
        if size > MAX_TERMS:
            raise ValueError(_TOO_LARGE)
        return size

    def __call__(self, text: str, line: Line) -> sp.Expr:
        """The formula, in the names as they were declared."""
        self.line, self._index = line, None
        with reading(line):
            return self._build(self._tree(text, line), {})

    def at_start(self, expression: sp.Expr) -> sp.Expr:
        """The expression's value at the start of a run."""
        return substitute(expression, {name: self._start_of(name) for name in names_in(expression)})

    def _start_of(self, name: str) -> sp.Expr:
        entry = self.names.get(folded(name))
        if entry is None or entry.role in ("state", "parameter", "number", "wiener"):
            return functions.exact(self.start.get(name, entry.value if entry else 0.0))
        if name not in self._at_start:
            with self._inside(entry) as tree:
                self._at_start[name] = self.at_start(self._build(tree, {}))
        return self._at_start[name]

    def _whole_number(self, node: Node, scope: Scope, what: str) -> int:
        value = self._build(node, scope)
        for name in sorted(names_in(value)):
            role = self.names[folded(name)].role if name != "t" else "time"
            if role not in ("parameter", "number", "derived"):
                raise ValueError(f"{what} that depends on {name} is not supported: it must be constant")
            self.line.warn(f"{what} is fixed now, and will not follow later changes of {name}")
        return int(float(self.at_start(value)))

    def _build(self, node: Node, scope: Scope) -> sp.Expr:
        if node.kind == "number":
            return functions.exact(node.text)
        if node.text == "i'" and self._index is not None:
            if self._is_stale:
                self.line.warn("after an inner sum, XPPAUT's i' keeps that sum's last value")
            return sp.Integer(self._index)
        if node.kind == "name":
            return scope[node.text] if node.text in scope else self._symbol(node.text)
        if node.kind == "chain":
            return self._chain(node.text.split(), [self._build(part, scope) for part in node.parts])
        if entry := self._function(node):
            inner = {
                name: self._build(part, scope) for name, part in zip(entry.arguments, node.parts, strict=True)
            }
            with self._inside(entry) as body:
                return self._build(body, inner)
        if len(node.parts) != _ARGUMENT_COUNTS.get(node.text, len(node.parts)):
            raise ValueError(
                f"{node.text} takes {_ARGUMENT_COUNTS[node.text]} argument(s), not {len(node.parts)}"
            )
        if node.text in ("if", "sum", "shift", "del_shft"):
            return getattr(self, f"_{node.text}")(scope, *node.parts)
        return self._call(node.text, [self._build(part, scope) for part in node.parts])

    def _symbol(self, name: str) -> sp.Expr:
        entry = self.names.get(name)
        if entry is not None and entry.role not in ("function", "table", "special"):
            return sp.Symbol(entry.name)
        if name in ("t", "pi", "π"):
            return self.time if name == "t" else sp.pi
        if entry is not None:
            raise ValueError(f"the {entry.role} {entry.name} needs its arguments")
        raise UnknownName("name", name, [entry.name for entry in self.names.values()])

    def _stays_zero(self, value: sp.Expr) -> bool:
        """Whether it is a parameter, or a state with no motion, whose value is 0."""
        entry = self.names.get(folded(value.name)) if value.is_Symbol else None
        if entry is None or self.start.get(entry.name, entry.value) != 0:
            return False
        is_still = entry.role == "state" and not self.is_map and re.fullmatch(r"[ 0.]+", entry.formula)
        return bool(is_still) or entry.role in ("parameter", "number")

    def _chain(self, signs: list[str], values: list[sp.Expr]) -> sp.Expr:
        combine = (lambda *terms: sp.Add(*terms)) if signs[0] in "+-|" else functions.product
        run = values[:1]
        for sign, value in zip(signs, values[1:], strict=True):
            if sign == "/" and value.is_Number and value.is_zero:
                self.line.warn("XPPAUT divides by 2.23e-15 in place of zero")
                value = _XPPAUT_ZERO
            elif sign == "/" and self._stays_zero(value):
                self.line.warn("this divisor is zero, and XPPAUT divides by 2.23e-15 in place of zero")
                value = functions.where(value, value, _XPPAUT_ZERO)
            if sign in ("+", "*", "-", "/"):
                run.append(
                    -value
                    if sign == "-"
                    else functions.power(value, sp.S.NegativeOne)
                    if sign == "/"
                    else value
                )
            elif sign == "&":
                run = [functions.truth(combine(*run)) * functions.truth(value)]
            elif sign == "|":
                run = [1 - (1 - functions.truth(combine(*run))) * (1 - functions.truth(value))]
            else:
                run = [(functions.power if sign == "^" else functions.COMPARISONS[sign])(run[0], value)]
        return combine(*run)

    def _call(self, name: str, values: list[sp.Expr]) -> sp.Expr:
        if name == "-":
            return -values[0]
        if name in ("ran", "normal", "poisson"):
            if self.is_map:
                raise ValueError(f"a random map, with {name}(...), is not supported")
            self.line.warn(f"the noise in {name}(...) is left out: it is replaced by its mean")
            return values[0] / 2 if name == "ran" else values[0]
        if name == "mod":
            return self._mod(*values)
        if _SPELLINGS.get(name, name) not in functions.FUNCTIONS:
            if name in self.names:
                raise ValueError(f"{name!r} is not a function; a product needs '*'")
            own = [entry.name for entry in self.names.values() if entry.role == "function"]
            raise UnknownName("function", name, [*own, *_SPELLINGS, *functions.FUNCTIONS])
        return functions.call(_SPELLINGS.get(name, name), *values)

    def _mod(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        if b.is_number and b > 0:
            return functions.call("mod", a, b)
        if b.is_number:
            self.line.warn("with a negative divisor, XPPAUT's mod is not the usual one: mod(-4,-3) is -4")
        # XPPAUT takes C's remainder, and adds b to a negative one. For b > 0 that is the usual mod.
        rest = functions.call("mod", a, functions.call("abs", b))
        is_odd = functions.greater(sp.S.Zero, b) * functions.greater(sp.S.Zero, a) * functions.truth(rest)
        return rest + 2 * b * is_odd

    def _if(self, scope: Scope, test: Node, yes: Node, no: Node) -> sp.Expr:
        condition = self._build(test, scope)
        if condition.is_Number:
            return self._build(no if condition.is_zero else yes, scope)
        return functions.where(condition, self._build(yes, scope), self._build(no, scope))

    def _sum(self, scope: Scope, first: Node, last: Node, term: Node) -> sp.Expr:
        low, high = (self._whole_number(end, scope, "the range of a sum") for end in (first, last))
        terms = []
        for index in range(low, high + 1):
            before = self._summed
            self._summed += 1
            self._index, self._is_stale = index, False
            terms.append(self._build(term, scope))
            if self._summed + (self._summed - before) * (high - index) > MAX_TERMS:
                raise ValueError(_TOO_LARGE)
        self._is_stale = True
        return sp.Add(*terms)

    def _shift(self, scope: Scope, origin: Node, offset: Node) -> sp.Expr:
        name = origin.text if origin.kind == "name" and origin.text not in scope else ""
        return self._shifted(name, self._whole_number(offset, scope, "the offset of a shift"))

    def _del_shft(self, scope: Scope, origin: Node, offset: Node, lag: Node) -> sp.Expr:
        return functions.call("delay", self._shift(scope, origin, offset), self._build(lag, scope))

    def _shifted(self, name: str, offset: int) -> sp.Expr:
        if name not in self._places:
            raise ValueError("shift starts from the name of a state, a fixed quantity or a parameter")
        row, index = self._places[name]
        if not 0 <= index + offset < len(row):
            raise ValueError(f"shift from {name} leaves the declared names")
        return sp.Symbol(row[index + offset].name)
