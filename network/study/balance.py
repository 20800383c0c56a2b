"""The balance of excitation and inhibition: Figs. 6 and 7 of Feng and Li (2025)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from network.auditory.thalamus import SPEECH_DB, Noise, Source
from network.signals.gamma import RIPPLE
from network.signals.peaks import THRESHOLD
from network.study.hearing import hear
from network.study.responses import Grid, Sweeping, require_unset, respond, responses, rising, seed_list
from network.study.settings import Cortex, cortex_attrs, cortex_from

CONDUCTANCES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
MAP_LEVELS = (20, 30, 40, 50, 60, 70, 80)
MAP_CONDUCTANCES = (*CONDUCTANCES, 0.7, 0.8, 0.9, 1.0)
REFERENCE_G_E = 0.1
STATES = ("masking", "perception", "ripple")
# The paper's path, as (dB SPL, g_E, the state that it names). Its text gives no coordinates.
EXAMPLES = ((20, 0.1, "perception"), (60, 0.1, "masking"), (60, 0.6, "perception"), (60, 1.0, "ripple"))


def excitation_series(
    sound: Source = None,
    g_E: Iterable[float] = CONDUCTANCES,
    *,
    noise_db: float | None = 60.0,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    envelope: str = "contour",
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = 3,
    sweeping: Sweeping | None = None,
) -> xr.Dataset:
    """Fig. 6: the measures over (g_E, seed), in one level of noise or, with None, on the clean sound."""
    require_unset(cortex, "g_E")
    settings, hearing = cortex_attrs(cortex, "g_E"), hear(sound, level_db, noise, envelope)
    level = None if noise_db is None else float(noise_db)
    grid: Grid = {"noise_db": [level], "g_E": rising(g_E, "g_E"), "seed": seed_list(seed, seeds)}
    data = responses({"": hearing}, grid, cortex, sweeping, curves=True)
    masker = {"noise": "none"} if level is None else {"noise_db": level}
    data = data.squeeze(["sound", "noise_db"], drop=True).drop_vars("lfp")
    return data.assign_attrs({**hearing.attrs, **settings, **masker})


def states(driven_rate: xr.DataArray, entropy: xr.DataArray, clean_entropy: float) -> xr.DataArray:
    """Ripple above 100 Hz; otherwise perception from half the clean entropy up; otherwise masking."""
    slower = xr.where(entropy >= clean_entropy / 2, "perception", "masking")
    state = xr.where(driven_rate > RIPPLE[0], "ripple", slower)
    return xr.where(driven_rate.isnull() | entropy.isnull(), "failed", state).drop_attrs(deep=False)


def state_map(
    sound: Source = None,
    noise_db: Iterable[float] = MAP_LEVELS,
    g_E: Iterable[float] = MAP_CONDUCTANCES,
    *,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    envelope: str = "contour",
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = 1,
    sweeping: Sweeping | None = None,
) -> xr.Dataset:
    """Fig. 7: the `state` over (noise_db, g_E), from the means over seeds, and the paper's four examples.

    An example is the point of the grid that is nearest to it. Its curves are those of the first seed.
    """
    require_unset(cortex, "g_E")
    settings, hearing = cortex_attrs(cortex, "g_E"), hear(sound, level_db, noise, envelope)
    sweeping, sounds, repeats = sweeping or Sweeping(), {"": hearing}, seed_list(seed, seeds)
    grid: Grid = {"noise_db": rising(noise_db, "noise_db"), "g_E": rising(g_E, "g_E"), "seed": repeats}

    def run(level: float | None, conductance: float, seed: int) -> xr.Dataset:
        network = cortex_from({**(cortex or {}), "g_E": conductance})
        return respond(network, hearing.drive(level, seed), seed)

    clean = float(np.mean([run(None, REFERENCE_G_E, k)["entropy"].sel(source="cells") for k in repeats]))
    if not clean:
        raise DynalyzeError(
            f"Clean {hearing.sound.name} gives no GBO peak over {THRESHOLD:g} mV² at g_E = {REFERENCE_G_E}, "
            "so perception cannot be told from masking. Use a longer sound, or a larger A_E."
        )
    data = responses(sounds, grid, cortex, sweeping.part(0.02, 0.95)).squeeze("sound", drop=True)
    data = data.drop_dims("bin")
    entropy = data["entropy"].sel(source="cells", drop=True)
    data["state"] = states(data["driven_rate"].mean("seed"), entropy.mean("seed"), clean)

    examples = []
    for level, conductance, named in EXAMPLES:
        point = data.sel(noise_db=level, g_E=conductance, method="nearest").isel(seed=0)
        place = float(point["noise_db"]), float(point["g_E"])
        curves = xr.Dataset() if point["failure"].item() else run(*place, seed)[["lfp", "gbo"]]
        labels = dict(noise_db=place[0], g_E=place[1], state=point["state"].item(), paper_state=named)
        example = curves.assign(labels)
        examples.append(example.rename({name: f"example_{name}" for name in example.data_vars}))
    shown = xr.concat(examples, "example", data_vars="all", coords="minimal", join="outer")
    data = data.merge(shown.assign_coords(example=np.arange(len(examples)) + 1), join="outer")
    return data.assign_attrs(**hearing.attrs, **settings, clean_entropy=clean)
