"""How noise masks speech: Figs. 2 and 4 of Feng and Li (2025)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from network.auditory.cochlea import HOP
from network.auditory.thalamus import SPEECH_DB, Noise, Source, cochleagram, waveform
from network.signals.peaks import THRESHOLD, peaks
from network.study.hearing import Hearing, hear
from network.study.responses import (
    Grid,
    Progress,
    Sweeping,
    require_level,
    respond,
    responses,
    rising,
    seed_list,
)
from network.study.settings import Cortex, cortex_attrs, cortex_from

NOISE_LEVELS = (20, 30, 40, 50, 60, 70)
RASTER_CELLS = {"E": 40, "I": 10}
_FRAMES = 4000
_FITTED = 4  # numbers in two joined lines
_CLASS_WIDTH = 10.0  # mV², as in the peak entropy


def _pictures(hearing: Hearing, noise_db: float | None, seed: int) -> xr.Dataset:
    """The cochleagram, and the pressure's range in each of its frames."""
    arguments = (hearing.sound, noise_db, seed)
    power = cochleagram(*arguments, level_db=hearing.level_db, noise=hearing.noise, max_frames=_FRAMES)
    pressure = waveform(*arguments, level_db=hearing.level_db, noise=hearing.noise).values
    starts = HOP * power["time"].values.astype(int)
    pictures = {
        "cochleagram": power.rename(time="frame").drop_attrs(deep=False).assign_attrs(units="dB SPL"),
        "pressure_low": ("frame", np.minimum.reduceat(pressure, starts), {"units": "Pa"}),
        "pressure_high": ("frame", np.maximum.reduceat(pressure, starts), {"units": "Pa"}),
    }
    return xr.Dataset(pictures)


def _condition(
    hearing: Hearing, cortex: Cortex | None, noise_db: float | None, seed: int, progress: Progress | None
) -> xr.Dataset:
    measures = respond(cortex_from(cortex), hearing.drive(noise_db, seed), seed, progress, RASTER_CELLS)
    return measures.merge(_pictures(hearing, noise_db, seed))


def clean_and_noisy(
    sound: Source = None,
    noise_db: float = 60.0,
    *,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    envelope: str = "contour",
    cortex: Cortex | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Fig. 2: every stage from the waveform to the GBO, over `condition`, "clean" and "noisy"."""
    require_level(noise_db)
    settings, hearing = cortex_attrs(cortex), hear(sound, level_db, noise, envelope)
    stages = Sweeping(progress=progress)
    conditions = [
        _condition(hearing, cortex, level, seed, stages.part(half / 2, (half + 1) / 2).progress)
        for half, level in enumerate((None, noise_db))
    ]
    data = xr.concat(conditions, "condition", join="outer").assign_coords(condition=["clean", "noisy"])
    return data.assign_attrs(**hearing.attrs, **settings, noise_db=float(noise_db), seed=seed)


class Knee(NamedTuple):
    """Where a fall steepens, and the slopes below and above it. NaN if the data show no such bend.

    `is_tested` is false where there are too few values to tell.
    """

    level: float
    slope_below: float
    slope_above: float
    is_tested: bool = True


def knee(levels: ArrayLike, values: ArrayLike) -> Knee:
    """Fit two joined lines to values over (level,) or (level, repeat).

    The joint lies from the second level to the last but one. It is a knee if the second line falls, falls
    faster than the first, and the pair fits better than one line does (F test, 5%).
    """
    y = np.asarray(values, dtype=float)
    x = np.repeat(np.asarray(levels, dtype=float), y[0].size)[np.isfinite(y.ravel())]
    y = y[np.isfinite(y)]
    distinct, spare = np.unique(x), len(x) - _FITTED
    if len(distinct) < 4 or spare < 1:
        return Knee(math.nan, math.nan, math.nan, False)

    def fit(*columns: np.ndarray) -> tuple[float, np.ndarray]:
        design = np.column_stack([np.ones_like(x), x, *columns])
        coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
        return float(np.sum((design @ coefficients - y) ** 2)), coefficients

    joints = np.linspace(distinct[1], distinct[-2], 301)
    joint = min(joints, key=lambda place: fit(np.maximum(x - place, 0))[0])
    (straight, _), (bent, (_, slope, bend)) = fit(), fit(np.maximum(x - joint, 0))
    rounding = 1e-20 * float(y @ y) + np.finfo(float).tiny
    chance = fdtrc(2, spare, max(straight - bent, 0) / 2 / (bent / spare + rounding))
    steepens = bend < 0 and slope + bend < 1e-9 * bend  # a level line must not fall by rounding
    if steepens and chance < 0.05:
        return Knee(float(joint), float(slope), float(slope + bend))
    # With fewer spare values than fitted ones the test misses even a plain bend: failing it shows nothing.
    is_open = steepens and spare < _FITTED and straight - bent > rounding
    return Knee(math.nan, math.nan, math.nan, not is_open)


def _peak_distribution(gbo: xr.DataArray) -> xr.DataArray:
    """The number of peaks in each class of height."""
    classes = max(math.ceil((float(gbo.max()) - THRESHOLD) / _CLASS_WIDTH), 1)
    edges = THRESHOLD + _CLASS_WIDTH * np.arange(classes + 1)

    def counts(curve: np.ndarray) -> np.ndarray:
        if np.isnan(curve).any():
            return np.full(classes, np.nan)
        return np.histogram(peaks(curve, 1.0), edges)[0].astype(float)

    over = xr.apply_ufunc(
        counts, gbo, input_core_dims=[["time"]], output_core_dims=[["height"]], vectorize=True
    )
    lowest = ("height", edges[:-1], {"units": "mV²", "width": _CLASS_WIDTH})
    return over.drop_attrs(deep=False).assign_coords(height=lowest)


def noise_series(
    sound: Source = None,
    noise_db: Iterable[float] = NOISE_LEVELS,
    *,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    envelope: str = "contour",
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = 3,
    sweeping: Sweeping | None = None,
) -> xr.Dataset:
    """Fig. 4: the measures over (noise_db, seed), the `peaks` by height, and the `knee` of each trend."""
    settings, hearing = cortex_attrs(cortex), hear(sound, level_db, noise, envelope)
    grid: Grid = {"noise_db": rising(noise_db, "noise_db"), "seed": seed_list(seed, seeds)}
    data = responses({"": hearing}, grid, cortex, sweeping, curves=True).squeeze("sound", drop=True)
    cells = data.sel(source="cells")
    trends = ["gbo_maximum", "entropy", "thalamic_maximum", "thalamic_mean"]
    knees = [knee(data["noise_db"], cells[name].transpose("noise_db", "seed")) for name in trends]
    level, below, above, is_tested = np.transpose(knees)
    data = data.drop_vars("lfp").assign(
        peaks=_peak_distribution(data["gbo"]),
        knee=("trend", level, {"units": "dB SPL"}),
        slope_below=("trend", below),
        slope_above=("trend", above),
        knee_test=(
            "trend",
            np.select([np.isfinite(level), is_tested > 0], ["knee", "no knee"], "too few points"),
        ),
    )
    return data.assign_coords(trend=trends).assign_attrs(**hearing.attrs, **settings)
