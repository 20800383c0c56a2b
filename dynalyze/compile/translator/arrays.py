"""Elements and views of arrays. No index is checked, and only a literal one can count from the end."""

import hashlib
from collections.abc import Sequence

import numpy as np

from dynalyze.compile.kinds import BOOL, COMPLEX, FLOAT, INT, ArrayKind, Refused
from dynalyze.compile.translator.arithmetic import binary, compare
from dynalyze.compile.translator.blocks import Blocks, Value, describe, integer

Slice = tuple[Value | None, Value | None]
_KINDS = {"b": BOOL, "i": INT, "u": INT, "f": FLOAT, "c": COMPLEX}


def array_kind(value: Value) -> ArrayKind:
    if not isinstance(value.kind, ArrayKind):
        raise Refused(f"{describe(value.kind)} where an array is needed")
    return value.kind


def shape(array: Value) -> list[Value]:
    return [integer(part) for part in array.parts[1 : 1 + array_kind(array).ndim]]


def frozen(code: Blocks, array: np.ndarray) -> Value:
    """A copy of an array, as a constant of the module."""
    data = array.tobytes()
    name = f"@array{hashlib.sha256(data).hexdigest()[:32]}"
    text = "".join(f"\\{byte:02x}" for byte in data)
    code.preamble[f'{name} = private constant [{len(data)} x i8] c"{text}", align 16'] = None
    return Value(
        ArrayKind(array.dtype.str[1:], array.ndim, is_writable=False), (name, *map(str, array.shape))
    )


def _position(code: Blocks, index: Value, length: Value) -> Value:
    if index.kind != INT:
        raise Refused(f"{describe(index.kind)} as an index")
    return binary(code, "Add", index, length) if (index.literal or 0) < 0 else index


def _bound(code: Blocks, bound: Value, least: Value, length: Value) -> Value:
    bound = code.widened(bound, INT)
    is_from_end = compare(code, "Lt", bound, integer(0)).only
    bound = code.select(is_from_end, binary(code, "Add", bound, length), bound)
    bound = code.select(compare(code, "Lt", bound, least).only, least, bound)
    return code.select(compare(code, "Gt", bound, length).only, length, bound)


def view(code: Blocks, array: Value, indices: Sequence[Value | Slice]) -> Value:
    """array[indices]. One element is a view with no axes."""
    kind, whole = array_kind(array), (None, None)
    if len(indices) > kind.ndim:
        raise Refused(f"{len(indices)} indices of {describe(kind)}")
    lengths: dict[int, str] = {}
    starts, is_contiguous = [], kind.is_contiguous
    for axis, length in enumerate(shape(array)):
        index = indices[axis] if axis < len(indices) else whole
        is_contiguous &= not lengths or index == whole
        if isinstance(index, Value):
            starts.append(_position(code, index, length))
            continue
        start = _bound(code, index[0], integer(0), length) if index[0] else integer(0)
        stop = _bound(code, index[1], start, length) if index[1] else length
        starts.append(start)
        lengths[axis] = (binary(code, "Sub", stop, start) if index[0] else stop).only
    if kind.is_contiguous:
        offset, unit = starts[0], "double" if kind.element == "f8" else f"[{kind.element[1:]} x i8]"
        for start, length in zip(starts[1:], shape(array)[1:], strict=True):
            offset = binary(code, "Add", binary(code, "Mult", offset, length), start)
    else:
        offset, unit = integer(0), "i8"
        for start, stride in zip(starts, code.strides(array), strict=True):
            offset = binary(code, "Add", offset, binary(code, "Mult", start, integer(stride)))
    # An empty view may begin outside its array.
    data = code.let(
        f"getelementptr {'inbounds' * (not lengths)} {unit}, ptr {array.parts[0]}, {offset.typed()}"
    )
    strides = [] if is_contiguous else [s for axis, s in enumerate(code.strides(array)) if axis in lengths]
    kind = kind._replace(ndim=len(lengths), is_contiguous=is_contiguous)
    return Value(kind, (data, *lengths.values(), *strides))


def reshaped(code: Blocks, array: Value, lengths: Sequence[Value]) -> Value:
    """A view of a contiguous array. Every length is given, and their product is not checked."""
    if not (array_kind(array).is_contiguous and lengths) or any((n.literal or 0) < 0 for n in lengths):
        raise Refused("a reshape of a strided array, or with a length left out")
    parts = (code.widened(length, INT).only for length in lengths)
    return Value(array_kind(array)._replace(ndim=len(lengths)), (array.parts[0], *parts))


def _cells(code: Blocks, element: Value) -> tuple[str, str, list[str]]:
    """The kind of number, the type in memory of each of its parts, and their addresses."""
    name, address = array_kind(element).element, element.parts[0]
    kind = _KINDS[name[0]]
    if kind == COMPLEX:
        return kind, "double", [address, code.let(f"getelementptr double, ptr {address}, i64 1")]
    return kind, "double" if kind == FLOAT else f"i{8 * int(name[1:])}", [address]


def read(code: Blocks, place: Value) -> Value:
    """The number in a view with no axes. Any other view stands for itself."""
    if array_kind(place).ndim:
        return place
    kind, stored, addresses = _cells(code, place)
    parts = [code.let(f"load {stored}, ptr {address}") for address in addresses]
    if kind == BOOL:
        parts = [code.let(f"icmp ne i8 {parts[0]}, 0")]
    elif kind == INT and stored != "i64":
        cast = "sext" if array_kind(place).element[0] == "i" else "zext"
        parts = [code.let(f"{cast} {stored} {parts[0]} to i64")]
    return Value(kind, tuple(parts))


def write(code: Blocks, place: Value, value: Value) -> None:
    """Store a number in a view with no axes."""
    if array_kind(place).ndim:
        raise Refused("an assignment to many elements at once")
    if not array_kind(place).is_writable:
        raise Refused("an assignment to a read-only array")
    kind, stored, addresses = _cells(code, place)
    value = code.widened(value, kind)
    parts = value.parts
    if stored not in ("double", "i64"):
        parts = (code.let(f"{'zext' if kind == BOOL else 'trunc'} {value.typed()} to {stored}"),)
    for part, address in zip(parts, addresses, strict=True):
        code.do(f"store {stored} {part}, ptr {address}")
