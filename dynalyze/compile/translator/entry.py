"""The way in from Python: a built-in function that checks and unpacks its arguments, and lets go of the GIL.

Its state is a tuple: the function to call instead if the arguments are of other kinds, and then the class
that each must have, in the order of `classes_of`.
"""

import itertools

import numpy as np

from dynalyze.compile import objects as at
from dynalyze.compile.kinds import BOOL, FLOAT, INT, NONE, ArrayKind, Kind, Refused, Routine, TupleKind
from dynalyze.compile.translator import arrays
from dynalyze.compile.translator.blocks import NOTHING, Blocks, Value, describe, packed
from dynalyze.compile.translator.statements import Misfit, Module

_FAST_CALL = 0x80
_METHOD = f"""@name = private constant [8 x i8] c"routine\\00"
@method = constant {{ptr, ptr, i32, ptr}} {{ptr @name, ptr @entry, i32 {_FAST_CALL}, ptr null}}
declare ptr @Py_BuildValue(ptr, ...)
!2 = !{{i64 0, i64 {2**63 - 1}}}"""


class _Entry(Blocks):
    def field(self, kind: str, owner: str, offset: int, note: str = "") -> str:
        return self.let(f"load {kind}, ptr {self.let(f'getelementptr i8, ptr {owner}, i64 {offset}')}{note}")

    def require(self, test: str) -> None:
        """Go on only if the test holds."""
        passed = self.new_block()
        self.do(f"br i1 {self.let(test)}, label %{passed.label}, label %{self.otherwise.label}")
        self.block = passed

    def start(self, count: int) -> None:
        self.otherwise, self._classes = self.new_block(), itertools.count(at.TUPLE_ITEMS + 8, 8)
        self.require(f"icmp eq i64 %count, {count}")

    def check(self, thing: str, kind: Kind) -> list[str]:
        """Leave unless an object is of its kind. Returns it, or for a tuple all that it holds."""
        expected = self.field("ptr", "%state", next(self._classes))
        self.require(f"icmp eq ptr {self.field('ptr', thing, at.CLASS)}, {expected}")
        if isinstance(kind, TupleKind):
            self.require(f"icmp eq i64 {self.field('i64', thing, at.TUPLE_LENGTH)}, {len(kind.items)}")
            return self.check_all(thing, at.TUPLE_ITEMS, kind)
        if isinstance(kind, ArrayKind):
            self.require(f"call i1 {_array_test(self.preamble, kind)}(ptr {thing})")
        return [thing]

    def check_all(self, owner: str, offset: int, kinds: TupleKind) -> list[str]:
        found = []
        for place, kind in enumerate(kinds.items):
            found += self.check(self.field("ptr", owner, offset + 8 * place), kind)
        return found

    def unpack(self, things: list[str], kind: Kind) -> Value:
        """Takes its objects from the front of `things`."""
        if isinstance(kind, TupleKind):
            return packed([self.unpack(things, item) for item in kind.items], kind.names)
        thing = things.pop(0)
        if isinstance(kind, ArrayKind):
            parts = [self.field("ptr", thing, at.DATA)]
            for offset, note in [(at.SHAPE, ", !range !2"), (at.STRIDES, "")][
                : 1 if kind.is_contiguous else 2
            ]:
                numbers = self.field("ptr", thing, offset)
                parts += [self.field("i64", numbers, 8 * axis, note) for axis in range(kind.ndim)]
        elif kind == BOOL:
            parts = [self.let(f"icmp ne i32 {self.call('i32', 'PyObject_IsTrue', f'ptr {thing}')}, 0")]
        elif kind == INT:
            parts = [self.call("i64", "PyLong_AsLongLong", f"ptr {thing}")]
        elif kind == NONE:
            return NOTHING
        else:
            names = ["PyFloat_"] if kind == FLOAT else ["PyComplex_Real", "PyComplex_Imag"]
            parts = [self.call("double", f"{name}AsDouble", f"ptr {thing}") for name in names]
        return Value(kind, tuple(parts))

    def format(self, value: Value) -> tuple[str, list[str]]:
        """What `Py_BuildValue` needs to make an object of a value."""
        if isinstance(value.kind, TupleKind) and not value.kind.names:
            items = [self.format(item) for item in value.items()]
            return f"({''.join(text for text, _ in items)})", [part for _, parts in items for part in parts]
        if value.kind == BOOL:
            return "N", [f"ptr {self.call('ptr', 'PyBool_FromLong', self.widened(value, INT).typed())}"]
        if value.kind == NONE:
            return "z", ["ptr null"]
        if value.kind not in (INT, FLOAT):
            raise Refused(f"{describe(value.kind)} as a result for Python")
        return "L" if value.kind == INT else "d", [value.typed()]


