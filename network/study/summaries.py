"""Each experiment's result as a few rows of numbers, for the terminal and for JSON."""

import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from dynalyze.tables import Table

Rows = list[dict[str, Any]]

HEADINGS = {
    "noise_db": "Noise (dB)",
    "modulation": "Rate (Hz)",
    "tau_GABA": "tau_GABA (ms)",
    "thalamic_mean": "Thalamic (µA/cm²)",
    "rate_E": "E (Hz)",
    "rate_I": "I (Hz)",
    "driven_rate": "E, driven (Hz)",
    "gbo_maximum": "GBO max (mV²)",
    "lfp_gbo_maximum": "of the LFP",
    "peak_count": "Peaks",
    "entropy": "Entropy (bits)",
    "epsc": "EPSC (µA/cm²)",
    "ipsc": "IPSC",
    "ei_ratio": "E-I ratio",
    "power": "Power (mV²)",
    "phase_locking": "Phase locking",
    "thalamic_power": "Thalamic power",
    "g_E": "g_E",
    "paper_state": "In the paper",
}


def _rows(columns: Mapping[str, xr.DataArray], *dims: str) -> Rows:
    means = xr.Dataset({name: values.reset_coords(drop=True) for name, values in columns.items()})
    means = means.mean("seed") if "seed" in means.dims else means
    return means.to_dataframe(dims).reset_index().to_dict("records")


def response_rows(data: xr.Dataset, *dims: str, currents: bool = False) -> Rows:
    """The main measures along `dims`, as means over the seeds. GBO measures are per cell unless named."""
    cells = data.sel(source="cells", population="E")
    inputs = ("epsc", "ipsc", "ei_ratio") if currents else ("thalamic_mean",)
    columns = {
        **{name: cells[name] for name in inputs},
        "rate_E": cells["rate"],
        "rate_I": data["rate"].sel(population="I"),
        "gbo_maximum": cells["gbo_maximum"],
        "lfp_gbo_maximum": data["gbo_maximum"].sel(source="lfp"),
        **{name: cells[name] for name in ("peak_count", "entropy")},
    }
    return _rows(columns, *dims)


def knee_rows(data: xr.Dataset) -> Rows:
    """The knee of each trend of `noise_series`, with its slopes per dB."""
    return _rows({name: data[name] for name in ("knee", "slope_below", "slope_above", "knee_test")}, "trend")


def state_rows(data: xr.Dataset) -> Rows:
    """Every point of `state_map`."""
    columns = {"driven_rate": data["driven_rate"], "entropy": data["entropy"].sel(source="cells")}
    rows = _rows(columns, "noise_db", "g_E")
    states = data["state"].transpose("noise_db", "g_E").values.flat
    return [row | {"state": str(state)} for row, state in zip(rows, states, strict=True)]


def example_rows(data: xr.Dataset) -> Rows:
    """The four examples of `state_map`."""
    names = ("noise_db", "g_E", "state", "paper_state")
    return _rows({name: data[f"example_{name}"] for name in names}, "example")


def steady_state_rows(data: xr.Dataset) -> Rows:
    """Every point of `steady_state_series`."""
    names = ("g_E", "tau_GABA", "power", "evoked_power", "phase_locking", "thalamic_power")
    rows = _rows({name: data[name] for name in names}, "stimulus", "setting", "modulation")
    return [{name: value for name, value in row.items() if name != "setting"} for row in rows]


def table(title: str, rows: Rows) -> Table:
    """Rows to three significant figures."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            return value
        return "-" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    headings = [HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in rows[0]]
    return Table(title, headings, [[cell(value) for value in row.values()] for row in rows])
