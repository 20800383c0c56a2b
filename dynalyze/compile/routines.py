"""Loops, branches and memory access in LLVM IR, written as if they were Python."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from dynalyze.compile.emission import hexadecimal

INTEGER, REAL, POINTER, TRUTH = "i64", "double", "ptr", "i1"


@functools.lru_cache(4096)
def literal(value: float, type: str) -> str:
    """A constant of a scalar or vector type."""
    if type.startswith("<"):
        element = type[1:-1].split(" x ")[1]
        return f"splat ({element} {literal(value, element)})"
    return hexadecimal(value) if type == REAL else str(int(value))


@dataclass(frozen=True)
class Value:
    """A value in a routine. Operators write instructions; a pointer moves in units of 8 bytes."""

    routine: "Routine"
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def lanes(self) -> int:
        return int(self.type[1:].split()[0]) if self.type.startswith("<") else 1

    def like(self, other: "Operand") -> "Value":
        return other if isinstance(other, Value) else self.routine.constant(other, self.type)

    def _binary(self, integer: str, real: str, other: "Operand") -> "Value":
        operation = f"{real} contract" if REAL in self.type else integer
        return self.routine.value(self.type, f"{operation} {self}, {self.like(other).name}")

    def _compare(self, integer: str, real: str, other: "Operand") -> "Value":
        operation = f"fcmp {real}" if REAL in self.type else f"icmp {integer}"
        truth = f"<{self.lanes} x {TRUTH}>" if self.type.startswith("<") else TRUTH
        return self.routine.value(truth, f"{operation} {self}, {self.like(other).name}")

    def __add__(self, other: "Operand") -> "Value":
        if self.type == POINTER:
            return self.offset(other, REAL)
        return self._binary("add", "fadd", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self._binary("sub", "fsub", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self._binary("mul", "fmul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self._binary("udiv", "fdiv", other)

    def __mod__(self, other: "Operand") -> "Value":
        return self._binary("urem", "frem", other)

    def __and__(self, other: "Operand") -> "Value":
        return self._binary("and", "", other)

    def __or__(self, other: "Operand") -> "Value":
        return self._binary("or", "", other)

    def __xor__(self, other: "Operand") -> "Value":
        return self._binary("xor", "", other)

    def __lshift__(self, other: "Operand") -> "Value":
        return self._binary("shl", "", other)

    def __rshift__(self, other: "Operand") -> "Value":
        return self._binary("lshr", "", other)

    def __invert__(self) -> "Value":
        return self._binary("xor", "", 1)

    def __abs__(self) -> "Value":
        return self.routine.intrinsic("fabs", self.type, self)

    def __lt__(self, other: "Operand") -> "Value":
        return self._compare("slt", "olt", other)

    def __le__(self, other: "Operand") -> "Value":
        return self._compare("sle", "ole", other)

    def __gt__(self, other: "Operand") -> "Value":
        return self._compare("sgt", "ogt", other)

    def __ge__(self, other: "Operand") -> "Value":
        return self._compare("sge", "oge", other)

    def equals(self, other: "Operand") -> "Value":
        return self._compare("eq", "oeq", other)

    def select(self, a: "Value", b: "Operand") -> "Value":
        return self.routine.value(a.type, f"select {self}, {a}, {a.like(b)}")

    def minimum(self, other: "Operand") -> "Value":
        return (self < other).select(self, other)

    def any(self) -> "Value":
        """Whether a truth holds in some lane."""
        return self if self.type == TRUTH else ~self.cast("bitcast", f"i{self.lanes}").equals(0)

    def bits(self) -> "Value":
        """A vector of truths as one integer, with a bit for each lane."""
        return self.cast("bitcast", f"i{self.lanes}").cast("zext", INTEGER)

    def cast(self, operation: str, type: str) -> "Value":
        return self.routine.value(type, f"{operation} {self} to {type}")

    def lane(self, index: "Value") -> "Value":
        return self.routine.value(self.type[1:-1].split(" x ")[1], f"extractelement {self}, {index}")

    def splat(self, lanes: int) -> "Value":
        if lanes == 1:
            return self
        type = f"<{lanes} x {self.type}>"
        first = self.routine.value(type, f"insertelement {type} poison, {self}, i64 0")
        return self.routine.value(
            type, f"shufflevector {first}, {type} poison, <{lanes} x i32> zeroinitializer"
        )

    def counting(self, lanes: int, stride: int = 1) -> "Value":
        """A vector of integers that starts at this one."""
        steps = ", ".join(f"i64 {(lane * stride + 2**63) % 2**64 - 2**63}" for lane in range(lanes))
        return self.splat(lanes) + Value(self.routine, f"<{lanes} x {INTEGER}>", f"<{steps}>")

    def _shuffled(self, other: "Value", lanes: range) -> "Value":
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.routine.value(f"<{len(lanes)} x {REAL}>", f"shufflevector {self}, {other}, {order}")

    def halves(self) -> tuple["Value", "Value"]:
        half = self.lanes // 2
        return self._shuffled(self, range(half)), self._shuffled(self, range(half, 2 * half))

    def joined(self, other: "Value") -> "Value":
        return self._shuffled(other, range(2 * self.lanes))

    def across(self) -> "Value":
        """The sum of a vector's lanes, by halves."""
        return (
            self.lane(self.routine.constant(0)) if self.lanes == 1 else Value.__add__(*self.halves()).across()
        )

    def offset(self, index: "Operand", type: str) -> "Value":
        index = index if isinstance(index, Value) else self.routine.constant(index)
        return self.routine.value(POINTER, f"getelementptr {type}, {self}, {index}")

    def load(self, index: "Operand" = 0, type: str = REAL) -> "Value":
        return self.routine.value(type, f"load {type}, {self + index}, align 8")

    def narrow(self, index: "Operand", width: int) -> "Value":
        """An element of an array of unsigned integers of `width` bits."""
        type = f"i{width}"
        return self.routine.value(type, f"load {type}, {self.offset(index, type)}").cast("zext", INTEGER)

    def prefetch(self) -> None:
        self.routine.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self.routine.do(f"call void @llvm.prefetch.p0({self}, i32 0, i32 3, i32 1)")

    def store(self, index: "Operand", value: "Value") -> None:
        self.routine.do(f"store {value}, {self + index}, align {1 if value.type in ('i8', 'i16') else 8}")