def _array_test(preamble: dict[str, None], kind: ArrayKind) -> str:
    """The name of a function that says whether an array is of this kind."""
    code, name = _Entry(preamble), "@is." + ".".join(map(str, kind))
    code.otherwise = code.new_block()
    code.otherwise.lines.append("ret i1 false")
    code.require(f"icmp eq i32 {code.field('i32', '%array', at.NDIM)}, {kind.ndim}")
    flags = code.let(
        f"and i32 {code.field('i32', '%array', at.FLAGS)}, {at.ALIGNED | at.CONTIGUOUS | at.WRITABLE}"
    )
    expected = at.ALIGNED | at.CONTIGUOUS * kind.is_contiguous | at.WRITABLE * kind.is_writable
    code.require(f"icmp eq i32 {flags}, {expected}")
    dtype = code.field("ptr", "%array", at.DTYPE)
    code.require(f"icmp ne i8 {code.field('i8', dtype, at.BYTE_ORDER)}, {ord('>')}")
    letter, found = code.field("i8", dtype, at.LETTER), "false"
    for each in np.typecodes["AllInteger"] + "?dDgG":  # C has several names for some
        if np.dtype(each).str[1:] == kind.element:
            found = code.let(f"or i1 {found}, {code.let(f'icmp eq i8 {letter}, {ord(each)}')}")
    code.do(f"ret i1 {found}")
    preamble[code.text(f"internal i1 {name}(ptr %array) noinline")] = None
    return name


def entry_module(routine: Routine, kinds: TupleKind) -> str:
    """IR in which `method` is the `PyMethodDef` of a routine, for arguments of these kinds."""
    module = Module()
    code = _Entry(module.preamble)
    code.start(len(kinds.items))
    arguments = code.unpack(code.check_all("%arguments", 0, kinds), kinds)
    otherwise, code.otherwise = code.otherwise, code.new_block()
    code.otherwise.lines.append("ret ptr null")
    code.require(f"icmp eq ptr {code.call('ptr', 'PyErr_Occurred')}, null")  # an integer may be too large
    thread = code.call("ptr", "PyEval_SaveThread")
    try:
        result = module.call(code, routine, arguments)
        module.preamble["declare void @PyEval_RestoreThread(ptr)"] = None
        code.do(f"call void @PyEval_RestoreThread(ptr {thread})")
        text, parts = code.format(result)
    except Misfit:
        raise
    except Refused as error:
        raise Misfit(f"Cannot compile {error} ({routine.function.__qualname__}).") from None
    letters = arrays.frozen(code, np.frombuffer(text.encode() + b"\0", np.uint8)).parts[0]
    code.do(
        "ret ptr " + code.let(f"call ptr (ptr, ...) @Py_BuildValue({', '.join([f'ptr {letters}', *parts])})")
    )
    code.block = otherwise
    other = f"ptr {code.field('ptr', '%state', at.TUPLE_ITEMS)}"
    code.do(
        "ret ptr "
        + code.call("ptr", "PyObject_Vectorcall", other, "ptr %arguments", "i64 %count", "ptr null")
    )
    return "\n".join(
        [*module.preamble, _METHOD, code.text("ptr @entry(ptr %state, ptr %arguments, i64 %count)")]
    )
