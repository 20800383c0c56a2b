"""Small dense linear algebra for compiled routines. At these sizes a LAPACK call costs more than its work."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from dynalyze.compile.compiled import inner
from dynalyze.linalg.basics import Array

_LANES = 8


@intrinsic
def _subtract(_: Any, table: Any, target: Any, factor: Any, source: Any, first: Any) -> Any:
    """table[target, first:] -= factor·table[source, first:], in masked vectors, for a C-ordered table.

    LLVM's own vectoriser leaves rows as short as these to its scalar remainder loop.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, target, factor, source, first = arguments
        array = context.make_array(signature.args[0])(context, builder, table)
        width, integer, alignment = builder.extract_value(array.shape, 1), first.type, ir.IntType(32)(8)
        reals = ir.VectorType(ir.DoubleType(), _LANES)

        def call(name: str, result: Any, *values: Any) -> Any:
            kind = ir.FunctionType(result, [value.type for value in values])
            function = cgutils.get_or_insert_function(
                builder.module, kind, f"llvm.masked.{name}.v{_LANES}f64.p0"
            )
            return builder.call(function, values)

        def spread(value: Any) -> Any:
            vector = ir.VectorType(value.type, _LANES)(None)
            zeros = ir.VectorType(ir.IntType(32), _LANES)(None)
            return builder.shuffle_vector(builder.insert_element(vector, value, integer(0)), vector, zeros)

        # Counted from the row's end, the vectors lie in the same places whatever `first` is.
        with cgutils.for_range_slice(builder, integer(0), builder.sub(width, first), integer(_LANES)) as (
            done,
            _,
        ):
            column = builder.sub(builder.sub(width, done), integer(_LANES))
            lanes = ir.VectorType(integer, _LANES)(list(range(_LANES)))
            mask = builder.icmp_signed(">=", lanes, spread(builder.sub(first, column)))
            places = [
                builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
                for row in (target, source)
            ]
            old, other = (call("load", reals, place, alignment, mask, reals(None)) for place in places)
            product = builder.fmul(spread(factor), other, flags=["contract"])
            call(
                "store",
                ir.VoidType(),
                builder.fsub(old, product, flags=["contract"]),
                places[0],
                alignment,
                mask,
            )
        return context.get_dummy_value()

    whole = numba.int64
    return (numba.void(table, whole, numba.float64, whole, whole), generate) if table.layout == "C" else None


subtract_row: Any = _subtract


@inner
def factor(table: Array, pivots: Array) -> bool:
    """LU with row pivoting, in place, of the square that begins a C-ordered table. False if it is singular.

    The rows' order goes into `pivots`, unless that is empty. Zeros are skipped, so a banded matrix costs n².
    """
    size, width = table.shape
    for k in range(size):
        pivot, largest = k, abs(table[k, k])
        for i in range(k + 1, size):
            if abs(table[i, k]) > largest:
                pivot, largest = i, abs(table[i, k])
        if not largest > 0:
            return False
        inverse = 1 / table[pivot, k]
        for j in range(k, width):
            entry = table[pivot, j] * inverse
            table[pivot, j] = table[k, j]
            table[k, j] = entry
        table[k, k] = inverse
        if len(pivots):
            pivots[k] = pivot
        for i in range(k + 1, size):
            if table[i, k] != 0:
                subtract_row(table, i, table[i, k], k, k + 1)
    return True


@inner
def substitute(lu: Array, pivots: Array, x: Array) -> None:
    """Solve in place for one right-hand side, with what `factor` has left."""
    size = len(x)
    for k in range(size):
        entry = x[int(pivots[k])] * lu[k, k]
        x[int(pivots[k])] = x[k]
        x[k] = entry
        for i in range(k + 1, size):
            x[i] -= lu[i, k] * entry
    for i in range(size - 2, -1, -1):
        for j in range(i + 1, size):
            x[i] -= lu[i, j] * x[j]


@inner
def eliminate(table: Array) -> bool:
    """Solve in place: [A | B] becomes [* | A⁻¹B]. False if A is singular."""
    size = len(table)
    if not factor(table, table[0][:0]):
        return False
    for k in range(size - 1, 0, -1):
        for i in range(k):
            if table[i, k] != 0:
                subtract_row(table, i, table[i, k], k, size)
    return True
