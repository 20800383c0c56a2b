"""The network simulator beside Brian2's C++ standalone mode: the same equations, step and method.

Brian2 gets pooled synaptic sums and the fastest compiler flags that were found, and records only spikes.
Its time per step is that of its own loop. Ours is that of the whole call, with the compiled code cached.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Row, alternate, timed
from dynalyze import cells
from network import auditory_cortex
from network.simulator.assembly import Assembly
from network.simulator.circuits import Network
from network.simulator.runs import Run
from network.simulator.schedule import schedule
from network.simulator.synapses import exponential_synapse
from network.simulator.values import Normal, Uniform

DT, PEER = 0.025, "Brian2 standalone"
ROOT = Path(__file__).resolve().parents[1]
# Brian2's default adds -fno-finite-math-only, which is slower.
FLAGS = ["-w", "-O3", "-ffast-math", "-march=native", "-std=c++11"]


def example(title: str) -> Network:
    """The network that the manual builds under this heading."""
    page, names = (ROOT / "docs" / "network-examples.md").read_text("utf-8"), dict[str, Any]()
    exec(re.findall(rf"^## {title}\n.*?^```python\n(.*?)^run = ", page, re.MULTILINE | re.DOTALL)[0], names)
    return names["net"]


def hodgkin_huxley_network() -> Network:
    """3,200 excitatory and 800 inhibitory cells, with 2% random event-driven connections."""
    network = Network()
    for name, size in (("E", 3200), ("I", 800)):
        network.add(
            name,
            cells.hodgkin_huxley(),
            size,
            parameters={"I": Normal(10, 2)},
            initial={"V": Uniform(-75, -55)},
        )
    for target in "EI":
        network.connect(
            "E", target, exponential_synapse(5, 0), g=0.002, connections=0.02, delay=Uniform(0.5, 5)
        )
        network.connect(
            "I", target, exponential_synapse(10, -80), g=0.02, connections=0.02, delay=Uniform(0.5, 5)
        )
    return network


@dataclass(frozen=True)
class Case:
    build: Callable[[], Network]
    size: int
    drive: float
    duration: float

    def run(self, **settings: object) -> Run:
        return self.build().run(self.drive, duration=self.duration, dt=DT, **settings)

    def per_step(self, seconds: float) -> float:
        """Nanoseconds for each cell and step."""
        return seconds * 1e9 / (self.size * self.duration / DT)


CASES = {
    "cortex": Case(lambda: auditory_cortex(settle=0), 250, 0.55, 3000),
    "large": Case(lambda: auditory_cortex(n_E=20_000, n_I=5_000, settle=0), 25_000, 0.55, 100),
    "sparse": Case(hodgkin_huxley_network, 4000, 0.0, 300),
}


def standalone(case: Case, folder: Path) -> None:
    """Build the case in Brian2, compile it, run it once and save its spikes."""
    import brian2

    from network.simulator.brian.circuit import Circuit

    brian2.set_device("cpp_standalone", build_on_run=False)
    brian2.prefs.codegen.cpp.extra_compile_args_gcc = FLAGS
    brian2.prefs.devices.cpp_standalone.extra_make_args_unix = [f"-j{os.cpu_count()}"]
    steps = schedule(case.drive, case.duration, DT, 0, 1)
    systems = Assembly(case.build()._parts, 0, steps).systems
    circuit = Circuit(systems, [[] for _ in systems], steps)
    brian2.Network(*circuit.objects).run(steps.steps * circuit.dt, namespace={})
    brian2.device.build(directory=str(folder), with_output=False)
    np.savez(folder / "spikes.npz", *(np.array(group.spikes()) for group in circuit.cells))


def _process(side: str, name: str, folder: Path) -> float:
    """The seconds that a new process takes, with nothing cached."""
    shutil.rmtree(folder, ignore_errors=True)
    command = [sys.executable, "-m", "benchmarks.network_speed", side, name, str(folder)]
    environment = os.environ | {"DYNALYZE_CACHE": str(folder / "cache")}
    return timed(lambda: subprocess.run(command, cwd=ROOT, env=environment, check=True))


def brian_loop(folder: Path, again: bool = True) -> float:
    if again:
        subprocess.run([folder / "main"], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return float((folder / "results" / "last_run_info.txt").read_text().split()[0])


def _agreement(run: Run, folder: Path) -> str:
    """Brian2 holds the coupling fixed over a step, so single spikes drift apart while counts agree."""
    counts, gaps = [], []
    with np.load(folder / "spikes.npz") as saved:
        for ours, (numbers, times) in zip(run.values(), saved.values(), strict=True):
            counts.append(abs(len(times) / len(ours.spike_times) - 1))
            firing, first = np.unique(numbers.astype(int), return_index=True)
            trains = [ours.spike_trains[cell] for cell in firing]
            gaps += [abs(a[0] - b) if len(a) else np.inf for a, b in zip(trains, times[first], strict=True)]
    verdict = "" if max(counts) < 0.02 and np.median(gaps) < DT else "FAILED: "
    return f"{verdict}spike counts within {max(counts):.2%}, median first spike {np.median(gaps):.1g} ms"


def has_peer() -> bool:
    return all([importlib.util.find_spec("brian2"), shutil.which("g++"), shutil.which("make")])


def _per_step(name: str, work: str, target: str, folder: Path | None) -> Row:
    case = CASES[name]
    run = case.run(variables=[])
    sides = [lambda: case.per_step(timed(lambda: case.run(variables=[])))]
    if folder is None:
        return Row(work, target, *alternate(*sides), peer=PEER, unit="ns")
    ours, theirs = alternate(*sides, lambda: case.per_step(brian_loop(folder)), repeats=3)
    return Row(work, target, ours, theirs, PEER, "ns", _agreement(run, folder))


def _beside_brian(scratch: Path) -> list[Row]:
    cortex, sparse = (scratch / "cortex", scratch / "sparse") if has_peer() else (None, None)
    sides = [lambda: _process("native", "cortex", scratch / "native")]
    if cortex and sparse:
        sides.append(lambda: _process("brian2", "cortex", cortex))
        _process("brian2", "sparse", sparse)
    cold = alternate(*sides, repeats=2)
    warm = _per_step("cortex", "The 250-cell network, one core, per cell and step", "15 times", cortex)
    work = "The same, 3 s of model time, whole process from an empty cache"
    return [
        warm,
        Row(work, "5 times", *cold, peer=PEER, check=warm.check),
        _per_step("sparse", "4,000 Hodgkin-Huxley cells, 2% connected, per cell and step", "3 times", sparse),
    ]


def _scaling(folder: Path) -> list[Row]:
    small, large = CASES["cortex"], CASES["large"]
    one, two = (large.run(variables=[], threads=threads) for threads in (1, 2))
    is_same = all(
        np.array_equal(getattr(one[name], part), getattr(two[name], part))
        for name in one
        for part in ("spike_cells", "spike_times")
    )
    alike = f"not checked: {PEER} is missing"
    if has_peer():
        _process("brian2", "large", folder)
        alike = _agreement(one, folder)

    def cost(case: Case, threads: int) -> Callable[[], float]:
        return lambda: case.per_step(timed(lambda: case.run(variables=[], threads=threads)))

    def apart() -> float:
        """What the machine allows: the summed speed of two networks that run at once and never meet."""
        with ThreadPoolExecutor(2) as pool:
            return 1 / sum(1 / each.result() for each in [pool.submit(cost(large, 1)) for _ in range(2)])

    few, many, shared, best = alternate(cost(small, 1), cost(large, 1), cost(large, 2), apart)
    spikes = sum(len(group.spike_times) for group in one.values())
    same = f"{spikes:,} identical spikes" if is_same else "FAILED: the spikes differ"
    return [
        Row("25,000 cells, per cell and step", "0.67 or more", many, few, "250 cells", "ns", alike),
        Row("25,000 cells on two threads", "1.7 times", shared, many, "one thread", "ns", same),
        Row(
            "Two such networks at once, each on one thread",
            "none; the ceiling",
            best,
            many,
            "one thread",
            "ns",
        ),
    ]


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        return [*_beside_brian(Path(scratch)), *_scaling(Path(scratch) / "large")]


if __name__ == "__main__":
    if sys.argv[1] == "brian2":
        standalone(CASES[sys.argv[2]], Path(sys.argv[3]))
    else:
        CASES[sys.argv[2]].run()
