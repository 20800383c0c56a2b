"""The manual's published networks beside Brian2's C++ standalone mode and NEST, on one core.

Each side records only spikes, and but for COBAHH draws its own network. Its time is that of its loop over the
steps, without building or compiling.
"""

import contextlib
import importlib.util
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import dynalyze as dz
import network
from benchmarks.measure import Row, alternate
from benchmarks.network_kernel import PROCESSORS, compiled_for
from benchmarks.network_speed import PEER, ROOT, brian_loop, example, has_peer
from dynalyze.compile import jit

STEPS = Path(__file__).with_name("network_steps.json")  # what `python -m benchmarks.network_steps` found


@dataclass(frozen=True)
class Case:
    """`tolerance` is for the rates, which differ between one draw of a network and another.

    `ours` and `theirs` are each side's method and step.
    """

    example: str
    work: str
    target: str
    tolerance: float
    duration: int
    ours: tuple[str, float] = ("rk4", 0.1)
    theirs: tuple[str, float] = ("exact", 0.1)
    note: str = ""


def _cases() -> dict[str, Case]:
    found = json.loads(STEPS.read_text())
    sides = {name: found[name] for name in ("dynalyze", "Brian2")}
    ours, theirs = ((side["method"], side["dt"]) for side in sides.values())
    chosen = (f"{name} by {s['method']} at {s['dt']:.4g} ms has {s['rate']} Hz" for name, s in sides.items())
    note = f". In the ladder's long runs (±{found['error']} Hz), {' and '.join(chosen)}"
    note += f", against {found['converged']} Hz converged"
    return {
        "cuba": Case("CUBA", "CUBA, 4,000 cells, exact steps of 0.1 ms", "3 times", 0.1, 10_000),
        "brunel": Case(
            "Brunel's sparse network", "Brunel, 12,500 cells with Poisson input", "3 times", 0.03, 500
        ),
        "stdp": Case(
            "Competition through STDP", "STDP, 1,000 inputs", "2 times", 0.3, 30_000, theirs=("rk4", 0.1)
        ),
        "cobahh": Case(
            "COBAHH", "COBAHH, each at its best step within 2%", "6 times", 0.15, 1000, ours, theirs, note
        ),
    }


def loop(net: network.Network, **settings: Any) -> tuple[float, network.Run]:
    """The seconds for each second of model time, from the run's first report of progress to its last."""
    reports: list[tuple[float, float]] = []
    run = net.run(
        **settings, settle=0, variables=[], progress=lambda done: reports.append((time.perf_counter(), done))
    )
    seconds, fraction = np.subtract(reports[-1], reports[0])
    return 1000 * seconds / fraction / run.duration, run


def run_peer(name: str, folder: Path, method: str, dt: float, duration: int) -> float:
    """Build and run it, and return its rate."""
    command = [
        sys.executable,
        "-m",
        "benchmarks.network_peers",
        *map(str, (name, folder, method, dt, duration)),
    ]
    subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    return float((folder / "rate").read_text())


def _beside_peers(name: str, case: Case, scratch: Path) -> Iterator[Row]:
    duration, rates = case.duration, list[float]()
    repeats = 2 if name in ("brunel", "cobahh") else 7
    net, work = example(case.example), f"{case.work}, per second"

    def ours() -> float:
        seconds, run = loop(net, duration=duration, method=case.ours[0], dt=case.ours[1])
        rates.append(run["E"].rates.mean())
        return seconds

    def check(rate: float) -> str:
        is_off = not abs(rates[0] / rate - 1) <= case.tolerance
        return f"{'FAILED: ' * is_off}{rates[0]:.3g} Hz against {rate:.3g}{case.note}"

    if has_peer():
        rate = run_peer(name, folder := scratch / name, *case.theirs, duration)
        times, theirs = alternate(ours, lambda: 1000 * brian_loop(folder) / duration, repeats=repeats)
        yield Row(work, case.target, times, theirs, PEER, check=check(rate))
    else:
        yield Row(work, case.target, times := alternate(ours, repeats=repeats)[0], peer=PEER)
    if name == "brunel" and importlib.util.find_spec("nest"):
        rate = run_peer("nest", folder := scratch / "nest", *case.theirs, duration)
        theirs = [1000 * float((folder / "seconds").read_text()) / duration]
        yield Row(work, case.target, times, theirs, "NEST", check=check(rate))
    elif name == "brunel":
        yield Row(work, case.target, times, peer="NEST")


def _theta_neurons() -> Row:
    theta = dz.Model(
        {"x": "1 - cos(x) + (1 + cos(x))*I"}, {"I": 0.01}, threshold="x > pi", reset={"x": "-pi"}
    )
    nets = [network.Network(), network.Network()]
    nets[0].add("cells", theta, 4000, initial={"x": network.Uniform(-3, 3)})
    nets[1].add("cells", dz.cells.interneuron(), 4000, parameters={"I_assemble": network.Normal(1, 0.1)})
    periods = np.concatenate(
        [np.diff(train) for train in loop(nets[0], duration=400)[1]["cells"].spike_trains]
    )
    error = abs(periods / (np.pi / 0.1) - 1).max()
    # From seconds for each second to nanoseconds for each cell and step.
    times = alternate(
        *(lambda net=net: loop(net, duration=400)[0] * 1e6 * 0.025 / 4000 for net in nets), repeats=3
    )
    check = f"{'FAILED: ' * bool(error > 1e-6)}periods within {error:.0e} of the closed form"
    return Row("Theta neurons, per cell and step", "1 or more", *times, "our interneuron", "ns", check)


def _with_avx2() -> Iterator[Row]:
    """Code for AVX2 alone, beside this processor's own."""
    if "+avx512f" not in jit.host()[1]:
        return
    for work, net, settings in (
        ("The 250-cell cortex", network.auditory_cortex(), dict(drive=0.55, duration=3000)),
        ("CUBA", example("CUBA"), dict(duration=3000, dt=0.1)),
    ):
        found = []
        for chosen in (compiled_for(PROCESSORS["AVX2"]), contextlib.nullcontext()):
            with chosen:
                runs = [loop(net, **settings) for _ in range(2)]
            found.append(([seconds for seconds, _ in runs], runs[0][1]["E"].rates.mean()))
        (narrow, rate), (wide, usual) = found
        check = f"{'FAILED: ' * bool(abs(rate / usual - 1) > 0.02)}{rate:.4g} Hz against {usual:.4g}"
        yield Row(f"{work} with AVX2, per second", "", narrow, wide, "AVX-512", check=check)


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        compared = [
            row for name, case in _cases().items() for row in _beside_peers(name, case, Path(scratch))
        ]
    return [*compared, _theta_neurons(), *_with_avx2()]
