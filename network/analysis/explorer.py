"""Runs in motion: a page on which a time slider moves every cell along its diagram."""

import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.explorer.drawing import drawing
from dynalyze.explorer.page import Page, Shape, build_page
from dynalyze.files import PathLike
from dynalyze.plotting.traces import outline
from network.analysis.overlay import (
    COLOURS,
    Runs,
    averaged_parameters,
    cell_diagram,
    conditions,
    drawable,
    first_view,
    input_of,
)
from network.simulator.runs import PopulationRun, Run
from network.simulator.values import Array

# These keep a page under 15 MB, however large the run.
MAX_CELLS = 300  # over all populations
MAX_SAMPLES = 1_600_000  # cells × frames × runs
MAX_SPIKES = 400_000
_TRACES = ("v", "i_assemble", "epsc", "ipsc")


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


def _frames(values: Array, merged: int) -> Array:
    """Means over each `merged` bins of the first axis."""
    starts = np.arange(0, len(values), merged)
    return (np.add.reduceat(values, starts).T / np.diff([*starts, len(values)])).T


def _quantised(values: Array) -> dict[str, Array]:
    """(frame, cell) as 256 levels for each cell. Steps from one frame to the next compress well."""
    low, step = values.min(axis=0), np.ptp(values, axis=0) / 255
    levels = np.round((values - low) / np.where(step > 0, step, 1)).astype(np.uint8).T
    return {"low": low, "step": step, "changes": np.diff(levels, prepend=np.uint8(0))}


def _activity(cells: PopulationRun, shown: Array, merged: int, spike_share: float) -> dict[str, Any]:
    traces = {
        name: _quantised(_frames(cells[name].sel(cell=shown).values, merged))
        for name in _TRACES
        if name in cells.traces
    }
    trains = [cells.spike_trains[cell] for cell in shown]
    kept = set(_evenly(np.arange(len(shown)), max(1, int(spike_share * len(shown)))).tolist())
    spikes = [Shape(train if number in kept else train[:0]) for number, train in enumerate(trains)]
    return {"traces": traces, "spikes": spikes, "rate": float(cells.rates.mean())}


def _shown_cells(groups: Sequence[PopulationRun], share: float) -> Array:
    for cells in groups:
        cells["v"], cells["i_assemble"]  # each names itself if it was not recorded
    common = np.array(sorted(set.intersection(*(set(cells.v["cell"].values.tolist()) for cells in groups))))
    if not common.size:
        raise DynalyzeError(f"The runs recorded no cell of {groups[0].name} in common.")
    return _evenly(common, max(1, int(share * len(common))))


def _drive(run: Run) -> dict[str, Any] | None:
    if not isinstance(run.drive, xr.DataArray):
        return None
    merged = math.ceil(run.drive.size / 20_000)
    return {
        key: Shape(_frames(v.values, merged)) for key, v in (("t", run.drive["time"]), ("level", run.drive))
    }


def _describe(named: dict[str, Run], diagrams: Mapping[str, Diagram | Branch]) -> dict[str, Any]:
    runs = list(named.values())
    for name in diagrams:
        if name not in runs[0]:
            raise DynalyzeError(f"Unknown population {name!r}.{suggestion(name, runs[0])}")
    names = drawable(runs[0])
    input_of(runs[0][names[0]])
    groups = {name: [run[name] for run in runs] for name in names}
    recorded = sum(cells[0].v.sizes["cell"] for cells in groups.values())
    shown = {name: _shown_cells(cells, min(1.0, MAX_CELLS / recorded)) for name, cells in groups.items()}
    times = groups[names[0]][0].v["time"].values
    if not all(np.array_equal(cells.v["time"], times) for group in groups.values() for cells in group):
        raise DynalyzeError("Runs on one page need the same duration, the same start and the same bin.")
    count = sum(map(len, shown.values()))
    merged = math.ceil(len(times) * count * len(runs) / MAX_SAMPLES)
    spikes = sum(len(c.spike_trains[cell]) for name in names for c in groups[name] for cell in shown[name])
    spike_share = min(1.0, MAX_SPIKES / max(spikes, 1))
    size = sum(cells.size for cells in runs[0].values())
    notes = [f"The page shows {count} of the {size} cells."] * (count < size)
    notes += [f"Each frame is the mean of {merged} recorded bins."] * (merged > 1)
    notes += [f"The raster has the spikes of {spike_share:.0%} of the cells shown."] * (spike_share < 1)
    populations = []
    for name, group in groups.items():
        diagram, y = cell_diagram(group, diagrams.get(name)), group[0].voltage
        contents = diagram.contents()
        if averaged := averaged_parameters(group[0]):
            notes.append(f"The diagram of {name} has the mean of its cells' {', '.join(averaged)}.")
        notes += [f"{name}: {note}" for note in contents.notes]
        populations.append(
            {
                "name": name,
                "model": group[0].model.name,
                "unit": group[0].i_assemble.attrs.get("units", ""),
                "voltageUnit": group[0].v.attrs.get("units", ""),
                "cells": shown[name].tolist(),
                "view": drawing(diagram, y, outline(diagram, contents, y)),
                "inputs": first_view(group, diagram),
                "voltages": [min(float(c.v.min()) for c in group), max(float(c.v.max()) for c in group)],
                "runs": [_activity(cells, shown[name], merged, spike_share) for cells in group],
            }
        )
    drive = runs[0].drive
    return {
        "runs": [
            {"name": name, "colour": colour, "drive": _drive(run)}
            for (name, run), colour in zip(named.items(), COLOURS, strict=False)
        ],
        "driveTitle": "The sound's envelope" if "sound" in getattr(drive, "attrs", ()) else "The drive",
        "times": times[::merged],
        "span": [runs[0].start, runs[0].start + runs[0].duration],
        "populations": populations,
        "notes": notes,
    }


def run_to_html(
    runs: Runs,
    path: PathLike | None = None,
    *,
    diagrams: Mapping[str, Diagram | Branch] | None = None,
    title: str = "The network on its cells' diagrams",
) -> Page:
    """The page of a run, or of several by name. It is also written to `path`, if one is given.

    Args:
        runs: A run, or a mapping such as {"clean": a, "noisy": b}. They must hold `v` and `i_assemble`.
        diagrams: The diagram of any population for which it has been computed already.
    """
    named, script = conditions(runs), resources.files(__package__) / "explorer.js"
    return build_page(title, lambda: _describe(named, diagrams or {}), script, path)
