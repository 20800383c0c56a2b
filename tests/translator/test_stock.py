"""Numba is the translator's twin, and stands in where the translator cannot work."""

import subprocess
import sys

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.compile import compiled as decorators
from dynalyze.compile import objects
from dynalyze.compile.compiled import compiled, inner, run_kernel
from dynalyze.continuation.corrector import STRICT, corrector
from dynalyze.linalg.dense import eliminate
from dynalyze.symbolic.kernels import Kernels

MODEL = dz.Model({"x": "x**2 - 2"})


@inner
def _update(job):
    kernel, x, p, table = job
    run_kernel(kernel, 1, x, p, p, table[0, 1:])
    table[0, 0] = 2 * x[0]
    eliminate(table)
    x[0] -= table[0, 1]
    return abs(table[0, 1])


def _root():
    """By a closure, a kernel, a named tuple and the masked row operation."""
    kernel, x = Kernels(["x"], [], MODEL.equations, {}).rhs, np.ones(1)
    return compiled(corrector(_update))((kernel.address, x, np.zeros(1), np.zeros((1, 2))), STRICT), x[0]


@pytest.fixture(autouse=True)
def not_yet_warned():
    decorators._warn_once.cache_clear()


def test_another_layout_of_objects(monkeypatch):
    ours = _root()
    monkeypatch.setattr(objects, "addresses", objects.addresses.__wrapped__)
    monkeypatch.setattr(objects, "LETTER", objects.LETTER + 1)
    with pytest.warns(dz.DynalyzeWarning, match="lays out its objects"):
        theirs = _root()
    assert ours == theirs == (5, pytest.approx(2**0.5, rel=1e-15))


def test_a_routine_without_source():
    with pytest.warns(dz.DynalyzeWarning, match="source is missing"):
        assert compiled(eval(compile("lambda x: 3 * x", "nowhere.py", "eval")))(2.0) == 6


@pytest.mark.slow
def test_a_whole_diagram_agrees_with_numba():
    script = """
import dynalyze as dz, dynalyze.compile.objects
dynalyze.compile.objects.addresses = dict
found = dz.diagram(dz.cells.hodgkin_huxley(), "I", (-5, 200))
print(*(point.value for point in found.points))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.count("Numba compiles") == 1, done.stderr
    ours = [point.value for point in dz.diagram(dz.cells.hodgkin_huxley(), "I", (-5, 200)).points]
    assert [float(value) for value in done.stdout.split()] == pytest.approx(ours, rel=1e-7), done.stderr
