"""Branches, curves and diagrams as tables and as files."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.contents import Contents, Part
from dynalyze.bifurcation.results import Result
from dynalyze.bifurcation.search.attractors import Attractor
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, write_text
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.formats.results_archive import ARCHIVE, CONTENTS, pack

# A column is (its own name or None, the model's name or None), so that no name of a user's can clash.
_Columns = dict[tuple[str | None, str | None], list[Any]]
_TEXT = ("solution", "stability", "criticality", "point")


def _columns(part: Part) -> _Columns:
    states = part.model.states
    columns: _Columns = {(None, name): list(values) for name, values in part.varied.items()}
    if part.orbits:
        for name in states:
            columns["min", name] = [orbit.minima[name] for orbit in part.orbits]
            columns["max", name] = [orbit.maxima[name] for orbit in part.orbits]
    else:
        columns |= {(None, name): list(x) for name, x in zip(states, part.states.T, strict=True)}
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
        for key, column in columns.items():
            column.insert(len(column) if end else 0, known.get(key, _blank(key)))
    return columns


def _simulated(attractor: Attractor, result: Result) -> _Columns:
    """One row, on no branch."""
    solution = {"rest": "equilibrium", "periodic": "orbit"}.get(attractor.kind, attractor.kind)
    row: dict[Any, Any] = {("branch", None): -1, ("solution", None): solution, ("stability", None): "stable"}
    row[None, result.parameter] = attractor.value
    for name, samples in zip(result.model.states, attractor.samples.T, strict=True):
        if attractor.kind == "rest":
            row[None, name] = attractor.state[name]
        else:
            row["min", name], row["max", name] = samples.min(), samples.max()
    row |= {("period", None): attractor.period, ("exponent", None): attractor.exponent}
    return {key: [cell] for key, cell in row.items() if cell is not None}


def _blank(key: tuple[str | None, str | None]) -> str | float:
    return "" if key[0] in _TEXT else np.nan


def _joined(contents: Contents, result: Result) -> _Columns:
    tables = [_columns(part) for part in contents.parts]
    value = (None, result.parameter)
    for number, (part, table) in enumerate(zip(contents.parts, tables, strict=True)):
        table["branch", None] = [number] * len(table[value])
        table["solution", None] = [part.solution] * len(table[value])
    tables += [_simulated(attractor, result) for attractor in contents.simulated]
    keys = dict.fromkeys([("branch", None), ("solution", None), value, *(k for t in tables for k in t)])
    return {
        key: [cell for table in tables for cell in table.get(key, [_blank(key)] * len(table[value]))]
        for key in sorted(keys, key=lambda key: key[0] in _TEXT[1:])
    }


def to_dataset(result: Result) -> xr.Dataset:
    """One row for each solution. A column of ours whose name the model uses gets a trailing underscore."""
    model, contents = result.model, result.contents()
    columns = _joined(contents, result) if contents.span else _columns(contents.parts[0])
    taken = {*model.states, *model.parameters}

    def unused(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    row, variables = unused("row"), {}
    for (ours, theirs), cells in columns.items():
        name = unused(f"{theirs}_{ours}" if theirs else ours) if ours else theirs
        unit = model.units.get(theirs or ("t" if ours == "period" else ""))
        variables[name] = (
            row,
            np.array(cells, str if ours in _TEXT else None),
            {"units": unit} if unit else {},
        )
    return xr.Dataset(variables, attrs={"model": model.name, "parameter": result.parameter})


def _csv(table: xr.Dataset) -> str:
    # Names are identifiers and every other word is ours, so a spreadsheet finds no formula here.
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table.data_vars)
    for row in zip(*(column.values.tolist() for column in table.data_vars.values()), strict=True):
        writer.writerow(["" if cell != cell else cell for cell in row])
    return text.getvalue()


def save_result(result: Result, path: PathLike) -> Path:
    """Write NetCDF (.nc), which `dz.open` restores whole, or the table alone (.csv)."""
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        return write_text(path, _csv(to_dataset(result)))
    if suffix != ".nc":
        raise DynalyzeError(
            f"Cannot tell the format of {path}: end it in .nc or .csv. For a figure use plot(), and for a "
            "page to_html()."
        )
    tree = xr.DataTree.from_dict({"/": to_dataset(result), ARCHIVE: pack(result)})
    return write_netcdf(tree, path, CONTENTS[type(result)])
