"""Compiled routines against the same text run by Python."""

import importlib.util
import itertools
import math
import random
from typing import NamedTuple

import numpy as np
import pytest

from dynalyze.compile import primitives
from dynalyze.compile.compiled import LANES, compiled, gather, inner, invert, multiply_add, vectorised

TABLE = np.arange(6.0).reshape(2, 3).T
REALS = [-2.5, -1.0, 0.0, 0.5, 1.5, 3.0, math.inf, math.nan]


class Pair(NamedTuple):
    low: float
    high: float


LIMITS = Pair(-1, 2.5)


def agree(routine, *arguments):
    """In the result, and in what is written to the arrays."""
    copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
    expected = routine.__wrapped__(*copies)
    assert routine(*arguments) == pytest.approx(expected, rel=1e-14, abs=0, nan_ok=True), arguments
    for ours, theirs in zip(arguments, copies, strict=True):
        if isinstance(ours, np.ndarray):
            np.testing.assert_allclose(ours, theirs, rtol=1e-14)


@compiled
def _integers(a, b):
    return (
        a // b,
        a % b,
        a / b,
        a**3,
        a & b,
        a | b,
        a ^ b,
        abs(a),
        -a,
        min(a, b, 1),
        (a > b) + (a != 0),
        b**-2,
    )


@compiled
def _logic(a, b):
    return a < b, a <= b, a == b, a != b, not a, a and b, a or b, -1 < a <= b, min(a, b), max(a, b), bool(b)


@compiled
def _classify(a):
    return math.isfinite(a), math.isinf(a), math.isnan(a), math.copysign(2, a), abs(a)


@compiled
def _reals(a, b):
    return a % b, int(a), round(a), math.floor(a), math.ceil(a), abs(b) ** a, b**-3, a**0, math.atan2(a, b)


@compiled
def _elementary(x):
    circular = math.sin(x), math.cos(x), math.tan(x), math.asin(x), math.acos(x), math.atan(x)
    growing = math.exp(x), math.expm1(x), math.sinh(x), math.cosh(x), math.tanh(x), math.hypot(x, 2)
    return *circular, *growing, math.log(x), math.log2(x), math.log10(x), math.log1p(x), math.sqrt(x), x**0.5


@compiled
def _complex(z, w, out):
    out[0], out[1], out[2], out[3] = z * w - 1j, z / w, -(z.conjugate() ** 3) / 2, 2 - complex(w.imag, z.real)
    out[4] += out[0] * 0.5
    return abs(w), z == w, z != z + 1j


def test_integers():
    for a, b in itertools.product(range(-7, 8), [-3, -1, 1, 2, 7]):
        agree(_integers, a, b)


def test_comparisons_with_infinities_and_nan():
    for a, b in itertools.product(REALS, REALS):
        agree(_logic, a, b)
        agree(_classify, a)


def test_real_functions():
    for a, b in itertools.product(REALS[:6], [-2.0, 0.75]):
        agree(_reals, a, b)
    agree(_elementary, 0.3)


def test_complex_numbers():
    for w in (2 - 1j, 3e200 + 1e200j, 1e-200j):
        agree(_complex, 0.5 + 3j, w, np.ones(5, complex))


def test_a_division_by_zero_gives_what_numpy_gives():
    assert _integers(3, 0)[:3] == (0, 0, math.inf)


@compiled
def _slices(table, start, stop, out):
    row, column, corner = table[1, start:stop], table[start:stop, -1], table[:stop][1:, start:]
    out[0], out[1], out[2] = len(row), len(column), corner.size
    for i in range(len(row)):
        out[3] += row[i] * (i + 1)
    for i in range(len(column) - 1, -1, -2):
        out[4] += column[i] * (i + 1)
    either = corner if start > 0 else table
    for i in range(len(either)):
        for j in range(either.shape[1]):
            either[i, j] += TABLE[i % 3, j % 2]
    return len(either)


@pytest.mark.parametrize("view", [np.asarray, np.transpose, lambda table: table[::-1, ::2]])
def test_slices_in_any_layout(view):
    for start, stop in itertools.product([-9, -2, 0, 1, 9], repeat=2):
        agree(_slices, view(np.arange(30.0).reshape(5, 6)), start, stop, np.zeros(5))


@compiled
def _rows(table, factor):
    multiply_add(table[1], table[1], table[2], table[0])
    multiply_add(table[3], factor, table[1], 1)
    invert(table[4], table[3])
    gather(table[2], table.reshape(LANES, 5)[:, 1], 3)
    return primitives.LANES


def test_whole_vectors():
    agree(_rows, np.linspace(1, 2, 5 * LANES).reshape(5, LANES), 0.3)


@inner
def _clipped(x, limits):
    if limits is None:
        return x
    return min(max(x, limits.low), limits[1])


@vectorised
def _clip(x, limits):
    total = 0
    for i in range(len(x)):
        total += _clipped(x[i], limits) + _clipped(x[i], Pair(high=1, low=0)) * LIMITS.high
    return total


def test_calls_tuples_and_none():
    for limits in (None, LIMITS, Pair(0.5, 1)):
        agree(_clip, np.linspace(-3, 4, 101), limits)


def _program(draw, depth=0, is_in_loop=False):
    """Random branches and loops, in which variables change between truth values, integers and floats."""

    def term():
        a, b = draw.choices(["a", "b", "c", "n", "1", "0.5", "x[n % 4]"], k=2)
        return draw.choice(
            [f"({a} + {b}) % 7", f"{a} < {b}", f"{a} or {b}", f"{a} if {b} else 2", f"-{a}", a]
        )

    def block(heading, is_in_loop):
        return [heading, *(f"    {line}" for line in _program(draw, depth + 1, is_in_loop))]

    lines = []
    for _ in range(draw.randint(1, 3) if depth else 6):
        match draw.randrange(7 if depth < 3 else 3):
            case 0 | 1:
                lines.append(f"{', '.join(draw.sample(['a', 'b', 'c', 'x[n % 4]'], 2))} = {term()}, {term()}")
            case 2:
                jump = draw.choice(["break", "continue"]) if is_in_loop else "return a, b, c"
                lines.append(f"if a == {draw.choice('bcn')}: {jump}")
            case 3 | 4:
                lines += block(f"if {term()}:", is_in_loop) + block("else:", is_in_loop) * draw.randrange(2)
            case 5:
                heading = f"for {draw.choice('an')} in range({draw.choice(['n', '1, 4', 'n, 0, -2'])}):"
                lines += block(heading, True) + block("else:", is_in_loop) * draw.randrange(2)
            case 6:
                lines += [f"k{depth} = 0", *block(f"while k{depth} < 3:", True)]
                lines.insert(
                    len(lines) - 1 - lines[::-1].index(f"while k{depth} < 3:") + 1, f"    k{depth} += 1"
                )
    return lines


@pytest.mark.parametrize("seed", range(20))
def test_random_control_flow(tmp_path, seed):
    lines = ["a, b, c = True, n, 2", *_program(random.Random(seed)), "return a, b, c"]
    (tmp_path / "program.py").write_text("def run(n, x):\n" + "".join(f"    {line}\n" for line in lines))
    spec = importlib.util.spec_from_file_location("program", tmp_path / "program.py")
    spec.loader.exec_module(program := importlib.util.module_from_spec(spec))
    routine = compiled(program.run)
    for n in range(6):
        ours, theirs = np.arange(4.0), [0.0, 1.0, 2.0, 3.0]
        assert (routine(n, ours), list(ours)) == (program.run(n, theirs), theirs)