Operand = Value | float


@dataclass(frozen=True)
class Variable:
    """A value that can be set again."""

    pointer: Value
    type: str

    def get(self) -> Value:
        return self.pointer.routine.value(self.type, f"load {self.type}, {self.pointer}")

    def set(self, value: Operand) -> None:
        routine = self.pointer.routine
        value = value if isinstance(value, Value) else routine.constant(value, self.type)
        routine.do(f"store {value}, {self.pointer}")


class Carried:
    """`value` holds at the start of a turn, and after the loop. `initial` comes from before the loop."""

    def __init__(self, routine: "Routine", initial: Value, label: int, before: str) -> None:
        self.value = Value(routine, initial.type, f"%carried{len(routine.lines)}")
        self._label, self._head = (
            label,
            f"  {self.value.name} = phi {initial.type} [{initial.name}, %{before}]",
        )
        routine.lines.insert(routine.lines.index(f"test{label}:") + 1, self._head)

    def hand_on(self, value: Value) -> None:
        lines = self.value.routine.lines
        lines[lines.index(self._head)] += f", [{value.name}, %latch{self._label}]"


class Routine:
    """One function of a module, which is a list of these."""

    def __init__(self, module: list["Routine"], name: str, arguments: Sequence[str], result: str = "void"):
        self.name, self.result = name, result
        self.arguments = [Value(self, type, f"%a{index}") for index, type in enumerate(arguments)]
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._stack: list[str] = []
        self._block = "entry"
        self._loops: list[tuple[int, str]] = []  # the label of each open loop, and the block before it
        module.append(self)

    def do(self, text: str) -> None:
        self.lines.append(f"  {text}")

    def value(self, type: str, text: str) -> Value:
        name = f"%v{len(self.lines)}"
        self.do(f"{name} = {text}")
        return Value(self, type, name)

    def constant(self, value: float, type: str = INTEGER) -> Value:
        return Value(self, type, literal(value, type))

    def array(self, length: int, type: str = REAL) -> Value:
        """Room on the stack."""
        name = f"%s{len(self._stack)}"
        self._stack.append(f"  {name} = alloca {type}, i64 {max(length, 1)}")
        return Value(self, POINTER, name)

    def variable(self, initial: Value) -> Variable:
        variable = Variable(self.array(1, initial.type), initial.type)
        variable.set(initial)
        return variable

    def call(self, routine: "Routine", *arguments: Value) -> Value:
        text = f"call {routine.result} @{routine.name}({', '.join(map(str, arguments))})"
        if routine.result != "void":
            return self.value(routine.result, text)
        self.do(text)
        return self.constant(0)

    def intrinsic(self, name: str, result: str, *arguments: Value) -> Value:
        """Call one of LLVM's functions that are overloaded on the type of their last argument."""
        lanes = arguments[-1].type.partition(" x ")[0][1:]
        return self.external(f"llvm.{name}.{f'v{lanes}' if lanes.isdigit() else ''}f64", result, *arguments)

    def external(self, function: str, result: str, *arguments: Value) -> Value:
        self.declarations.add(f"declare {result} @{function}({', '.join(a.type for a in arguments)})")
        return self.value(result, f"call {result} @{function}({', '.join(map(str, arguments))})")

    def _start(self, block: str) -> None:
        self.lines.append(f"{block}:")
        self._block = block

    def leave(self, value: Value | None = None) -> None:
        self.do(f"ret {'void' if value is None else value}")
        self._start(f"after{len(self.lines)}")

    @contextmanager
    def when(self, condition: Value, is_rare: bool = False) -> Iterator[None]:
        """A rare branch is laid out of the way, and pays for any registers that it needs."""
        label, odds = len(self.lines), ', !prof !{!"branch_weights", i32 1, i32 100000}' * is_rare
        self.do(f"br {condition}, label %then{label}, label %end{label}{odds}")
        self._start(f"then{label}")
        yield
        self.do(f"br label %end{label}")
        self._start(f"end{label}")

    @contextmanager
    def loop(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
        """`for index in range(start, stop, step)`."""
        first, label, before = self.constant(0).like(start), len(self.lines), self._block
        self.do(f"br label %test{label}")
        self._start(f"test{label}")
        index = self.value(INTEGER, f"phi i64 [{first.name}, %{before}], [%next{label}, %latch{label}]")
        self.do(f"br {index < stop}, label %body{label}, label %end{label}")
        self._start(f"body{label}")
        self._loops.append((label, before))
        yield index
        self._loops.pop()
        self.do(f"br label %latch{label}")
        self._start(f"latch{label}")
        self.do(f"%next{label} = add {index}, {step}")
        self.do(f"br label %test{label}")
        self._start(f"end{label}")

    def stop_if(self, condition: Value) -> None:
        """Break out of the innermost loop."""
        label = len(self.lines)
        self.do(f"br {condition}, label %end{self._loops[-1][0]}, label %on{label}")
        self._start(f"on{label}")

    def carried(self, initial: Value) -> "Carried":
        """A value that each turn of the innermost loop hands to the next, in a register."""
        label, before = self._loops[-1]
        return Carried(self, initial, label, before)

    def summed(self, term: Value) -> Value:
        """The sum of `term` over the innermost loop, to be used after it. It stays in a register."""
        total = self.carried(term.like(0))
        total.hand_on(total.value + term)
        return total.value

    def text(self) -> str:
        # Without the width attribute LLVM splits 512-bit vectors on processors that prefer 256 bits.
        head = f"define {self.result} @{self.name}({', '.join(map(str, self.arguments))})"
        ending = "  ret void" if self.result == "void" else "  unreachable"
        body = "\n".join([*self._stack, *self.lines, ending])
        return f'{head} nounwind "min-legal-vector-width"="512" {{\nentry:\n{body}\n}}'


def module_text(module: Sequence[Routine]) -> str:
    """The IR of all the routines."""
    declarations = sorted(set().union(*(routine.declarations for routine in module)))
    return "\n".join([*declarations, *(routine.text() for routine in module)])
