"""Branches, curves and diagrams as tables and as files."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.contents import Contents, Part, along, is_period, timing, unit_of
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.search.attractors import Attractor
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, user_path, write_text
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.formats.results_archive import ARCHIVE, pack, stored_name
from dynalyze.formats.trajectories import save_trajectory
from dynalyze.integration.trajectory import Trajectory
from dynalyze.tables import Columns, named_columns

# A column is (its own name or None, the model's name or None), so that no name of a user's can clash.
_Columns = dict[tuple[str | None, str | None], list[Any]]
_TEXT = ("solution", "stability", "criticality", "point")


def _extrema(orbit: Orbit, quantity: str) -> tuple[float, float]:
    is_kept = quantity in orbit.minima
    return (orbit.minima[quantity], orbit.maxima[quantity]) if is_kept else orbit.extrema(quantity)


def _columns(part: Part, quantities: Mapping[str, str]) -> _Columns:
    columns: _Columns = {(None, name): list(values) for name, values in part.varied.items()}
    for name, quantity in quantities.items():
        if is_period(part.model, quantity):
            if part.periods is not None:
                columns[None, name] = list(timing(part.model, quantity, part.periods))
        elif part.orbits:
            low, high = zip(*(_extrema(orbit, quantity) for orbit in part.orbits), strict=True)
            columns["min", name], columns["max", name] = list(low), list(high)
        else:
            columns[None, name] = list(along(part.model, quantity, part.states, part.varied))
    if part.periods is not None:
        columns["period", None] = list(part.periods)
    if part.stabilities:
        columns["stability", None] = part.stabilities
    criticality = [word or "" for word in part.criticality or [None] * len(part)]
    kinds = [""] * len(part)
    for point in part.points:
        if point not in part.limits.values():
            row = part.row_of(point)
            kinds[row] = f"{kinds[row]} {point.kind}".strip()
            criticality[row] = point.criticality or criticality[row]
    columns |= {("point", None): kinds, ("criticality", None): criticality}
    for end, limit in part.limits.items():
        known = {
            (None, part.parameter): limit.value,
            ("period", None): np.inf,
            ("point", None): str(limit.kind),
        }
        known |= {
            (None, name): timing(part.model, q, np.inf)
            for name, q in quantities.items()
            if is_period(part.model, q)
        }
        for key, column in columns.items():
            column.insert(len(column) if end else 0, known.get(key, _blank(key)))
    return columns


def _simulated(attractor: Attractor, result: Result, quantities: Mapping[str, str]) -> _Columns:
    """One row, on no branch."""
    solution = {"rest": "equilibrium", "periodic": "orbit"}.get(attractor.kind, attractor.kind)
    row: dict[Any, Any] = {("branch", None): -1, ("solution", None): solution, ("stability", None): "stable"}
    row[None, result.parameter] = attractor.value
    for name, quantity in quantities.items():
        if is_period(result.model, quantity):
            row[None, name] = timing(result.model, quantity, attractor.period or np.nan)
            continue
        samples = along(result.model, quantity, attractor.samples, {result.parameter: attractor.value})
        if attractor.kind == "rest":
            row[None, name] = samples[0]
        else:
            row["min", name], row["max", name] = samples.min(), samples.max()
    row |= {("period", None): attractor.period, ("exponent", None): attractor.exponent}
    return {key: [cell] for key, cell in row.items() if cell is not None}


def _blank(key: tuple[str | None, str | None]) -> str | float:
    return "" if key[0] in _TEXT else np.nan


def _joined(contents: Contents, result: Result, quantities: Mapping[str, str]) -> _Columns:
    tables = [_columns(part, quantities) for part in contents.parts]
    value = (None, result.parameter)
    for number, (part, table) in enumerate(zip(contents.parts, tables, strict=True)):
        table["branch", None] = [number] * len(table[value])
        table["solution", None] = [part.solution] * len(table[value])
    tables += [_simulated(attractor, result, quantities) for attractor in contents.simulated]
    keys = dict.fromkeys([("branch", None), ("solution", None), value, *(k for t in tables for k in t)])
    return {
        key: [cell for table in tables for cell in table.get(key, [_blank(key)] * len(table[value]))]
        for key in sorted(keys, key=lambda key: key[0] in _TEXT[1:])
    }


def to_dataset(result: Result, more: Columns = ()) -> xr.Dataset:
    """One row for each solution. A column of ours whose name the model uses gets a trailing underscore."""
    model, contents = result.model, result.contents()
    usual = {*model.states, result.parameter, *["period"] * is_period(model, "period")}
    added = {name: text for name, text in named_columns(more).items() if name != text or name not in usual}
    if clash := added.keys() & {*model.states, *(name for part in contents.parts for name in part.varied)}:
        raise DynalyzeError(f"The table already has a column {min(clash)!r}.")
    quantities = {name: name for name in model.states} | added
    columns = (
        _joined(contents, result, quantities) if contents.span else _columns(contents.parts[0], quantities)
    )
    taken = {*model.states, *model.parameters, *added}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    row, variables = unused("row"), {}
    for (ours, theirs), cells in columns.items():
        name = unused(f"{theirs}_{ours}" if theirs else ours) if ours else theirs
        unit = (
            unit_of(model, quantities.get(theirs, theirs))
            if theirs
            else model.units.get("t")
            if ours == "period"
            else ""
        )
        variables[name] = (
            row,
            np.array(cells, str if ours in _TEXT else None),
            {"units": unit} if unit else {},
        )
    return xr.Dataset(variables, attrs={"model": model.name, "parameter": result.parameter})


def _csv(table: xr.Dataset) -> str:
    # Names are identifiers or bracketed, and all other words are ours, so a spreadsheet finds no formula.
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table.data_vars)
    for row in zip(*(column.values.tolist() for column in table.data_vars.values()), strict=True):
        writer.writerow(["" if cell != cell else cell for cell in row])
    return text.getvalue()


def _is_csv(path: PathLike) -> bool:
    suffix = user_path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise DynalyzeError(
            f"Cannot tell the format of {path}: end it in .nc or .csv. For a figure use plot(), and for a "
            "page to_html()."
        )
    return suffix == ".csv"


def _save_whole(result: Result | Orbit, table: xr.Dataset, path: PathLike) -> Path:
    tree = xr.DataTree.from_dict({"/": table, ARCHIVE: pack(result)})
    return write_netcdf(tree, path, stored_name(result))


def save_result(result: Result, path: PathLike, columns: Columns = ()) -> Path:
    """Write NetCDF (.nc), which `dz.open` restores whole, or the table alone (.csv)."""
    if _is_csv(path):
        return write_text(path, _csv(to_dataset(result, columns)))
    return _save_whole(result, to_dataset(result, columns), path)


def save_orbit(orbit: Orbit, path: PathLike, columns: Columns = ()) -> Path:
    """The same for one orbit, whose table has a row for each time of one period."""
    course = Trajectory(orbit.model, orbit.t, orbit.x)
    table = course.to_dataset().drop_dims("spike", errors="ignore")
    table = table.assign({name: ("t", course[text]) for name, text in named_columns(columns).items()})
    return save_trajectory(table, path) if _is_csv(path) else _save_whole(orbit, table, path)
