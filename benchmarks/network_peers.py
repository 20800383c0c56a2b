"""The manual's published networks as users of Brian2 and NEST write them.

`python -m benchmarks.network_peers NAME FOLDER METHOD STEP DURATION` builds and runs one. It leaves the mean
rate in FOLDER/rate, or NaN if a cell diverged, and for NEST the seconds of the simulation in FOLDER/seconds.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.network_speed import FLAGS, example

_CUBA = """
dv/dt = (ge + gi - (v + 49*mV))/(20*ms) : volt (unless refractory)
dge/dt = -ge/(5*ms) : volt
dgi/dt = -gi/(10*ms) : volt
"""
_COBAHH = """
dv/dt = (10*(-60 - v) - ge*v + gi*(-80 - v) - 20000*m*m*m*h*(v - 50) - 6000*n*n*n*n*(v + 90))/(200*ms) : 1
dm/dt = (0.32*(-50 - v)/(exp((-50 - v)/4) - 1)*(1 - m) - 0.28*(v + 23)/(exp((v + 23)/5) - 1)*m)/ms : 1
dn/dt = (0.032*(-48 - v)/(exp((-48 - v)/5) - 1)*(1 - n) - 0.5*exp((-53 - v)/40)*n)/ms : 1
dh/dt = (0.128*exp((-46 - v)/18)*(1 - h) - 4/(1 + exp((-23 - v)/5))*h)/ms : 1
dge/dt = -ge/(5*ms) : 1
dgi/dt = -gi/(10*ms) : 1
"""


def _benchmark_synapses(b: Any, cells: Any, excitation: str, inhibition: str) -> list[Any]:
    return [
        b.Synapses(cells[:3200], cells, on_pre=excitation),
        b.Synapses(cells[3200:], cells, on_pre=inhibition),
    ]


def cuba(b: Any, method: str) -> list[Any]:
    cells = b.NeuronGroup(
        4000, _CUBA, threshold="v > -50*mV", reset="v = -60*mV", refractory=5 * b.ms, method=method
    )
    cells.v = "(-60 + 10*rand())*mV"
    for synapses in (pathways := _benchmark_synapses(b, cells, "ge += 1.62*mV", "gi -= 9*mV")):
        synapses.connect(p=0.02)
    return [cells, *pathways]


def cobahh(b: Any, method: str) -> list[Any]:
    """With our connections, since the converged rate differs from one draw to another."""
    cells = b.NeuronGroup(4000, _COBAHH, threshold="v > -20", refractory="v > -20", method=method)
    cells.v, cells.ge, cells.gi = "-65 + 5*randn()", "40 + 15*randn()", "200 + 120*randn()"
    ours = example("COBAHH").run(duration=1, variables=[], connections=True)
    for source, synapses in zip(
        "EI", pathways := _benchmark_synapses(b, cells, "ge += 6", "gi += 67"), strict=True
    ):
        onto_e, onto_i = (ours.connections(source, target) for target in "EI")
        pre, post = np.append(onto_e.pre, onto_i.pre), np.append(onto_e.post, onto_i.post.astype(int) + 3200)
        order = np.lexsort((post, pre))
        synapses.connect(i=pre[order].astype(int), j=post[order])
    return [cells, *pathways]


def brunel(b: Any, method: str) -> list[Any]:
    leak = "dv/dt = -v/(20*ms) : 1 (unless refractory)"
    cells = b.NeuronGroup(
        12_500, leak, threshold="v > 20", reset="v = 10", refractory=2 * b.ms, method=method
    )
    cells.v, rng = "20*rand()", np.random.default_rng(0)
    objects = [cells, b.PoissonInput(cells, "v", 1000, 20 * b.Hz, 0.1)]
    for sources, action in ((cells[:10_000], "v += 0.1"), (cells[10_000:], "v -= 0.5")):
        objects.append(synapses := b.Synapses(sources, cells, on_pre=action, delay=1.5 * b.ms))
        # Brian2 is far quicker when the synapses lie in the order of their sources.
        pre = np.concatenate(
            [rng.choice(len(sources), len(sources) // 10, replace=False) for _ in range(12_500)]
        )
        order = np.argsort(pre, kind="stable")
        synapses.connect(i=pre[order], j=order // (len(sources) // 10))
    return objects


def stdp(b: Any, method: str) -> list[Any]:
    equations = "dv/dt = (-74 - v - ge*v)/(10*ms) : 1\ndge/dt = -ge/(5*ms) : 1"
    cell = b.NeuronGroup(1, equations, threshold="v > -54", reset="v = -60", method=method)
    synapses = b.Synapses(
        inputs := b.PoissonGroup(1000, 15 * b.Hz),
        cell,
        "w : 1\ndP/dt = -P/(20*ms) : 1 (event-driven)\ndM/dt = -M/(20*ms) : 1 (event-driven)",
        on_pre="ge += 0.01*w; P += 0.01; w = clip(w + M, 0, 1)",
        on_post="M -= 0.0105; w = clip(w + P, 0, 1)",
    )
    synapses.connect()
    cell.v, synapses.w = -60, "rand()"
    return [cell, inputs, synapses]


def in_brian2(name: str, folder: Path, method: str, dt: float, duration: float) -> float:
    import brian2

    brian2.set_device("cpp_standalone", build_on_run=False)
    brian2.prefs.codegen.cpp.extra_compile_args_gcc = FLAGS
    brian2.prefs.devices.cpp_standalone.extra_make_args_unix = [f"-j{os.cpu_count()}"]
    brian2.BrianLogger.suppress_name("invalid_values")
    brian2.seed(0)
    brian2.defaultclock.dt = dt * brian2.ms
    cells, *others = globals()[name](brian2, method)
    monitor = brian2.SpikeMonitor(cells)
    brian2.Network(cells, monitor, *others).run(duration * brian2.ms, namespace={})
    brian2.device.build(directory=str(folder), with_output=False)
    return 1000.0 * monitor.num_spikes / len(cells) / duration if np.isfinite(cells.v_[:]).all() else np.nan


def brunel_in_nest(folder: Path, dt: float, duration: float) -> float:
    import nest

    from benchmarks.measure import timed

    nest.resolution = dt
    values = dict(
        C_m=1.0, tau_m=20.0, t_ref=2.0, E_L=0.0, V_reset=10.0, V_th=20.0, V_m=nest.random.uniform(0, 20)
    )
    cells, recorder = nest.Create("iaf_psc_delta", 12_500, values), nest.Create("spike_recorder")
    nest.Connect(
        nest.Create("poisson_generator", params={"rate": 20_000.0}),
        cells,
        syn_spec=dict(weight=0.1, delay=1.5),
    )
    for sources, weight in ((cells[:10_000], 0.1), (cells[10_000:], -0.5)):
        rule = dict(rule="fixed_indegree", indegree=len(sources) // 10)
        nest.Connect(sources, cells, rule, dict(synapse_model="static_synapse_hpc", weight=weight, delay=1.5))
    nest.Connect(cells, recorder)
    with nest.RunManager():
        seconds = timed(lambda: nest.Run(duration))
    folder.mkdir(parents=True)
    (folder / "seconds").write_text(str(seconds))
    return 1000 * recorder.n_events / 12_500 / duration


if __name__ == "__main__":
    name, folder = sys.argv[1], Path(sys.argv[2])
    method, dt, duration = sys.argv[3], float(sys.argv[4]), float(sys.argv[5])
    rate = (
        brunel_in_nest(folder, dt, duration)
        if name == "nest"
        else in_brian2(name, folder, method, dt, duration)
    )
    (folder / "rate").write_text(str(rate))
