"""Fig. 3 of Feng and Li (2025): where a sound, clean and in noise, puts each cell on its diagram."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dynalyze.bifurcation.points import SpecialPoint
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.neuro.window import locate_hbp
from dynalyze.tables import Table, Tabulated
from network.analysis.prediction import Inputs, require_length
from network.analysis.tally import Tally, input_range
from network.analysis.windows import CURRENT, firing_diagram, true_kind
from network.auditory.thalamus import SPEECH_DB, Noise, Source, thalamic_drive
from network.simulator.values import Array, Indices
from network.study.settings import Cortex, cortex_attrs, cortex_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EDGES = ("HBP_L", "HBP_R")

Report = Callable[[float, str], object]


@dataclass(frozen=True, eq=False, repr=False)
class Fig3(Tabulated):
    """Each mapping has the populations "E" and "I" as its keys.

    Attributes:
        diagrams: The cell's equilibria and orbits against I_assemble.
        windows: Its HBP_L and HBP_R.
        populations: What the cells did, over `condition` (clean, noisy).
        inputs: For `conductance_planes`, each cell's input and spikes over time. Empty unless asked for.
        attrs: The settings.
    """

    diagrams: dict[str, Diagram]
    windows: dict[str, tuple[SpecialPoint, SpecialPoint]]
    populations: dict[str, xr.Dataset]
    inputs: dict[str, xr.Dataset]
    attrs: dict[str, Any]

    def edges(self, population: str) -> dict[str, dict[str, Any]]:
        """The value and the true kind of HBP_L and HBP_R."""
        return {
            name: {"value": point.value, "kind": true_kind(point, self.diagrams[population])}
            for name, point in zip(EDGES, self.windows[population], strict=True)
        }

    def to_dict(self) -> dict[str, Any]:
        """The tables' numbers, as plain data."""
        found: dict[str, Any] = {}
        for name, data in self.populations.items():
            found[name] = self.edges(name)
            for condition in data["condition"].values.tolist():
                row = data.sel(condition=condition)
                means = {key: float(row[key].mean()) for key in ("rate", "i_assemble", "epsc", "ipsc")}
                found[name][condition] = row["share"].to_series().to_dict() | means
        return found

    def tables(self) -> list[Table]:
        """The firing windows, and the share of time that cells spent below, inside and above them."""
        windows, shares = [], []
        for name, found in self.to_dict().items():
            edges = (f"{found[edge]['value']:.6g}, {found[edge]['kind']}" for edge in EDGES)
            windows.append([name, self.diagrams[name].model.name, *edges])
            for condition in ("clean", "noisy"):
                row = found[condition]
                places = (f"{row[place]:.1%}" for place in ("below", "inside", "above"))
                means = (f"{row[key]:z.3f}" for key in ("i_assemble", "epsc", "ipsc"))
                shares.append([name, condition, *places, f"{row['rate']:.1f}", *means])
        headings = ["Cells", "Sound", "Below", "Inside", "Above", "Rate (Hz)", "I_assemble", "EPSC", "IPSC"]
        return [
            Table("Firing windows in I_assemble (µA/cm²)", ["Cells", "Model", *EDGES], windows),
            Table(
                "Share of time against the window, with the mean rate and currents (µA/cm²)", headings, shares
            ),
        ]

    def plot(self) -> "Figure":
        """Draw the figure."""
        from network.study.fig3_figure import draw_fig3

        return draw_fig3(self)

    def save(self, path: PathLike) -> Path:
        """Write the runs' data as NetCDF, with a group for each population. A diagram has its own `save`."""
        groups = {"/": xr.Dataset(attrs=self.attrs)}
        for name, data in self.populations.items():
            edges = self.edges(name)
            groups[name] = data.assign_attrs(
                {edge: edges[edge]["value"] for edge in EDGES}
                | {f"{edge}_kind": edges[edge]["kind"] for edge in EDGES}
            )
        return write_netcdf(xr.DataTree.from_dict(groups), path, "fig3")


