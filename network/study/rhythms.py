"""Where the cortex fires out of step and where it has a shared rhythm, over its conductances and drive."""

import functools
import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from network.analysis.states.asynchronous import relaxed
from network.analysis.states.checking import simulated
from network.analysis.states.description import Unreached
from network.analysis.states.results import hertz
from network.analysis.states.settings import Driven
from network.analysis.states.theory import Theory
from network.simulator.values import Array
from network.study.responses import Sweeping
from network.study.settings import Cortex, cortex_from

NAMES = ("g_E", "g_I", "drive")
AXES = {
    "g_E": (0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.6),
    "g_I": (0.004, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0),
    "drive": (0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 1.0),
}
BANDS = {"slow": (0, 30), "gamma": (30, 100), "fast": (100, np.inf)}  # Hz

_HALVINGS = 2  # of a step of the grid, before a boundary is interpolated
_ENLARGED, _DURATION = 8, 1000.0  # a simulation has so many times the cortex's cells, and lasts so many ms
_DRIFT, _STAGES, _STAGE = 400.0, 8, 40.0  # before that: ms uncoupled, and stages of coupling with their ms

Place = tuple[float, ...]  # the values of `NAMES`


@dataclass(frozen=True)
class Plane:
    """A grid in two of `NAMES`, at one value of the third."""

    title: str
    x: str
    y: str
    fixed: float

    def places(self) -> Array:
        """Shape (y, x, 3)."""
        grids = dict(zip((self.x, self.y), np.meshgrid(AXES[self.x], AXES[self.y]), strict=True))
        return np.stack([grids.get(name, np.full_like(grids[self.x], self.fixed)) for name in NAMES], axis=-1)


@functools.cache
def _theory(cortex: str) -> Theory:
    return Theory(Driven(cortex_from(json.loads(cortex)), 0.0), dict.fromkeys(NAMES, (0.0, 1.0)))


def state_at(cortex: str, place: Sequence[float]) -> dict[str, float]:
    """The asynchronous state that is reached from low rates, or NaN where the theory does not reach.

    `excess` is positive where it is unstable. `frequency` is that of its least unstable or damped mode.
    """
    theory = _theory(cortex)
    try:
        with np.errstate(all="ignore"):
            balance = relaxed(theory, theory.least, place)[1]
            found = balance.stability
    except Unreached:
        return dict.fromkeys(("excess", "frequency", "rate_E", "rate_I"), np.nan)
    sign = np.nan if found.unstable is None else 1 if found.unstable else -1
    mode = next(iter(np.flatnonzero(found.excesses * sign > 0)), None)
    return {
        "excess": sign * (1.0 if mode is None else min(abs(found.excesses[mode]), 1.0)),
        "frequency": np.nan if mode is None else hertz(found.omegas[mode]),
        **{f"rate_{name}": rate for name, rate in balance.rates.items()},
    }


def _node(cortex: str, places: Sequence[Place], *, node: int) -> dict[str, float]:
    return state_at(cortex, places[node])


def _boundary(cortex: str, edges: Sequence[Any], *, edge: int) -> dict[str, float]:
    """The onset between a stable place and an unstable one, each given with its excess and frequency."""
    ends = [np.array(end) for end in edges[edge]]
    for _ in range(_HALVINGS):
        found = state_at(cortex, middle := (ends[0][:3] + ends[1][:3]) / 2)
        if np.isnan(found["excess"]):
            break
        ends[int(found["excess"] > 0)] = np.array([*middle, found["excess"], found["frequency"]])
    stable, unstable = ends
    onset = stable + stable[3] / (stable[3] - unstable[3]) * (unstable - stable)
    is_one_mode = abs(stable[4] / unstable[4] - 1) < 0.3
    return dict(zip(NAMES, onset[:3], strict=True)) | {"frequency": (onset if is_one_mode else unstable)[4]}


def _run(cortex: str, places: Sequence[Place], seed: int, *, run: int) -> dict[str, float]:
    settings = json.loads(cortex)
    sizes = {n: _ENLARGED * int(cortex_from(settings).parameters[n]) for n in ("n_E", "n_I")}
    large, (g_E, g_I, drive), earlier = cortex_from(settings | sizes), places[run], None
    # A sudden start would put the cells in step. So they drift apart first, and are then coupled by degrees,
    # with inhibition before excitation.
    shares = np.linspace(0, 1, _STAGES + 1).tolist()
    for stage, (to_E, to_I) in enumerate([*((0, s**2) for s in shares), *((s, 1) for s in shares[1:-1])]):
        coupled, duration = large.with_parameters(g_E=to_E * g_E, g_I=to_I * g_I), _STAGE if stage else _DRIFT
        earlier = coupled.run(drive, duration=duration, seed=seed, initial=earlier, variables=[])
    found = simulated(
        Driven(large.with_parameters(g_E=g_E, g_I=g_I), drive), 0, _DURATION, seed, initial=earlier
    )
    rates = {f"rate_{name}": rate for name, rate in found.rates.items()}
    return {"frequency": found.frequency or np.nan, "synchrony": max(found.synchrony.values()), **rates}


def _edges(plane: Plane, states: xr.Dataset) -> Iterator[list[list[float]]]:
    """The steps of the grid over which stability changes, from the stable end."""
    places = plane.places()
    columns = [states[name].values.reshape(*places.shape[:2], 1) for name in ("excess", "frequency")]
    table = np.concatenate([places, *columns], axis=-1)
    for line in (*table, *table.swapaxes(0, 1)):
        for pair in itertools.pairwise(line):
            if pair[0][3] * pair[1][3] < 0:
                yield sorted((end.tolist() for end in pair), key=lambda end: end[3])


def _checks(edges: Sequence[Any], frequencies: Array) -> Iterator[Any]:
    """For the boundary of each band, the step whose ends lie most clearly on its two sides."""
    for low, high in BANDS.values():
        within = [edge for edge, f in zip(edges, frequencies, strict=True) if low <= f < high]
        if within:
            yield from max(within, key=lambda edge: min(-edge[0][3], edge[1][3]))


def _placed(data: xr.Dataset, places: Sequence[Sequence[float]], dimension: str) -> xr.Dataset:
    return data.assign({name: (dimension, [place[k] for place in places]) for k, name in enumerate(NAMES)})


def mapped(plane: Plane, cortex: Cortex, seed: int, sweeping: Sweeping) -> dict[str, xr.Dataset]:
    """The "states" on the grid, the "onsets" between them, and "runs" on both sides of those."""
    text = json.dumps(dict(sorted(cortex.items())))
    _theory(text)  # what the theory refuses outright is refused before any work
    places = [tuple(place) for place in plane.places().reshape(-1, 3).tolist()]
    states = sweeping.part(0, 0.45).sweep(
        functools.partial(_node, text, places), {"node": range(len(places))}
    )
    found = {"states": _placed(states, places, "node")}
    if edges := list(_edges(plane, states)):
        grid = {"edge": range(len(edges))}
        found["onsets"] = sweeping.part(0.45, 0.75).sweep(functools.partial(_boundary, text, edges), grid)
    if edges and (
        sides := list(dict.fromkeys(map(tuple, _checks(edges, found["onsets"]["frequency"].values))))
    ):
        function = functools.partial(_run, text, [side[:3] for side in sides], seed)
        runs = _placed(sweeping.part(0.75, 1).sweep(function, {"run": range(len(sides))}), sides, "run")
        found["runs"] = runs.assign(excess=("run", [side[3] for side in sides]))
    return found
