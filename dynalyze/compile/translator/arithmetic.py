"""Operators on numbers, by Python's rules, but for these: integers have 64 bits, and nothing raises.

A division by zero gives what NumPy gives. Sums and products of floats may be fused and regrouped.
"""

import operator

from dynalyze.compile.emission import hexadecimal
from dynalyze.compile.kinds import BOOL, COMPLEX, FLOAT, INT, NUMBERS, Refused
from dynalyze.compile.translator.blocks import ZERO, Blocks, Value, describe, integer

_RING = {"Add": "add", "Sub": "sub", "Mult": "mul"}
_BITWISE = {"BitAnd": "and", "BitOr": "or", "BitXor": "xor"}
_ORDERS = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}


def real(part: float | str) -> Value:
    return Value(FLOAT, (part if isinstance(part, str) else hexadecimal(part),))


def promoted(code: Blocks, *values: Value, least: str = INT) -> list[Value]:
    """Numbers, all as the widest of their kinds."""
    for value in values:
        if value.kind not in NUMBERS:
            raise Refused(f"{describe(value.kind)} where a number is needed")
    kind = NUMBERS[max(NUMBERS.index(each) for each in (least, *(value.kind for value in values)))]
    return [code.widened(value, kind) for value in values]


def c_function(code: Blocks, name: str, *values: Value) -> Value:
    """A function of doubles, from LLVM or the C library."""
    return real(code.call("double", name, *(code.widened(value, FLOAT).typed() for value in values)))


def truth(code: Blocks, value: Value) -> str:
    return value.only if value.kind == BOOL else compare(code, "NotEq", value, integer(0)).only


def compare(code: Blocks, name: str, a: Value, b: Value) -> Value:
    """`name` is that of the operator's class in `ast`, here and below."""
    a, b = promoted(code, a, b)
    if a.kind == COMPLEX and name in ("Eq", "NotEq"):
        x, y = (compare(code, name, real(p), real(q)) for p, q in zip(a.parts, b.parts, strict=True))
        return binary(code, "BitAnd" if name == "Eq" else "BitOr", x, y)
    if a.kind == COMPLEX or name not in (*_ORDERS, "Eq", "NotEq"):
        raise Refused(f"the comparison {name} of {a.kind}")
    if a.kind == INT:
        test = "icmp " + {"Eq": "eq", "NotEq": "ne"}.get(name, f"s{_ORDERS.get(name)}")
    else:
        test = "fcmp " + {"Eq": "oeq", "NotEq": "une"}.get(name, f"o{_ORDERS.get(name)}")
    return Value(BOOL, (code.let(f"{test} {a.typed()}, {b.only}"),))


def negative(code: Blocks, value: Value) -> Value:
    (value,) = promoted(code, value)
    if value.kind == INT:
        return binary(code, "Sub", integer(0), value)
    return Value(value.kind, tuple(code.let(f"fneg double {part}") for part in value.parts))


def binary(code: Blocks, name: str, a: Value, b: Value) -> Value:
    if name == "Pow":
        return _power(code, a, b)
    a, b = promoted(code, a, b, least=BOOL if name in _BITWISE else FLOAT if name == "Div" else INT)
    if name in _BITWISE and a.kind in (BOOL, INT):
        return Value(a.kind, (code.let(f"{_BITWISE[name]} {a.typed()}, {b.only}"),))
    if a.kind == INT and name in _RING:
        if a.literal is not None and b.literal is not None:
            return integer(getattr(operator, _RING[name])(a.literal, b.literal))
        return integer(code.let(f"{_RING[name]} nsw {a.typed()}, {b.only}"))
    if a.kind == INT and name in ("FloorDiv", "Mod"):
        return _divided(code, a, b)[name == "Mod"]
    if a.kind == FLOAT and name in (*_RING, "Div"):
        return real(code.let(f"f{_RING.get(name, 'div')} contract reassoc {a.typed()}, {b.only}"))
    if a.kind == FLOAT and name == "Mod":
        rest = c_function(code, "fmod", a, b)
        return code.select(_is_across_zero(code, rest, b), binary(code, "Add", rest, b), rest)
    if a.kind == COMPLEX and name in (*_RING, "Div"):
        return _complex(code, name, *map(real, a.parts + b.parts))
    raise Refused(f"the operator {name} on {a.kind}")


def _is_across_zero(code: Blocks, rest: Value, divisor: Value) -> str:
    """Whether C's remainder differs from Python's, which has the divisor's sign."""
    signs = (compare(code, "Lt", value, integer(0)) for value in (rest, divisor))
    return code.let(f"and i1 {binary(code, 'BitXor', *signs).only}, {truth(code, rest)}")


def _divided(code: Blocks, a: Value, b: Value) -> tuple[Value, Value]:
    is_defined = truth(code, b)  # if not, 0 / 1 stands in, since the processor would stop the process
    a, b = code.select(is_defined, a, integer(0)), code.select(is_defined, b, integer(1))
    quotient, rest = (integer(code.let(f"{name} {a.typed()}, {b.only}")) for name in ("sdiv", "srem"))
    is_over = Value(BOOL, (_is_across_zero(code, rest, b),))
    rest = code.select(is_over.only, binary(code, "Add", rest, b), rest)
    return binary(code, "Sub", quotient, is_over), rest


def _power(code: Blocks, base: Value, exponent: Value) -> Value:
    (base,), count = promoted(code, base), exponent.literal
    if count is None or (count < 0 and base.kind == INT):
        if count is None and base.kind == promoted(code, exponent)[0].kind == INT:
            raise Refused("an integer to a computed power, whose kind depends on its sign")
        return c_function(code, "llvm.pow.f64", base, exponent)
    if count < 0:
        return binary(code, "Div", real(1.0), _power(code, base, integer(-count)))
    if count < 2:
        return base if count else code.widened(integer(1), base.kind)
    half = _power(code, base, integer(count // 2))
    square = binary(code, "Mult", half, half)
    return binary(code, "Mult", square, base) if count % 2 else square


def _complex(code: Blocks, name: str, a: Value, b: Value, c: Value, d: Value) -> Value:
    """a + ib with c + id."""

    def products(sign: str, p: Value, q: Value, r: Value, s: Value) -> Value:
        return binary(code, sign, binary(code, "Mult", p, q), binary(code, "Mult", r, s))

    if name in ("Add", "Sub"):
        parts = [binary(code, name, a, c), binary(code, name, b, d)]
    elif d.only == ZERO:
        parts = [binary(code, name, a, c), binary(code, name, b, c)]
    elif name == "Mult":
        parts = [products("Sub", a, c, b, d), products("Add", a, d, b, c)]
    else:  # the divisor is scaled first, or its square could overflow
        size = c_function(code, "hypot", c, d)
        c, d = binary(code, "Div", c, size), binary(code, "Div", d, size)
        parts = [
            binary(code, "Div", top, size)
            for top in (products("Add", a, c, b, d), products("Sub", b, c, a, d))
        ]
    return Value(COMPLEX, tuple(part.only for part in parts))