def _drives(
    sound: Source, noise_db: float, seed: int, level_db: float, noise: Noise
) -> dict[str, xr.DataArray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The contour of .* is flat", DynalyzeWarning)
        clean = thalamic_drive(sound, level_db=level_db)
    if not clean.any():
        raise DynalyzeError(
            f"At {level_db:g} dB SPL no band of {clean.attrs['sound']} stands out from the rest, so the "
            "cortex would get no input. Give speech or tones, or raise the level."
        )
    scale = clean.attrs["scale"]
    noisy = thalamic_drive(sound, noise_db, seed, level_db=level_db, noise=noise, normalise=scale)
    return {"clean": clean, "noisy": noisy}


def fig3(
    sound: Source = None,
    noise_db: float = 60.0,
    *,
    cortex: Cortex | None = None,
    level_db: float = SPEECH_DB,
    noise: Noise = "white",
    seed: int = 0,
    dt: float = 0.025,
    keep_inputs: bool = False,
    progress: Report | None = None,
) -> Fig3:
    """Run the cortex on a sound, clean and in noise, and compute both cells' diagrams.

    Args:
        sound: A file or a Sound. By default synthetic speech.
        noise_db: The noise's level in dB SPL.
        cortex: Settings such as {"g_E": 0.3, "variant": "table1", "E.g_AHP": 2}.
        level_db: The sound's level in dB SPL.
        noise: "white", "pink", "speech-shaped", a file or a Sound.
        seed: Of the noise, the cells' gains and their starting voltages.
        dt: The step in ms.
        keep_inputs: Whether to keep what `conductance_planes` needs.
        progress: Called with the fraction done and a description.
    """
    report = progress or (lambda fraction, text: None)
    if noise_db is None:
        raise DynalyzeError("The figure sets a clean sound against a noisy one, so it needs a noise level.")
    circuit = cortex_from(cortex)
    report(0.0, "Reading the sound")
    drives = _drives(sound, noise_db, seed, level_db, noise)
    if keep_inputs:
        require_length(drives["clean"].size - 1)
    report(0.05, "Locating HBP_L and HBP_R")
    windows = {name: locate_hbp(model, CURRENT) for name, model in circuit.models.items()}
    sizes = {name: int(circuit.parameters[f"n_{name}"]) for name in windows}

    def listen(condition: str, done: float) -> tuple[dict[str, xr.Dataset], dict[str, xr.Dataset]]:
        tallies = {
            name: Tally(left.value, right.value, sizes[name]) for name, (left, right) in windows.items()
        }
        inputs = {
            name: Inputs(model, circuit.parameters, sizes[name]) for name, model in circuit.models.items()
        }

        def reduce(chunk: xr.Dataset) -> None:
            tallies[chunk.attrs["population"]].add(chunk)
            if keep_inputs:
                inputs[chunk.attrs["population"]].add(chunk)

        def on_spikes(name: str, cells: Indices, times: Array) -> None:
            tallies[name].add_spikes(cells)
            if keep_inputs:
                inputs[name].add_spikes(cells, times)

        run = circuit.run(
            drives[condition],
            seed=seed,
            dt=dt,
            variables=list(dict.fromkeys(Tally.variables + Inputs.variables * keep_inputs)),
            reduce=reduce,
            on_spikes=on_spikes,
            progress=lambda fraction: report(done + 0.25 * fraction, f"Running the cortex: {condition}"),
        )
        return (
            {name: tallies[name].result(run.duration) for name in run},
            {name: inputs[name].result(run.duration) for name in run if keep_inputs},
        )

    label = xr.DataArray(list(drives), dims="condition", name="condition")
    populations, inputs = (
        {name: xr.concat([clean[name], noisy[name]], label) for name in clean}
        for clean, noisy in zip(listen("clean", 0.1), listen("noisy", 0.35), strict=True)
    )
    diagrams = {}
    for done, (name, model) in zip((0.6, 0.9), circuit.models.items(), strict=True):
        report(done, f"Following the orbits of the {model.name} model")
        diagrams[name] = firing_diagram(model, windows[name], input_range(populations[name]))
    heard = {key: value for key, value in drives["noisy"].attrs.items() if key not in ("units", "long_name")}
    attrs = heard | cortex_attrs(cortex) | {"normalise": "clean", "seed": np.int64(seed), "dt": float(dt)}
    return Fig3(diagrams, windows, populations, inputs, attrs)
