"""Python's expressions, as far as routines need them. A method is named after its node's class in `ast`."""

import ast
import builtins
import inspect
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from dynalyze.compile.kinds import (
    BOOL,
    COMPLEX,
    INT,
    NONE,
    ArrayKind,
    Known,
    Refused,
    Routine,
    TupleKind,
    kind_of,
    routine_of,
)
from dynalyze.compile.translator import arrays
from dynalyze.compile.translator.arithmetic import binary, compare, negative, promoted, real, truth
from dynalyze.compile.translator.blocks import FALSE, TRUE, Blocks, Names, Value, describe, integer, packed
from dynalyze.compile.translator.library import FUNCTIONS

Caller = Callable[[Blocks, Routine, Value], Value]


def constant(code: Blocks, thing: Any) -> Value:
    """A Python object, frozen into the code."""
    if callable(thing) or thing is None or inspect.ismodule(thing):
        return Value(Known(thing))
    if isinstance(thing, tuple):
        return packed([constant(code, item) for item in thing], getattr(thing, "_fields", ()))
    kind = kind_of(thing)
    if isinstance(kind, ArrayKind):
        return arrays.frozen(code, thing)
    if kind == BOOL:
        return TRUE if thing else FALSE
    if kind == INT:
        if not -(2**63) <= thing < 2**63:
            raise Refused("an integer of more than 64 bits")
        return integer(int(thing))
    return Value(kind, real(thing.real).parts + (real(thing.imag).parts if kind == COMPLEX else ()))


