"""The functions that a routine may call, other than routines. Each takes the code and its arguments."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from dynalyze.compile.kinds import BOOL, COMPLEX, FLOAT, INT, ArrayKind, TupleKind
from dynalyze.compile.primitives import LANES, gather, invert, multiply_add, run_kernel, subtract_row
from dynalyze.compile.translator.arithmetic import binary, c_function, compare, promoted, real, truth
from dynalyze.compile.translator.arrays import read, shape, view
from dynalyze.compile.translator.blocks import NOTHING, Blocks, Value, integer, packed

_VECTOR = f"<{LANES} x double>"
# Counted from the row's end, the vectors lie in the same places whatever `first` is.
_SUBTRACT_ROW = """
declare <8 x double> @llvm.masked.load.v8f64.p0(ptr, i32, <8 x i1>, <8 x double>)
declare void @llvm.masked.store.v8f64.p0(<8 x double>, ptr, i32, <8 x i1>)
define internal void @subtract_row(ptr %table, i64 %rows, i64 %width, i64 %target, double %factor,
                                   i64 %source, i64 %first) alwaysinline nounwind {
start:
  %to.offset = mul nsw i64 %target, %width
  %to.row = getelementptr double, ptr %table, i64 %to.offset
  %from.offset = mul nsw i64 %source, %width
  %from.row = getelementptr double, ptr %table, i64 %from.offset
  %factor.0 = insertelement <8 x double> poison, double %factor, i64 0
  %factors = shufflevector <8 x double> %factor.0, <8 x double> poison, <8 x i32> zeroinitializer
  br label %test
test:
  %end = phi i64 [%width, %start], [%column, %body]
  %more = icmp sgt i64 %end, %first
  br i1 %more, label %body, label %done
body:
  %column = sub nsw i64 %end, 8
  %skip = sub nsw i64 %first, %column
  %skip.0 = insertelement <8 x i64> poison, i64 %skip, i64 0
  %skips = shufflevector <8 x i64> %skip.0, <8 x i64> poison, <8 x i32> zeroinitializer
  %mask = icmp sge <8 x i64> <i64 0, i64 1, i64 2, i64 3, i64 4, i64 5, i64 6, i64 7>, %skips
  %to = getelementptr double, ptr %to.row, i64 %column
  %from = getelementptr double, ptr %from.row, i64 %column
  %old = call <8 x double> @llvm.masked.load.v8f64.p0(ptr %to, i32 8, <8 x i1> %mask,
                                                      <8 x double> zeroinitializer)
  %other = call <8 x double> @llvm.masked.load.v8f64.p0(ptr %from, i32 8, <8 x i1> %mask,
                                                        <8 x double> zeroinitializer)
  %product = fmul contract <8 x double> %factors, %other
  %new = fsub contract <8 x double> %old, %product
  call void @llvm.masked.store.v8f64.p0(<8 x double> %new, ptr %to, i32 8, <8 x i1> %mask)
  br label %test
done:
  ret void
}"""


def _subtract_row(
    code: Blocks, table: Value, target: Value, factor: Value, source: Value, first: Value
) -> Value:
    kinds = TupleKind((ArrayKind("f8", 2), INT, FLOAT, INT, INT))
    arguments = code.widened(packed([table, target, factor, source, first]), kinds)
    code.preamble[_SUBTRACT_ROW] = None
    code.do(f"call void @subtract_row({arguments.typed()})")
    return NOTHING


def _vector(code: Blocks, value: Value) -> str:
    if isinstance(value.kind, ArrayKind):
        address = code.widened(value, ArrayKind("f8", 1, is_writable=False)).parts[0]
        return code.let(f"load {_VECTOR}, ptr {address}, align 8")
    first = code.let(f"insertelement {_VECTOR} poison, {code.widened(value, FLOAT).typed()}, i64 0")
    return code.let(f"shufflevector {_VECTOR} {first}, {_VECTOR} poison, <{LANES} x i32> zeroinitializer")


def _store(code: Blocks, out: Value, vector: str) -> Value:
    code.do(f"store {_VECTOR} {vector}, ptr {code.widened(out, ArrayKind('f8', 1)).parts[0]}, align 8")
    return NOTHING


def _multiply_add(code: Blocks, out: Value, a: Value, b: Value, c: Value) -> Value:
    product = code.let(f"fmul contract {_VECTOR} {_vector(code, a)}, {_vector(code, b)}")
    return _store(code, out, code.let(f"fadd contract {_VECTOR} {product}, {_vector(code, c)}"))


def _invert(code: Blocks, out: Value, a: Value) -> Value:
    return _store(code, out, code.let(f"fdiv {_VECTOR} {_vector(code, real(1.0))}, {_vector(code, a)}"))


def _gather(code: Blocks, out: Value, values: Value, start: Value) -> Value:
    vector, last = "poison", binary(code, "Sub", shape(values)[0], integer(1))
    for lane in range(LANES):
        place = _extreme("Lt", code, binary(code, "Add", start, integer(lane)), last)
        value = code.widened(read(code, view(code, values, [place])), FLOAT)
        vector = code.let(f"insertelement {_VECTOR} {vector}, {value.typed()}, i64 {lane}")
    return _store(code, out, vector)


def _run_kernel(
    code: Blocks, address: Value, count: Value, x: Value, p: Value, d: Value, out: Value
) -> Value:
    def data(array: Value) -> str:
        kind = ArrayKind("f8", len(shape(array)), is_writable=array is out)
        return f"ptr {code.widened(array, kind).parts[0]}"

    kernel = code.let(f"inttoptr {code.widened(address, INT).typed()} to ptr")
    points = code.widened(count, INT).typed()
    code.do(f"call void {kernel}({points}, {data(x)}, {data(p)}, i64 0, {data(d)}, {data(out)})")
    return NOTHING


def _length(code: Blocks, value: Value) -> Value:
    return integer(len(value.items())) if isinstance(value.kind, TupleKind) else shape(value)[0]


def _absolute(code: Blocks, value: Value) -> Value:
    (value,) = promoted(code, value)
    if value.kind == INT:
        return integer(code.call("i64", "llvm.abs.i64", value.typed(), "i1 false"))
    return c_function(code, "hypot" if value.kind == COMPLEX else "llvm.fabs.f64", *map(real, value.parts))


def _extreme(order: str, code: Blocks, a: Value, b: Value, *others: Value) -> Value:
    """As in Python, a NaN wins only if it comes first."""
    return reduce(lambda best, x: code.select(compare(code, order, x, best).only, x, best), (b, *others), a)


def _whole(code: Blocks, value: Value) -> Value:
    if value.kind != FLOAT:
        return code.widened(value, INT)
    return integer(code.let(f"freeze i64 {code.let(f'fptosi {value.typed()} to i64')}"))


def _rounded(name: str, code: Blocks, value: Value) -> Value:
    return _whole(code, c_function(code, f"llvm.{name}.f64", value) if value.kind == FLOAT else value)


def _size_is(order: str, code: Blocks, value: Value) -> Value:
    return compare(code, order, c_function(code, "llvm.fabs.f64", value), real(math.inf))


def _unary(name: str, code: Blocks, x: Value) -> Value:
    return c_function(code, name, x)


def _binary(name: str, code: Blocks, x: Value, y: Value) -> Value:
    return c_function(code, name, x, y)


def _complex(code: Blocks, x: Value, y: Value) -> Value:
    return Value(COMPLEX, (code.widened(x, FLOAT).only, code.widened(y, FLOAT).only))


def _is_nan(code: Blocks, value: Value) -> Value:
    return compare(code, "NotEq", value, value)


_IN_LLVM = ("sqrt", "fabs", "exp", "log", "log2", "log10", "sin", "cos")
_IN_C = ("tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "expm1", "log1p")
FUNCTIONS: dict[Any, Callable[..., Value]] = {
    len: _length,
    abs: _absolute,
    min: partial(_extreme, "Lt"),
    max: partial(_extreme, "Gt"),
    bool: lambda code, value: Value(BOOL, (truth(code, value),)),
    int: _whole,
    float: lambda code, value: code.widened(value, FLOAT),
    complex: _complex,
    round: partial(_rounded, "rint"),
    math.floor: partial(_rounded, "floor"),
    math.ceil: partial(_rounded, "ceil"),
    math.isfinite: partial(_size_is, "Lt"),
    math.isinf: partial(_size_is, "Eq"),
    math.isnan: _is_nan,
    math.copysign: partial(_binary, "llvm.copysign.f64"),
    math.hypot: partial(_binary, "hypot"),
    math.atan2: partial(_binary, "atan2"),
    **{getattr(math, name): partial(_unary, f"llvm.{name}.f64") for name in _IN_LLVM},
    **{getattr(math, name): partial(_unary, name) for name in _IN_C},
    multiply_add: _multiply_add,
    invert: _invert,
    gather: _gather,
    run_kernel: _run_kernel,
    subtract_row: _subtract_row,
}
