"""The same routines through Numba's public interface: the translator's twin, and its stand-in."""

import functools
import types
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from dynalyze.compile import primitives
from dynalyze.compile.kinds import Routine, routine_of

_compile = numba.njit(error_model="numpy", fastmath={"contract", "reassoc"}, nogil=True)


@intrinsic
def _run_kernel(_: Any, address: Any, count: Any, x: Any, p: Any, d: Any, out: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, p, d, out = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[2:], arguments[2:], strict=True)
        )
        values = [arguments[1], x, p, ir.IntType(64)(0), d, out]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, x, p, d, out), generate


_ON_VECTORS = primitives.multiply_add, primitives.invert, primitives.gather, primitives.subtract_row
_PRIMITIVES: dict[Any, Any] = {primitives.run_kernel: _run_kernel} | {
    each: _compile(each) for each in _ON_VECTORS
}


def _replaced(thing: Any) -> Any:
    if not isinstance(thing, types.FunctionType):
        return thing
    routine = routine_of(thing)
    return twin(routine) if routine else _PRIMITIVES.get(thing, thing)


@functools.cache
def twin(routine: Routine) -> Callable[..., Any]:
    """A routine as Numba compiles it, anew in each process."""
    function, code = routine.function, routine.function.__code__
    scope = {name: _replaced(thing) for name, thing in routine.outer_names().items()}
    for path, thing in routine.members().items():
        if (replaced := _replaced(thing)) is not thing:
            owner, name = path.split(".")
            members, scope[owner] = vars(scope[owner]), types.ModuleType(owner)
            vars(scope[owner]).update(members | {name: replaced})
    cells = tuple(types.CellType(scope[name]) for name in code.co_freevars)
    return _compile(types.FunctionType(code, scope | {"__name__": function.__module__}, closure=cells))