class Expressions:
    """`names` holds the variables that are set on every path to here. `call` calls another routine."""

    def __init__(self, code: Blocks, routine: Routine, call: Caller) -> None:
        self.code, self._call = code, call
        self._locals, self._outer = (
            routine.function.__code__.co_varnames,
            vars(builtins) | routine.outer_names() | routine.members(),
        )
        self.names: Names = {}

    def value(self, node: ast.expr) -> Value:
        if method := getattr(self, f"_{type(node).__name__}", None):
            return method(node)
        raise Refused(f"`{ast.unparse(node)}`")

    def condition(self, node: ast.expr) -> str:
        return truth(self.code, self.value(node))

    def values(self, nodes: Sequence[ast.expr]) -> list[Value]:
        found = []
        for node in nodes:
            found += self.value(node.value).items() if isinstance(node, ast.Starred) else [self.value(node)]
        return found

    def _Constant(self, node: ast.Constant) -> Value:
        return constant(self.code, node.value)

    def _Name(self, node: ast.Name) -> Value:
        if node.id in self.names:
            return self.names[node.id]
        if node.id in self._locals or node.id not in self._outer:
            raise Refused(f"`{node.id}`, which some path leaves unset or of another kind")
        return constant(self.code, self._outer[node.id])

    def _Tuple(self, node: ast.Tuple) -> Value:
        return packed(self.values(node.elts))

    def _BinOp(self, node: ast.BinOp) -> Value:
        return binary(self.code, type(node.op).__name__, self.value(node.left), self.value(node.right))

    def _UnaryOp(self, node: ast.UnaryOp) -> Value:
        value = self.value(node.operand)
        match node.op:
            case ast.Not():
                return Value(BOOL, (self.code.let(f"xor i1 {truth(self.code, value)}, true"),))
            case ast.USub():
                return negative(self.code, value)
            case ast.UAdd():
                return promoted(self.code, value)[0]
        raise Refused("the operator ~")

    def _IfExp(self, node: ast.IfExp) -> Value:
        yes, no = partial(self.value, node.body), partial(self.value, node.orelse)
        return self.code.choose(self.condition(node.test), yes, no)

    def _BoolOp(self, node: ast.BoolOp, start: int = 0) -> Value:
        first = self.value(node.values[start])
        if start + 1 == len(node.values):
            return first
        sides = [lambda: self._BoolOp(node, start + 1), lambda: first]
        return self.code.choose(truth(self.code, first), *sides[:: 1 if isinstance(node.op, ast.And) else -1])

    def _Compare(self, node: ast.Compare, start: int = 0, left: Value | None = None) -> Value:
        left, right = left or self.value(node.left), self.value(node.comparators[start])
        name = type(node.ops[start]).__name__
        if name in ("Is", "IsNot") and right.kind == NONE:
            first = TRUE if (left.kind == NONE) == (name == "Is") else FALSE
        else:
            first = compare(self.code, name, left, right)
        if start + 1 == len(node.ops):
            return first
        return self.code.choose(first.only, lambda: self._Compare(node, start + 1, right), lambda: FALSE)

    def _Attribute(self, node: ast.Attribute) -> Value:
        owner = self.value(node.value)
        match owner.kind, node.attr:
            case TupleKind(names=names), name if name in names:
                return owner.items()[names.index(name)]
            case Known(thing), name if inspect.ismodule(thing) and ast.unparse(node) in self._outer:
                return constant(self.code, vars(thing)[name])
            case ArrayKind(), "shape":
                return packed(arrays.shape(owner))
            case ArrayKind(), "size":
                return reduce(partial(binary, self.code, "Mult"), arrays.shape(owner))
            case "complex", "real" | "imag":
                return real(owner.parts[node.attr == "imag"])
            case "float", "real" | "imag":
                return owner if node.attr == "real" else real(0.0)
        raise Refused(f"`.{node.attr}` of {describe(owner.kind)}")

    def place(self, array: Value, node: ast.expr) -> Value:
        """The view that a subscript names."""
        indices: list[Value | arrays.Slice] = []
        for each in node.elts if isinstance(node, ast.Tuple) else [node]:
            if not isinstance(each, ast.Slice):
                indices.append(self.value(each))
            elif each.step:
                raise Refused("a slice with a step")
            else:
                start, stop = (self.value(end) if end else None for end in (each.lower, each.upper))
                indices.append((start, stop))
        return arrays.view(self.code, array, indices)

    def _Subscript(self, node: ast.Subscript) -> Value:
        owner = self.value(node.value)
        if not isinstance(owner.kind, TupleKind):
            return arrays.read(self.code, self.place(owner, node.slice))
        items, index = owner.items(), self.value(node.slice).literal
        if index is None or not -len(items) <= index < len(items):
            raise Refused("a tuple's index that is computed, or out of range")
        return items[index]

    def _Call(self, node: ast.Call) -> Value:
        if isinstance(node.func, ast.Attribute) and node.func.attr == "conjugate" and not node.args:
            x, y = self.code.widened(self.value(node.func.value), COMPLEX).parts
            return Value(COMPLEX, (x, negative(self.code, real(y)).only))
        if isinstance(node.func, ast.Attribute) and node.func.attr == "reshape" and not node.keywords:
            return arrays.reshaped(self.code, self.value(node.func.value), self.values(node.args))
        kind, arguments = self.value(node.func).kind, self.values(node.args)
        function = kind.thing if isinstance(kind, Known) else None
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if function in FUNCTIONS:
            return FUNCTIONS[function](*_bound(FUNCTIONS[function], [self.code, *arguments], named))
        if routine := routine_of(function):
            return self._call(self.code, routine, packed(_bound(routine.function, arguments, named)))
        if isinstance(function, type) and hasattr(function, "_fields"):
            return packed(_bound(function, arguments, named), function._fields)
        raise Refused(f"a call of `{ast.unparse(node.func)}`")


def _bound(function: Any, arguments: list[Any], named: Names) -> tuple[Any, ...]:
    """All the arguments, in order. None may be left to its default."""
    signature = inspect.signature(function)
    required = [parameter.replace(default=parameter.empty) for parameter in signature.parameters.values()]
    try:
        return signature.replace(parameters=required).bind(*arguments, **named).args
    except TypeError as error:
        raise Refused(f"a call with these arguments ({error})") from None
