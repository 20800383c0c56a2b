"""Python's statements, as far as routines need them, and the module that holds a routine with its callees.

A variable is its latest value, so no memory is used, and its kind can differ from place to place.
"""

import ast
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dynalyze.compile.kinds import INT, Kind, Known, Refused, Routine, TupleKind
from dynalyze.compile.translator import arrays
from dynalyze.compile.translator.arithmetic import binary, compare
from dynalyze.compile.translator.blocks import (
    NOTHING,
    Block,
    Blocks,
    Path,
    Value,
    common,
    integer,
    types_of,
)
from dynalyze.compile.translator.expressions import Caller, Expressions


class Misfit(Refused):
    """A refusal that says where it arose."""


@dataclass
class _Exits:
    breaks: list[Path] = field(default_factory=list)
    continues: list[Path] = field(default_factory=list)


class _Body(Expressions):
    """A method for a statement returns the paths that go on after it."""

    def __init__(self, code: Blocks, routine: Routine, call: Caller) -> None:
        super().__init__(code, routine, call)
        self._function, self._hint = routine.function, "" if routine.has_long_loops else ", !llvm.loop !0"
        self._loops: list[_Exits] = []
        self.returns: list[tuple[Block, Value]] = []

    def _here(self) -> list[Path]:
        return [(self.code.block, self.names)]

    def run(self, statements: Sequence[ast.stmt], paths: list[Path]) -> list[Path]:
        for statement in statements:
            if not paths:
                break
            self.names = self.code.join(paths)
            try:
                paths = self._statement(statement)
            except Misfit:
                raise
            except Refused as error:
                where = f"{self._function.__module__}.{self._function.__name__}, line {statement.lineno}"
                raise Misfit(f"Cannot compile {error} ({where}).") from None
        return paths

    def _statement(self, node: ast.stmt) -> list[Path]:
        match node:
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, self.value(value))
            case ast.AugAssign(ast.Subscript(array, index), operator, value):
                place = self.place(self.value(array), index)
                old = arrays.read(self.code, place)
                arrays.write(
                    self.code, place, binary(self.code, type(operator).__name__, old, self.value(value))
                )
            case ast.AugAssign(target, operator, value):
                self._assign(target, self.value(ast.BinOp(target, operator, value)))
            case ast.If(test, body, orelse):
                yes, no = self._fork(self.condition(test))
                return self.run(body, yes) + self.run(orelse, no)
            case ast.While(test):
                return self._loop(node, lambda: self.condition(test))
            case ast.For():
                return self._count(node)
            case ast.Break():
                self._loops[-1].breaks += self._here()
                return []
            case ast.Continue():
                self._loops[-1].continues += self._here()
                return []
            case ast.Return(value):
                result = self.value(value) if value else NOTHING
                self.returns.append((self.code.block, result))
                return []
            case _:
                raise Refused(f"`{ast.unparse(node).splitlines()[0]}`")
        return self._here()

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self.names[name] = value
            case ast.Subscript(array, index):
                arrays.write(self.code, self.place(self.value(array), index), value)
            case ast.Tuple(targets) if len(targets) == len(items := value.items()):
                for pair in zip(targets, items, strict=True):
                    self._assign(*pair)
            case _:
                raise Refused(f"this assignment to `{ast.unparse(target)}`")

    def _fork(self, condition: str) -> list[list[Path]]:
        return [[(block, self.names)] if block else [] for block in self.code.fork(condition)]

    def _count(self, node: ast.For) -> list[Path]:
        code, call = self.code, node.iter
        if not (isinstance(call, ast.Call) and self.value(call.func).kind == Known(range)):
            raise Refused("a loop over anything but a range")
        limits = [code.widened(value, INT) for value in self.values(call.args)]
        if call.keywords or not 1 <= len(limits) <= 3:
            raise Refused(f"`{ast.unparse(call)}`")
        start, stop, step = [*[integer(0)] * (len(limits) == 1), *limits, integer(1)][:3]
        if not step.literal:
            raise Refused("a range whose step is computed, or zero")
        counter, order = f"{node.lineno}:{node.col_offset}", "Lt" if step.literal > 0 else "Gt"
        self.names[counter] = start
        return self._loop(node, lambda: compare(code, order, self.names[counter], stop).only, counter, step)

    def _loop(
        self, node: ast.While | ast.For, test: Callable[[], str], counter: str = "", step: Value = NOTHING
    ) -> list[Path]:
        """The body is translated again until the kinds at its end fit those at its start."""
        code, before, entry = self.code, self.names, self._here()
        stored = [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
        fixed = {name: value for name, value in before.items() if name not in stored}
        kinds = {name: before[name].kind for name in (*stored, counter) if name in before}
        blocks, returns = len(code.all), len(self.returns)
        while True:
            head = code.block = code.new_block()
            carried = {name: code.fresh(kind) for name, kind in kinds.items()}
            self.names = fixed | carried
            inside, outside = self._fork(test())
            if isinstance(node, ast.For):
                self.names = code.join(inside)
                self._assign(node.target, carried[counter])
                inside = self._here()
            self._loops.append(exits := _Exits())
            again = self.run(node.body, inside) + exits.continues
            self._loops.pop()
            if not again:
                break
            self.names = code.join(again)
            if counter:
                self.names[counter] = binary(code, "Add", carried[counter], step)
            again = self._here()
            found = {name: common(kinds[name], self.names[name].kind) for name in kinds if name in self.names}
            if found == kinds:
                break
            kinds = {name: kind for name, kind in found.items() if kind}
            del code.all[blocks:], self.returns[returns:]
        code.lead(entry + again, head, carried)
        for block, _ in again:
            block.lines[-1] += self._hint
        return self.run(node.orelse, outside) + exits.breaks


@functools.cache
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """By the line on which each begins."""
    found = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef))
    return {min([node.lineno, *(each.lineno for each in node.decorator_list)]): node for node in found}


