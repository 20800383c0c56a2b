"""LLVM IR to machine code for this processor, through the disk cache."""

import functools
import threading
from collections.abc import Callable, Mapping

import llvmlite
import llvmlite.binding as llvm

from dynalyze.compile import cache

_lock = threading.Lock()
_engines: dict[str, llvm.ExecutionEngine] = {}  # kept for good: callers hold raw addresses


@functools.cache
def host() -> tuple[str, str]:
    """This processor's name and features, as LLVM spells them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine(level: int = 2, processor: tuple[str, str] | None = None) -> llvm.TargetMachine:
    """A code generator at optimisation `level`, for this processor unless another is given."""
    here = host()
    name, features = processor or here
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def prepared(source: str, machine: llvm.TargetMachine, optimise: bool, unroll: bool = True) -> llvm.ModuleRef:
    """The checked module, after LLVM's IR passes if `optimise` is set."""
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = llvm.get_process_triple(), str(machine.target_data)
    module.verify()
    if optimise:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        if not unroll:
            options.loop_unrolling = options.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return module


def compile_module(source: str, level: int = 2, optimise: bool = False) -> llvm.ExecutionEngine:
    """Compile or load a module. Ask the result for `get_function_address(name)`.

    Code from a graph is already free of repeated work, so by default only the code generator runs.
    """
    return _engine(f"{optimise}{source}", level, lambda machine: prepared(source, machine, optimise))


def load_module(key: str, source: Callable[[], str], symbols: Mapping[str, int]) -> llvm.ExecutionEngine:
    """The same for a module of loops, which is written only if `key` is new. It may call `symbols`."""
    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    return _engine(key, 2, lambda machine: prepared(source(), machine, optimise=True, unroll=False))


def _engine(
    name: str, level: int, module: Callable[[llvm.TargetMachine], llvm.ModuleRef]
) -> llvm.ExecutionEngine:
    key = cache.digest(name, llvmlite.__version__, llvm.get_process_triple(), *host(), str(level))
    with _lock:
        if key not in _engines:
            machine = target_machine(level)
            code = cache.load(key)
            if code is None:
                code = machine.emit_object(module(machine))
                cache.store(key, code)
            engine = llvm.create_mcjit_compiler(empty := llvm.parse_assembly(""), machine)
            engine.remove_module(empty)  # or it would go through the whole code generator
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _engines[key] = engine
        return _engines[key]
