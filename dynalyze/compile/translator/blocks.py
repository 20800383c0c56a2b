"""One LLVM function under construction: its values, its blocks, and the places where paths meet."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dynalyze.compile.emission import hexadecimal
from dynalyze.compile.kinds import (
    BOOL,
    COMPLEX,
    FLOAT,
    INT,
    NONE,
    NUMBERS,
    ArrayKind,
    Kind,
    Known,
    Refused,
    TupleKind,
)

ZERO = hexadecimal(0.0)
_NUMBER_TYPES = {BOOL: ["i1"], INT: ["i64"], FLOAT: ["double"], COMPLEX: ["double", "double"]}


def types_of(kind: Kind) -> list[str]:
    """LLVM's type for each part. An array is an address, lengths, and strides unless it is contiguous."""
    if isinstance(kind, ArrayKind):
        return ["ptr", *["i64"] * kind.ndim * (1 if kind.is_contiguous else 2)]
    if isinstance(kind, TupleKind):
        return [each for item in kind.items for each in types_of(item)]
    return [] if isinstance(kind, Known) else _NUMBER_TYPES[kind]


def describe(kind: Kind) -> str:
    if isinstance(kind, ArrayKind):
        traits = "read-only " * (not kind.is_writable) + "strided " * (not kind.is_contiguous)
        return f"a {traits}{kind.ndim}-d array of {kind.element}"
    if isinstance(kind, TupleKind):
        return f"a tuple of {len(kind.items)}"
    return getattr(kind.thing, "__name__", repr(kind.thing)) if isinstance(kind, Known) else kind


def common(a: Kind | None, b: Kind | None) -> Kind | None:
    """The kind that holds both, if there is one."""
    if a == b:
        return a
    if isinstance(a, str) and isinstance(b, str):
        return max(a, b, key=NUMBERS.index)
    if isinstance(a, ArrayKind) and isinstance(b, ArrayKind) and a[:2] == b[:2]:
        return ArrayKind(*a[:2], a.is_contiguous and b.is_contiguous, a.is_writable and b.is_writable)
    if isinstance(a, TupleKind) and isinstance(b, TupleKind) and len(a.items) == len(b.items):
        items = tuple(item for item in map(common, a.items, b.items) if item is not None)
        return TupleKind(items, a.names) if a.names == b.names and len(items) == len(a.items) else None
    return None


class Value(NamedTuple):
    """`parts` are LLVM's registers or literals."""

    kind: Kind
    parts: tuple[str, ...] = ()

    @property
    def only(self) -> str:
        (part,) = self.parts
        return part

    @property
    def literal(self) -> int | None:
        """The number, if this is an integer that is known while compiling."""
        return int(self.only) if self.kind == INT and self.only[0] != "%" else None

    def typed(self) -> str:
        """As the arguments of a call."""
        return ", ".join(map("{} {}".format, types_of(self.kind), self.parts))

    def items(self) -> list["Value"]:
        if not isinstance(self.kind, TupleKind):
            raise Refused(f"{describe(self.kind)} where a tuple is needed")
        parts = iter(self.parts)
        return [Value(kind, tuple(next(parts) for _ in types_of(kind))) for kind in self.kind.items]


NOTHING, TRUE, FALSE = Value(NONE), Value(BOOL, ("true",)), Value(BOOL, ("false",))
Names = dict[str, Value]


def integer(part: int | str) -> Value:
    return Value(INT, (str(part),))


def packed(items: Sequence[Value], names: tuple[str, ...] = ()) -> Value:
    """A tuple."""
    parts = tuple(part for item in items for part in item.parts)
    return Value(TupleKind(tuple(item.kind for item in items), names), parts)


@dataclass
class Block:
    label: str
    lines: list[str] = field(default_factory=list)


Path = tuple[Block, Names]  # a block that has no end yet, and the variables there