class Module:
    """The routines that one entry needs, each for the kinds of its arguments."""

    def __init__(self) -> None:
        # Vectorising only slows a short loop.
        self.preamble = {'!0 = distinct !{!0, !1}\n!1 = !{!"llvm.loop.isvectorized", i32 1}': None}
        self._defined: dict[tuple[Routine, Kind], tuple[str, Kind]] = {}
        self._open: list[Routine] = []

    def call(self, code: Blocks, routine: Routine, arguments: Value) -> Value:
        """Call a routine with a tuple of arguments."""
        if routine in self._open:
            raise Refused("a routine that calls itself")
        if (key := (routine, arguments.kind)) not in self._defined:
            self._open.append(routine)
            self._defined[key] = self._define(*key)
            self._open.pop()
        name, kind = self._defined[key]
        result = code.let(f"call {_structure(kind)} {name}({arguments.typed()})")
        places = range(len(types_of(kind)))
        return Value(kind, tuple(code.let(f"extractvalue {_structure(kind)} {result}, {i}") for i in places))

    def _define(self, routine: Routine, kinds: Kind) -> tuple[str, Kind]:
        function, code = routine.function, Blocks(self.preamble)
        definition = _definitions(routine.source).get(function.__code__.co_firstlineno)
        if not definition or definition.name != function.__code__.co_name:
            raise Misfit(f"Cannot find the definition of {function.__qualname__} in its file.")
        names, arguments = [each.arg for each in definition.args.args], code.fresh(kinds)
        if not isinstance(kinds, TupleKind) or len(names) != len(kinds.items):
            raise Misfit(f"{function.__qualname__} takes {len(names)} arguments, all by position.")
        body = _Body(code, routine, self.call)
        ends = body.run(definition.body, [(code.block, dict(zip(names, arguments.items(), strict=True)))])
        result = code.join_values(body.returns + [(block, NOTHING) for block, _ in ends])
        structure, whole = _structure(result.kind), "zeroinitializer"
        for place, (each, part) in enumerate(zip(types_of(result.kind), result.parts, strict=True)):
            whole = code.let(f"insertvalue {structure} {whole}, {each} {part}, {place}")
        code.do(f"ret {structure} {whole}")
        name = f"@routine{len(self._defined)}"
        # Beside nested loops a call costs nothing, and LLVM would optimise them again in every caller.
        attribute = " noinline" * any(_loops(loop)[1:] for loop in _loops(definition))
        self.preamble[code.text(f"internal {structure} {name}({arguments.typed()}){attribute}")] = None
        return name, result.kind


def _loops(node: ast.AST) -> list[ast.AST]:
    return [each for each in ast.walk(node) if isinstance(each, ast.For | ast.While)]


def _structure(kind: Kind) -> str:
    return "{" + ", ".join(types_of(kind)) + "}"
