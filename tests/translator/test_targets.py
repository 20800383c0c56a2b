"""The same routines for other processors and systems."""

import platform

import llvmlite.binding as llvm
import numpy as np
import pytest

from dynalyze.compile import jit, objects
from dynalyze.compile.compiled import compiled
from dynalyze.compile.kinds import kind_of
from dynalyze.compile.translator.entry import entry_module
from dynalyze.linalg.dense import eliminate


@pytest.mark.skipif(platform.machine() != "x86_64" or "+avx2" not in jit.host()[1], reason="runs AVX2 code")
@pytest.mark.parametrize("processor", [("x86-64", ""), ("haswell", "")])
def test_masked_rows_without_avx512(monkeypatch, processor):
    monkeypatch.setattr(jit, "host", lambda: processor)
    table = np.random.default_rng(0).normal(size=(11, 13))
    expected = np.linalg.solve(table[:, :11], table[:, 11:])
    assert compiled(eliminate.__wrapped__)(table)
    assert np.allclose(table[:, 11:], expected)


@pytest.mark.parametrize("triple", ["aarch64-apple-darwin", "aarch64-linux-gnu", "x86_64-pc-windows-msvc"])
def test_code_for_another_system_calls_only_what_is_provided(triple):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(jit=True)
    except RuntimeError:
        pytest.skip("this LLVM lacks the target")
    module = llvm.parse_assembly(entry_module(eliminate.routine, kind_of((np.ones((2, 3)),))))
    called = {f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")}
    assert called <= set(objects.CALLS)
    assert "PyEval_SaveThread" in machine.emit_assembly(module)
