"""One run of the cortex reduced to the study's measures, and grids of such runs."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.sweeps.grid import sweep
from dynalyze.sweeps.identity import fingerprint
from network.auditory.cortex import AuditoryCortex
from network.signals.gamma import RIPPLE, SMOOTHING, BandPower, gbo
from network.signals.peaks import peak_entropy, peaks
from network.signals.population import ei_ratio
from network.signals.series import over_time
from network.simulator.values import count
from network.study.firing import Firing
from network.study.hearing import Hearing
from network.study.settings import Cortex, cortex_from

Progress = Callable[[float], object]
Grid = Mapping[str, Sequence[Any]]

SOURCES = ("cells", "lfp")
_CURRENT = "µA/cm²"
_CURVES = ("drive", "lfp", "gbo")


class _Reduction:
    """Takes a run's chunks, and keeps a few numbers for each ms whatever the number of cells."""

    def __init__(self) -> None:
        self.gamma, self.ripple = BandPower(1.0), BandPower(1.0, band=RIPPLE)
        self.lfp: list[np.ndarray] = []
        self.charges = {"E": np.zeros(2), "I": np.zeros(2)}

    def __call__(self, chunk: xr.Dataset) -> None:
        population = chunk.attrs["population"]
        self.charges[population] += [chunk[name].values.mean(axis=1).sum() for name in ("epsc", "ipsc")]
        if population == "E":
            self.gamma.add(chunk)
            self.ripple.add(chunk)
            self.lfp.append(chunk["v"].values.mean(axis=1))


def _front_end(drive: np.ndarray, gain: float) -> dict[str, Any]:
    """The thalamic current into an E cell, smoothed and measured as the GBO is."""
    smooth = gaussian_filter1d(drive, SMOOTHING)
    return {
        "thalamic_mean": ((), gain * drive.mean(), {"units": _CURRENT}),
        "thalamic_maximum": ((), gain * smooth.max(), {"units": _CURRENT}),
        # A full drive stands for a GBO of 50, the middle of the paper's range for quiet speech.
        "thalamic_entropy": ((), peak_entropy(50 * smooth, 1.0), {"units": "bits"}),
    }


def respond(
    cortex: AuditoryCortex,
    drive: xr.DataArray,
    seed: int = 0,
    progress: Progress | None = None,
    raster: Mapping[str, int] | None = None,
) -> xr.Dataset:
    """The measures of one run. With `raster`, also the PSTH and the spikes of that many E and I cells."""
    sizes = {name: int(cortex.parameters[f"n_{name}"]) for name in "EI"}
    kept, firing = _Reduction(), Firing(sizes, len(drive), raster)
    variables = {"E": ["v", "epsc", "ipsc"], "I": ["epsc", "ipsc"]}
    cortex.run(drive, seed=seed, variables=variables, reduce=kept, on_spikes=firing.add, progress=progress)
    lfp = over_time(np.concatenate(kept.lfp), 0.0, 1.0, "lfp", units="mV")
    curves = [kept.gamma.result(), gbo(lfp)]
    epsc, ipsc = np.transpose([kept.charges[name] for name in "EI"]) / len(lfp)
    measures = {
        "drive": ("time", drive.values.astype(np.float32)),
        "lfp": lfp.astype(np.float32),
        "gbo": (("source", "time"), np.array(curves, np.float32), {"units": "mV²"}),
        "gbo_maximum": ("source", [float(curve.max()) for curve in curves], {"units": "mV²"}),
        "gbo_mean": ("source", [float(curve.mean()) for curve in curves], {"units": "mV²"}),
        "peak_count": ("source", [len(peaks(curve)) for curve in curves]),
        "entropy": ("source", [peak_entropy(curve) for curve in curves], {"units": "bits"}),
        "ripple_mean": ((), float(kept.ripple.result().mean()), {"units": "mV²"}),
        "epsc": ("population", epsc, {"units": _CURRENT}),
        "ipsc": ("population", ipsc, {"units": _CURRENT}),
        "ei_ratio": ei_ratio(epsc[:1], ipsc[:1]),
        **firing.measures(drive.values),
        **_front_end(drive.values, float(cortex.parameters["A_E"])),
    }
    data = xr.Dataset(measures, {"source": list(SOURCES), "population": ["E", "I"]})
    return data.merge(firing.pictures()) if raster else data


