"""One run: its settings, which an earlier run may give, and the way from an assembly to a `Run`."""

import contextlib
import importlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
import xarray as xr

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike
from dynalyze.interrupts import watched
from dynalyze.symbolic.expressions import names_in
from network.simulator.arrivals import Arrivals
from network.simulator.assembly import Assembly
from network.simulator.endings import Ending, Handover, learnt
from network.simulator.parts import Parts
from network.simulator.recording import Recorder
from network.simulator.runs import Run
from network.simulator.schedule import Schedule, schedule
from network.simulator.values import count

STEP = 0.025
BACKENDS = {"native": "network.simulator.native.backend", "brian2": "network.simulator.brian.backend"}
METHODS = ("rk4", "exponential_euler", "euler")
_BRIAN2_BYTES = 80  # for each connection, beyond our own


def _earlier(initial: Run | PathLike) -> Run:
    if isinstance(initial, str | os.PathLike):
        from network.simulator.storage import open_run

        initial = open_run(initial)
    if not isinstance(initial, Run):
        raise DynalyzeError(
            f"initial= takes an earlier run, not {type(initial).__name__}. Starting states go to add()."
        )
    if initial.ending is None:
        raise DynalyzeError("The run in initial= was saved in format 1, without its last state.")
    return initial


@dataclass(frozen=True)
class Settings:
    """The checked arguments of `Network.run` that decide its numbers."""

    seed: int
    wiring_seed: int
    backend: str
    method: str
    threads: int
    dt: float
    settle: float
    earlier: Run | None

    @staticmethod
    def of(
        initial: Run | PathLike | None,
        seed: int | None,
        wiring_seed: int | None,
        backend: str | None,
        method: str | None,
        threads: int,
        dt: float | None,
        settle: float | None,
        usual_settle: float,
    ) -> "Settings":
        given: dict[str, Any] = dict(
            seed=seed, wiring_seed=wiring_seed, backend=backend, method=method, dt=dt, settle=settle
        )
        given = {name: value for name, value in given.items() if value is not None}
        values = dict(
            seed=0,
            wiring_seed=given.get("seed", 0),
            backend="native",
            method="rk4",
            dt=STEP,
            settle=usual_settle,
        )
        earlier = None if initial is None else _earlier(initial)
        if earlier is not None:
            if given.pop("settle", 0) != 0:
                raise DynalyzeError("A run that continues another does not settle: leave out settle=.")
            values = {name: getattr(earlier, name) for name in values}
            for name in ("wiring_seed", "backend", "method", "dt"):
                if given.get(name, values[name]) != values[name]:
                    raise DynalyzeError(
                        f"The run in initial= has {name}={values[name]!r}, "
                        f"and cannot go on with {given[name]!r}."
                    )
        given = values | given
        if given["backend"] not in BACKENDS:
            raise DynalyzeError(f"Unknown back end {backend!r}.{suggestion(str(backend), BACKENDS)}")
        if given["method"] not in METHODS:
            raise DynalyzeError(f"Unknown method {method!r}.{suggestion(str(method), METHODS)}")
        given |= {
            name: count(given[name], f"The {name.replace('_', ' ')}", 0) for name in ("seed", "wiring_seed")
        }
        return Settings(**given, threads=count(threads, "The number of threads"), earlier=earlier)

    @property
    def overhead(self) -> int:
        return _BRIAN2_BYTES if self.backend == "brian2" else 0

    def schedule(
        self, parts: Parts, drive: xr.DataArray | float, duration: float | None, bin: float
    ) -> Schedule:
        since = None if self.earlier is None else round(self.earlier.start + self.earlier.duration, 9)
        steps = schedule(drive, duration, self.dt, self.settle, bin, since)
        signals = [
            *(stimulus.current for stimulus in parts.stimuli),
            *(given.rate for given in parts.poisson),
        ]
        is_driven = isinstance(steps.drive, xr.DataArray) or steps.drive != 0
        if is_driven and not any(isinstance(s, sp.Expr) and "drive" in names_in(s) for s in signals):
            raise DynalyzeError(
                "No population takes the drive. Call stimulate() first, or give only duration=."
            )
        return replace(steps, method=self.method)


def simulate(
    assembly: Assembly,
    settings: Settings,
    recorder: Recorder,
    parameters: Mapping[str, float | str],
    bin: float,
    keeps_connections: bool,
    stream: PathLike | None,
) -> Run:
    """Run a back end, and gather what it did."""
    systems, steps, earlier = assembly.systems, recorder.schedule, settings.earlier
    handover = streams = None
    if earlier is not None and earlier.ending is not None:
        (handover := Handover(earlier.ending)).fill(learnt(systems))
        streams = earlier.ending.streams if settings.seed == earlier.seed else None
    arrivals = Arrivals(systems, steps, settings.seed, streams)
    links = [link for link in assembly.links if keeps_connections or link.is_plastic]
    fixed = [
        None if link.is_plastic else link.dataset(0.0, steps.dt) for link in links
    ]  # refused early if too large
    with watched(), contextlib.ExitStack() as stack:
        if stream is not None:
            from network.simulator.storage import streaming

            file = stack.enter_context(streaming(stream, recorder.reduce))
            recorder.reduce = file.append
        recorder.allocate()
        recorder.weights.note(steps.first)
        backend = importlib.import_module(BACKENDS[settings.backend])
        arrays = backend.simulate(systems, recorder, arrivals, handover, settings.threads)
        run = Run(
            {probe.system.population.name: recorder.result(probe) for probe in recorder.probes},
            *(steps.duration, steps.dt, bin, abs(steps.time(0)), settings.seed, settings.backend),
            *(parameters, steps.drive, steps.start, settings.wiring_seed),
            Ending(arrays | dict(learnt(systems)), arrivals.streams),
            [
                link.dataset(steps.time(steps.steps), steps.dt).assign(recorder.weights.of(link))
                if found is None
                else found
                for link, found in zip(links, fixed, strict=True)
            ],
            settings.method,
        )
        if stream is not None:
            file.finish(run)
    return run