class Blocks:
    """Instructions go to `block`. `preamble` gathers what they need outside the function."""

    def __init__(self, preamble: dict[str, None]) -> None:
        self.preamble, self._count = preamble, 0
        self.all: list[Block] = []
        self.block = self.new_block()

    def _name(self) -> str:
        self._count += 1
        return f"v{self._count}"

    def new_block(self) -> Block:
        self.all.append(Block(self._name()))
        return self.all[-1]

    def fresh(self, kind: Kind) -> Value:
        """Registers that are yet to be defined."""
        return Value(kind, tuple(f"%{self._name()}" for _ in types_of(kind)))

    def do(self, instruction: str) -> None:
        self.block.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Append an instruction, and return its result."""
        name = f"%{self._name()}"
        self.do(f"{name} = {instruction}")
        return name

    def call(self, result: str, function: str, *arguments: str) -> str:
        """Call a function of LLVM, C or Python. Each argument starts with its type."""
        types = ", ".join(argument.split()[0] for argument in arguments)
        self.preamble[f"declare {result} @{function}({types})"] = None
        return self.let(f"call {result} @{function}({', '.join(arguments)})")

    def text(self, heading: str) -> str:
        body = "\n".join(f"{block.label}:\n  " + "\n  ".join(block.lines) for block in self.all)
        return f"define {heading} nounwind {{\n{body}\n}}"

    def strides(self, array: Value) -> list[str]:
        """In bytes."""
        kind = array.kind
        assert isinstance(kind, ArrayKind)
        if not kind.is_contiguous:
            return list(array.parts[1 + kind.ndim :])
        strides = [kind.element[1:]]
        for length in array.parts[:1:-1]:
            strides.insert(0, self.let(f"mul nsw i64 {strides[0]}, {length}"))
        return strides

    def widened(self, value: Value, kind: Kind) -> Value:
        """The same value, as a kind that holds it."""
        if value.kind == kind:
            return value
        if common(value.kind, kind) != kind:
            raise Refused(f"{describe(value.kind)} where {describe(kind)} is needed")
        if isinstance(kind, TupleKind):
            return packed(list(map(self.widened, value.items(), kind.items)), kind.names)
        if isinstance(kind, ArrayKind):
            strides = () if kind.is_contiguous else self.strides(value)
            return Value(kind, (*value.parts[: 1 + kind.ndim], *strides))
        if kind == COMPLEX:
            return Value(kind, (self.widened(value, FLOAT).only, ZERO))
        cast = "zext" if kind == INT else "uitofp" if value.kind == BOOL else "sitofp"
        return Value(kind, (self.let(f"{cast} {value.typed()} to {types_of(kind)[0]}"),))

    def select(self, condition: str, yes: Value, no: Value) -> Value:
        kind = common(yes.kind, no.kind) or yes.kind
        rows = zip(types_of(kind), self.widened(yes, kind).parts, self.widened(no, kind).parts, strict=True)
        return Value(kind, tuple(self.let(f"select i1 {condition}, {t} {a}, {t} {b}") for t, a, b in rows))

    def fork(self, condition: str) -> tuple[Block | None, Block | None]:
        """The blocks for true and false. One that can never be reached is None."""
        if condition in ("true", "false"):
            return (self.block, None) if condition == "true" else (None, self.block)
        yes, no = self.new_block(), self.new_block()
        self.do(f"br i1 {condition}, label %{yes.label}, label %{no.label}")
        return yes, no

    def lead(self, paths: Sequence[Path], target: Block, merged: Names) -> None:
        """End the paths at `target`, where the registers of `merged` take the values that they bring."""
        for name, value in merged.items():
            sources = []
            for self.block, names in paths:
                parts = self.widened(names[name], value.kind).parts
                sources.append([f"[{part}, %{self.block.label}]" for part in parts])
            rows = zip(value.parts, types_of(value.kind), *sources, strict=True)
            target.lines[:0] = [f"{part} = phi {t} {', '.join(incoming)}" for part, t, *incoming in rows]
        for block, _ in paths:
            block.lines.append(f"br label %{target.label}")

    def join(self, paths: Sequence[Path]) -> Names:
        """Go on where the paths meet. A variable lasts if all of them give it kinds that agree."""
        if len(paths) == 1:
            self.block, names = paths[0]
            return dict(names)
        same, merged = {}, {}
        for name, first in paths[0][1].items():
            values = [names.get(name) for _, names in paths]
            if all(value == first for value in values):
                same[name] = first
            elif kind := common_kind(values):
                merged[name] = self.fresh(kind)
        target = self.new_block()
        self.lead(paths, target, merged)
        self.block = target
        return same | merged

    def join_values(self, ends: Sequence[tuple[Block, Value]]) -> Value:
        if result := self.join([(block, {"": value}) for block, value in ends]).get(""):
            return result
        raise Refused("a result that may be " + " or ".join(sorted({describe(v.kind) for _, v in ends})))

    def choose(self, condition: str, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
        """Evaluate only one of two expressions."""
        ends = []
        for block, side in zip(self.fork(condition), (yes, no), strict=True):
            if block:
                self.block = block
                value = side()
                ends.append((self.block, value))
        return self.join_values(ends)


def common_kind(values: Iterable[Value | None]) -> Kind | None:
    kinds: list[Kind | None] = [value.kind if value else None for value in values]
    return functools.reduce(common, kinds)