def _point(
    sounds: Mapping[str, Hearing],
    cortex: Cortex,
    curves: bool,
    *,
    sound: str,
    seed: int,
    noise_db: float | None = None,
    **settings: Any,
) -> xr.Dataset:
    measures = respond(cortex_from({**cortex, **settings}), sounds[sound].drive(noise_db, seed), seed)
    return measures if curves else measures.drop_vars([*_CURVES, "time"])


@dataclass(frozen=True)
class Sweeping:
    """Where an experiment's points run. The fields are arguments of `dz.sweep`.

    Each set of settings gets its own folder inside `store`, so one `store` can serve every experiment.
    """

    workers: int | None = None
    scheduler: Any = None
    store: PathLike | None = None
    progress: Progress | None = None

    def part(self, start: float, end: float) -> "Sweeping":
        """For the stage that takes the progress from `start` to `end`."""
        if (report := self.progress) is None:
            return self
        return replace(self, progress=lambda done: report(start + (end - start) * done))

    def sweep(self, function: Callable[..., Any], grid: Grid) -> xr.Dataset:
        """`dz.sweep` with these settings."""
        folder = None
        if self.store is not None:
            folder = Path(self.store) / fingerprint(functools.partial(function, *sorted(grid)))[:16]
        options = {"workers": self.workers, "scheduler": self.scheduler, "progress": self.progress}
        return sweep(function, grid, store=folder, **options)


def seed_list(seed: int, seeds: int) -> list[int]:
    """`seeds` consecutive seeds, from `seed` on."""
    count(seed, "The seed", 0)
    if not (isinstance(seeds, int | np.integer) and 1 <= seeds <= 10_000):
        raise DynalyzeError(f"The number of seeds must be a whole number from 1 to 10000, not {seeds!r}.")
    return list(range(seed, seed + seeds))


def require_unset(cortex: Cortex | None, *swept: str) -> None:
    """Refuse a fixed value of what the experiment varies, which would be ignored."""
    for name in swept:
        if name in (cortex or {}):
            raise DynalyzeError(f"This experiment varies {name}, so it cannot be set to one value.")


def require_level(noise_db: float | None) -> None:
    """Refuse a noise level that the front end would."""
    if noise_db is not None and not -20 <= noise_db <= 140:
        raise DynalyzeError(f"The noise level must lie between -20 and 140 dB SPL, not {noise_db}.")


def rising(values: Iterable[float], name: str) -> list[float]:
    """The values of an axis, in order and once each."""
    axis = sorted({float(value) for value in values})
    if not axis or not np.isfinite(axis).all():
        raise DynalyzeError(f"{name} needs one value or more, all finite.")
    return axis


def responses(
    sounds: Mapping[str, Hearing],
    grid: Grid,
    cortex: Cortex | None = None,
    sweeping: Sweeping | None = None,
    *,
    curves: bool = False,
) -> xr.Dataset:
    """The measures over `sound` and a grid of `seed`, `noise_db` (None is clean) and cortex settings."""
    for name, values in grid.items():  # a bad value is refused before any point has run
        for value in values:
            if name == "noise_db":
                require_level(value)
            elif name != "seed":
                cortex_from({**(cortex or {}), name: value})
    cortex_from(cortex)
    function = functools.partial(_point, dict(sounds), dict(sorted((cortex or {}).items())), curves)
    return (sweeping or Sweeping()).sweep(function, {"sound": list(sounds), **grid})
