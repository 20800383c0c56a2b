"""Graph nodes to LLVM IR. The text holds only numbers and generated names, never a user's."""

import struct
from collections.abc import Sequence

from dynalyze.compile.graph import Graph, Node

_BINARY = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_INTRINSICS = {"sqrt", "floor", "ceil"}


def hexadecimal(value: float) -> str:
    """A double as LLVM reads it exactly."""
    return f"0x{struct.unpack('<Q', struct.pack('<d', value))[0]:016X}"


class Emitter:
    """Writes the instructions for scalar doubles.

    A subclass for vectors replaces `real`, `truth`, `constant`, `load` and `call`.
    """

    real, truth, flags = "double", "i1", ""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def instruction(self, text: str) -> str:
        """Append an instruction and return the name of its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(f"  {name} = {text}")
        return name

    def constant(self, value: float) -> str:
        return hexadecimal(value)

    def address(self, array: str, index: int) -> str:
        return self.instruction(f"getelementptr double, ptr %{array}, i64 {index}")

    def load(self, array: str, index: int) -> str:
        return self.instruction(f"load double, ptr {self.address(array, index)}")

    def call(self, name: str, *arguments: str) -> str:
        function = f"llvm.{name}.f64" if name in _INTRINSICS else name
        self.declarations.add(f"declare double @{function}({', '.join(['double'] * len(arguments))})")
        return self.instruction(f"call double @{function}({', '.join(f'double {a}' for a in arguments)})")

    def operation(self, name: str, *a: str) -> str:
        """One of the graph's operations, on values that are already named."""
        real, zero, one = self.real, self.constant(0.0), self.constant(1.0)
        if name in _BINARY:
            return self.instruction(f"{_BINARY[name]} {self.flags} {real} {a[0]}, {a[1]}")
        if name in _COMPARISONS:
            return self.instruction(f"fcmp {_COMPARISONS[name]} {real} {a[0]}, {a[1]}")
        match name:
            case "neg":
                return self.instruction(f"fneg {real} {a[0]}")
            case "select":
                return self.instruction(f"select {self.truth} {a[0]}, {real} {a[1]}, {real} {a[2]}")
            case "scale":
                return self.operation(
                    "select", self.operation("eq", a[0], zero), zero, self.operation("mul", *a)
                )
            case "logistic":
                decay = self.call("exp", self.operation("neg", a[0]))
                return self.operation("div", one, self.operation("add", one, decay))
        return self.call(name, *a)

    def values(self, outputs: Sequence[Node]) -> list[str]:
        """Write all that the outputs need, and return their names."""
        names: dict[Node, str] = {}
        for node in self.graph.needed(outputs):
            name, *arguments = self.graph.nodes[node]
            if name == "constant":
                names[node] = self.constant(*arguments)
            elif name == "input":
                names[node] = self.load(*arguments)
            else:
                names[node] = self.operation(name, *(names[argument] for argument in arguments))
        return [names[output] for output in outputs]


# LLVM's time grows faster than the length of a function, so a large model is compiled in pieces.
_OUTPUTS_PER_PIECE = 64
_ARGUMENTS = "ptr noalias %x, ptr noalias %p, ptr noalias %d, ptr noalias %out"


def _piece(graph: Graph, outputs: Sequence[Node], indices: Sequence[int]) -> Emitter:
    emitter = Emitter(graph)
    for index, value in zip(indices, emitter.values([outputs[i] for i in indices]), strict=True):
        emitter.lines.append(f"  store double {value}, ptr {emitter.address('out', index)}")
    return emitter


def kernel_module(graph: Graph, outputs: Sequence[Node], groups: Sequence[int], states: int) -> str:
    """IR for `void kernel(count, x, p, p_stride, d, out)`, which evaluates the outputs at `count` points.

    From one point to the next, x moves on by `states`, p by `p_stride` and out by the number of outputs.
    Outputs with the same number in `groups` share most of their work, and stay in one piece.
    """
    pieces: list[list[int]] = [[]]
    for index in sorted(range(len(outputs)), key=groups.__getitem__):
        if len(pieces[-1]) >= _OUTPUTS_PER_PIECE and groups[index] != groups[pieces[-1][-1]]:
            pieces.append([])
        pieces[-1].append(index)
    emitters = [_piece(graph, outputs, indices) for indices in pieces]
    if sum(len(emitter.lines) for emitter in emitters) > 3 * len(graph.nodes) + 2 * len(outputs):
        emitters = [_piece(graph, outputs, range(len(outputs)))]  # the pieces would repeat shared work
    functions = [
        f"define internal void @piece{number}({_ARGUMENTS}) nounwind {{\n"
        + "\n".join(e.lines)
        + "\n  ret void\n}"
        for number, e in enumerate(emitters)
    ]
    calls = [f"  call void @piece{n}(ptr %xi, ptr %pi, ptr %d, ptr %outi)" for n in range(len(emitters))]
    loop = f"""define void @kernel(i64 %count, ptr %x, ptr %p, i64 %stride, ptr %d, ptr %out) nounwind {{
entry:
  br label %test
test:
  %i = phi i64 [0, %entry], [%next, %body]
  %more = icmp slt i64 %i, %count
  br i1 %more, label %body, label %done
body:
  %xo = mul i64 %i, {states}
  %xi = getelementptr double, ptr %x, i64 %xo
  %po = mul i64 %i, %stride
  %pi = getelementptr double, ptr %p, i64 %po
  %outo = mul i64 %i, {len(outputs)}
  %outi = getelementptr double, ptr %out, i64 %outo
{chr(10).join(calls)}
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}}"""
    return "\n".join([*sorted(set().union(*(e.declarations for e in emitters))), *functions, loop])
