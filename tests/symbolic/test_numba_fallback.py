"""A release of Numba that renames its private parts may cost time, and nothing else."""

import os
import subprocess
import sys

import pytest

ROUTINES = """
from dynalyze.compile.compiled import compiled, inner

@inner
def square(x, i):
    return x[i] ** 2

@compiled
def total(x):
    found = 0.0
    for i in range(len(x)):
        found += square(x, i)
    return found
"""
# What Numba itself still uses under a new name is only hidden from dynalyze.
HIDE = """
import builtins
def hiding(name, scope=None, local=None, names=(), level=0, real=builtins.__import__):
    if name.startswith("numba.core") and (scope or {}).get("__name__", "").startswith("dynalyze"):
        raise ImportError(name)
    return real(name, scope, local, names, level)
builtins.__import__ = hiding
"""
MISFITS = {
    "every private module": HIDE,
    "a base class": "import numba.core.codegen as c; c.JITCodeLibrary = None",
    "a hook that fails": "from dynalyze.compile.compiler_passes import _Lower; del _Lower._address",
}


def start(folder, script, **environment):
    (folder / "routines.py").write_text(ROUTINES)
    environment |= {"DYNALYZE_CACHE": str(folder / "cache"), "PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)


def total(folder, change):
    done = start(folder, f"{change}\nimport numpy, routines; print(routines.total(numpy.arange(4.0)))")
    assert done.stdout == "14.0\n", done.stderr
    return done.stderr


@pytest.mark.parametrize("misfit", MISFITS)
def test_the_stock_compiler_takes_over(tmp_path, misfit):
    assert total(tmp_path, MISFITS[misfit]).count("its stock compiler is used") == 1


def test_stock_code_is_cached_too(tmp_path):
    assert "stock compiler" in total(tmp_path, MISFITS["a hook that fails"])
    assert total(tmp_path, MISFITS["a hook that fails"]) == ""


def test_an_entry_that_cannot_be_restored_is_compiled_again(tmp_path):
    assert total(tmp_path, "") == ""
    assert total(tmp_path, "from numba.core.compiler import CompileResult; del CompileResult._rebuild") == ""


def test_without_the_compiler_a_command_gives_one_line(tmp_path):
    script = "from dynalyze.cli.main import main; main(['hbp', 'interneuron'])"
    done = start(tmp_path, script, NUMBA_DISABLE_JIT="1")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("error: NUMBA_DISABLE_JIT")
