"""The disk cache, for a model's kernels and for the fixed routines. It may only ever save time."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.compile import cache, jit
from dynalyze.compile.compiled import compiled

ROUTINE = "from dynalyze.compile.compiled import compiled\n@compiled\ndef triple(x):\n    return 3 * x\n"
BOTH = "import dynalyze, routine; print(routine.triple(2.0), dynalyze.Model({'x': 'x**3'}).rhs([2])[0])"
ENGINES = []  # machine code has to outlive the functions that point into it


@pytest.fixture
def folder(tmp_path, monkeypatch):
    dz.Model({"x": "x"}).rhs([2])  # the routine that calls kernels stays loaded, and out of the counts
    monkeypatch.setenv("DYNALYZE_CACHE", str(tmp_path / "cache"))
    (tmp_path / "routine.py").write_text(ROUTINE)
    return tmp_path / "cache"


@pytest.fixture
def start(folder, monkeypatch):
    """Use both kinds of code as a new process would. Returns the keys of what had to be compiled."""

    def run():
        stored, store = [], cache.store
        with monkeypatch.context() as patch:
            ENGINES.append({})
            patch.setattr(jit, "_engines", ENGINES[-1])
            patch.setattr(cache, "store", lambda key, payload: (stored.append(key), store(key, payload)))
            spec = importlib.util.spec_from_file_location("routine", folder.parent / "routine.py")
            patch.setitem(sys.modules, "routine", routine := importlib.util.module_from_spec(spec))
            spec.loader.exec_module(routine)
            assert (routine.triple(2.0), dz.Model({"x": "x**3"}).rhs([2])[0]) == (6, 8)
        return stored

    return run


def test_two_processes_at_once_leave_entries_that_a_third_uses(folder, start):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder.parent), *sys.path])}
    processes = [
        subprocess.Popen([sys.executable, "-c", BOTH], env=environment, stdout=subprocess.PIPE) for _ in "ab"
    ]
    assert [process.communicate()[0].split() for process in processes] == [[b"6.0", b"8.0"]] * 2
    assert len(list(folder.iterdir())) == 3
    assert start() == []


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]]
)
def test_a_corrupt_entry_is_replaced(folder, start, damage):
    keys = start()
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert (len(keys), start(), start()) == (2, keys, [])


def test_an_entry_under_the_wrong_key_is_not_used(folder):
    cache.store("a", b"code")
    (folder / "a.bin").rename(folder / "b.bin")
    assert cache.load("b") is None


def test_a_folder_that_cannot_be_written(folder, start):
    folder.write_text("a file stands in the way, which stops even root")
    assert len(start()) == len(start()) == 2


def test_code_for_another_processor_is_not_used(start, monkeypatch):
    keys = start()
    monkeypatch.setattr(jit, "host", lambda: ("generic", ""))
    assert len(set(start()) - set(keys)) == 2


def test_a_change_in_a_callee_or_a_constant_is_noticed(folder):
    def routine(factors):
        @compiled
        def scaled(x):
            return factors[0] * x

        return scaled

    def caller(callee):
        @compiled
        def call(x):
            return callee(x)

        return call

    factors = [(2,), (3,), (3.5,), np.array([4.0]), np.array([5.0]), np.array([5.0]).view(np.int64)]
    assert [caller(routine(each))(1.0) for each in factors] == [each[0] for each in factors]


def test_a_warm_start_needs_neither_numba_nor_the_translator(folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder.parent), *sys.path])}
    script = f"{BOTH}; import sys; print(*sys.modules)"
    command, heavy = [sys.executable, "-c", script], {"numba", "dynalyze.compile.translator"}
    loaded = [subprocess.check_output(command, env=environment, text=True).split() for _ in range(2)]
    assert [heavy & set(names) for names in loaded] == [{"dynalyze.compile.translator"}, set()]
