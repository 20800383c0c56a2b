"""A routine reads each argument as what it is, or refuses it."""

import math
import pickle
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from dynalyze.compile.compiled import compiled, run_kernel


@compiled
def _last(x):
    return x[len(x) - 1]


@compiled
def _same(x):
    return x


@compiled
def _mark(x):
    x[0] = 1


def test_one_routine_tells_arrays_apart():
    numbers = np.array([1, 0, 5, -2])
    arrays = [numbers.astype(each) for each in ("d", "l", "q", "i4", "u4", "i2", "u1", "i1", "?")]
    arrays += [arrays[0][::2], arrays[0][::-1], np.broadcast_to(7.0, 3), pickle.loads(pickle.dumps(numbers))]
    for array in arrays * 2:
        assert (_last(array), type(_last(array))) == (array[-1], type(array[-1].item()))


def test_one_routine_tells_numbers_and_tuples_apart():
    values = [1, 1.0, True, None, -(2**63), (1, 2.0), (2.0, 1), (1, 2.0, False), ((), (3, (4.0,)))]
    for value in values * 2:
        assert repr(_same(value)) == repr(value)
    for value in (np.float64(0.1), np.float32(0.1), np.int32(-3), np.uint8(200), np.True_):
        assert repr(_same(value)) == repr(value.item())


def test_fields_are_found_by_name():
    @compiled
    def first(pair):
        return pair.a

    ab, ba = (NamedTuple("Pair", [(name, int) for name in names]) for names in ("ab", "ba"))
    assert [first(kind(1, 2)) for kind in (ab, ba, ab)] == [1, 2, 1]


@pytest.mark.parametrize(
    "argument",
    [
        [1.0],
        "text",
        np.ones(2, np.float32),
        np.ones(2, ">f8"),
        np.ones(2, object),
        np.ones(2, "m8[s]"),
        np.array(1.0),
        np.ma.masked_all(2),
        np.ones((2, 2)),
        np.zeros(17, np.uint8)[1:].view(float),
        np.frombuffer(bytes(16)),
        2.0,
    ],
)
def test_what_does_not_fit_is_refused_after_a_call_that_did(argument):
    _mark(np.zeros(2))
    with pytest.raises(TypeError, match="_mark"):
        _mark(argument)


def test_the_number_and_size_of_arguments():
    assert _same(1) == 1
    with pytest.raises(TypeError, match="takes 1 arguments"):
        _same(1, 2)
    with pytest.raises(OverflowError):
        _same(2**63)


def test_a_call_keeps_no_reference():
    array = np.ones(3)
    _last(array), _same((1.5, True))
    before = sys.getrefcount(array)
    assert all(_last(array) == 1 for _ in range(100))
    result, plain = _same((1.5, True)), object()
    assert (sys.getrefcount(array), sys.getrefcount(result)) == (before, sys.getrefcount(plain))


def test_other_threads_run_meanwhile():
    @compiled
    def wait(flags, spare):
        flags[0] = 1
        for _ in range(2**31):
            spare[0] += math.tan(spare[0]) * flags[1]
            if flags[1]:
                return True
        return False

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    flags = np.zeros(2)
    threading.Thread(target=answer, daemon=True).start()
    assert wait(flags, np.zeros(1))


def _allocates(x):
    return np.zeros(3)


def _adds_arrays(x):
    x += 1


def _unset(x):
    if x[0] > 0:
        y = 1
    return y


def _indexes_by_a_float(x):
    return x[x[0]]


def _truncates(x):
    x[0] = 1j


def _raises(x):
    raise ValueError


def _iterates(x):
    for _ in x:
        pass


def _returns_either(x):
    if x[0]:
        return 1
    return None


def _passes_a_column(x):
    run_kernel(0, 1, x, x, x, x)


@compiled
def _recurs(x):
    return _recurs(x)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (_allocates, r"a call of `np.zeros` \(.*_allocates, line \d+"),
        (_adds_arrays, "array of f8 where a number is needed"),
        (_unset, "`y`, which some path leaves unset"),
        (_indexes_by_a_float, "float as an index"),
        (_truncates, "complex where float is needed"),
        (_raises, "`raise ValueError`"),
        (_iterates, "anything but a range"),
        (_returns_either, "may be None or int"),
        (_passes_a_column, "strided 1-d array of f8 where"),
        (_recurs.__wrapped__, "calls itself"),
    ],
)
def test_what_is_not_understood_is_refused(function, reason):
    with pytest.raises(TypeError, match=reason):
        compiled(function)(np.ones((2, 2))[:, 0])
