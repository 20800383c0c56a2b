"""How near the network kernel is to the processor's limit, and whether its loops are vector code."""

import ctypes
import re
from contextlib import AbstractContextManager
from dataclasses import dataclass
from unittest import mock

import llvmlite.binding as llvm

from benchmarks.measure import Row, alternate, timed
from dynalyze.compile import jit
from dynalyze.compile.routines import INTEGER, POINTER, Routine, module_text
from dynalyze.compile.vectors import lanes_for, vector_of
from network import auditory_cortex
from network.simulator.assembly import Assembly
from network.simulator.native.layout import Layout
from network.simulator.native.stepping import Program
from network.simulator.schedule import schedule


@dataclass(frozen=True)
class Processor:
    """A target, and how its assembly spells arithmetic on whole registers and on single numbers."""

    triple: str
    name: str
    features: str
    packed: str
    scalar: str


_X86, _ARM = r"\bvf?n?m?(?:add|sub|mul|div)\d*", r"\bfn?(?:add|sub|mul|div|mla|mls|madd|msub)\s+"
PROCESSORS = {
    "AVX2": Processor("x86_64-linux-gnu", "haswell", "+avx2", rf"{_X86}pd\s.*%ymm", rf"{_X86}sd\s"),
    "AVX-512": Processor(
        "x86_64-linux-gnu", "skylake-avx512", "+avx512f,+avx512dq", rf"{_X86}pd\s.*%zmm", rf"{_X86}sd\s"
    ),
    "NEON": Processor("aarch64-linux-gnu", "neoverse-n1", "+neon", rf"{_ARM}v\d+\.2d", rf"{_ARM}d\d"),
}


@dataclass(frozen=True)
class Instructions:
    packed: int
    scalar: int
    calls: int


def compiled_for(processor: Processor) -> AbstractContextManager[object]:
    """Within this, networks are compiled for that processor in place of ours."""
    jit.host()  # which also prepares LLVM
    return mock.patch.object(jit, "host", return_value=(processor.name, processor.features))


def _cortex_program() -> Program:
    systems = Assembly(auditory_cortex()._parts, 0, schedule(0.0, 1, 0.025, 0, 1)).systems
    return Program([Layout(system, [], lanes_for(jit.host()[1])) for system in systems])


def cell_loops(processor: Processor) -> Instructions:
    """Count the instructions inside the loops of the cortex's Runge-Kutta stages."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features
    )
    with compiled_for(processor):
        assembly = machine.emit_assembly(llvm.parse_assembly(_cortex_program().source))
    stages = re.findall(r"^stage\d_\d:.*?^\.Lfunc_end", assembly, re.MULTILINE | re.DOTALL)
    # A loop runs from a label to a jump back to it.
    loop = re.compile(r"^(\.LBB\w+):.*?\s\1$", re.MULTILINE | re.DOTALL)
    text = "\n".join(found[0] for stage in stages for found in loop.finditer(stage))
    patterns = (processor.packed, processor.scalar, r"\b(?:callq?|blr?)\s")
    return Instructions(*(len(re.findall(pattern, text)) for pattern in patterns))


def operations() -> list[int]:
    """Additions, multiplications and divisions in one step of a pyramidal cell and of an interneuron."""
    source, counts = _cortex_program().source, [0, 0]
    for phase, population, body in re.findall(r"@stage(\d)_(\d)\([^\n]*\{\n(.*?)\n\}", source, re.DOTALL):
        times = 2 if phase == "1" else 1
        # Not what a rare branch does.
        body = re.sub(r"branch_weights[^\n]*\nthen(\d+):.*?\nend\1:", "", body, flags=re.DOTALL)
        counts[int(population)] += times * len(re.findall(r"= f(?:add|sub|mul|div) contract <", body))
    return counts


def peak() -> float:
    """Operations per second of a loop of independent fused multiply-adds on full registers."""
    lanes, chains, rounds = lanes_for(jit.host()[1]) // 2, 12, 10**7
    module: list[Routine] = []
    routine = Routine(module, "peak", [POINTER, INTEGER])
    numbers, count = routine.arguments
    a, *others = (numbers.load(lanes * index, vector_of(lanes)) for index in range(chains + 1))
    with routine.loop(0, count) as index:
        # The factor changes with each round, so that no product can leave the loop.
        factor = numbers.load(index & lanes, a.type)
        sums = [routine.summed(factor * other) for other in others]
    numbers.store(0, sum(sums[1:], sums[0]))
    address = jit.compile_module(module_text(module)).get_function_address("peak")
    function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)
    room = (ctypes.c_double * (lanes * (chains + 2)))()
    start = -(-ctypes.addressof(room) // (8 * lanes)) * 8 * lanes
    return 2 * lanes * chains * rounds / timed(lambda: function(start, rounds))


def rows() -> list[Row]:
    (pyramidal, interneuron), cortex, duration = operations(), auditory_cortex(settle=0), 5000

    def achieved() -> float:
        seconds = timed(lambda: cortex.run(0.55, duration=duration, variables=[]))
        return (200 * pyramidal + 50 * interneuron) * duration / 0.025 / seconds

    achieved()
    ours, best = alternate(achieved, peak)
    loops = {name: cell_loops(processor) for name, processor in PROCESSORS.items()}
    return [
        Row(
            "The 250-cell network: time per floating-point operation",
            "none; the ratio is the share of the peak",
            [1e12 / rate for rate in ours],
            [1e12 / rate for rate in best],
            "fused multiply-adds alone",
            "ps",
            f"{pyramidal} operations per step of a pyramidal cell and {interneuron} of an interneuron",
        ),
        *(
            Row(
                f"Scalar arithmetic and calls in the cell loops, {name}",
                "0",
                [found.scalar + found.calls],
                unit="instructions",
                check=f"{found.packed} on full vectors" if found.packed else "FAILED: no vector code found",
            )
            for name, found in loops.items()
        ),
    ]
