"""The auditory steady-state response: how the LFP follows click trains and modulated tones."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from network.auditory import cochlea
from network.auditory.levels import resolve_noise
from network.auditory.stimuli import am_tone, click_train
from network.auditory.thalamus import SPEECH_DB, Noise, waveform
from network.signals.population import lfp
from network.signals.trials import steady_state
from network.study.hearing import Hearing, hear
from network.study.responses import Grid, Sweeping, require_level, rising, seed_list
from network.study.settings import Cortex, cortex_attrs, cortex_from

CLINICAL_RATE = 40.0  # Hz, at which studies of patients report the response
RATES = (10, 20, 30, 40, 50, 60, 70, 80, 90, 100)
CONDUCTANCES = (0.3, 0.6)
DECAY_TIMES = (12.0, 25.0)
STIMULI = {"clicks": click_train, "modulated tone": am_tone}
ONSET = 200.0  # ms left out, for the onset response to pass
_FASTEST = 150.0  # Hz: the most that the level envelope follows


def _on_one_scale(sounds: Sequence[Hearing], noise_db: float | None, seed: int) -> list[Hearing]:
    """The largest of the envelopes, noise included, becomes a drive of 1."""
    pressures = (waveform(h.sound, noise_db, seed, level_db=h.level_db, noise=h.noise) for h in sounds)
    scale = max(float(cochlea.level(pressure.values).max()) for pressure in pressures)
    return [replace(hearing, scale=scale) for hearing in sounds]


def _trial(
    sounds: Mapping[tuple[str, float], Hearing],
    settings: Mapping[str, Cortex],
    noise_db: float | None,
    *,
    stimulus: str,
    modulation: float,
    setting: str,
    seed: int,
) -> dict[str, xr.DataArray]:
    drive = sounds[stimulus, modulation].drive(noise_db, seed)
    run = cortex_from(settings[setting]).run(drive, seed=seed, variables={"E": ["v"]})
    voltage = lfp(run)
    return {
        "lfp": voltage,
        "thalamic": voltage.copy(data=float(run.parameters["A_E"]) * drive.values).assign_attrs(
            units="µA/cm²"
        ),
        "rate": xr.DataArray(run["E"].rates.mean(), attrs={"units": "Hz"}),
    }


def _measures(trials: xr.Dataset, duration: float) -> xr.Dataset:
    """Over (stimulus, modulation, setting). NaN where a trial failed."""
    axes = ("stimulus", "modulation", "setting")
    units = {"power": "mV²", "evoked_power": "mV²", "phase_locking": "1", "thalamic_power": "(µA/cm²)²"}
    shape = [trials.sizes[axis] for axis in axes]
    values = np.full((len(units), *shape), np.nan)
    for index in np.ndindex(*shape):
        one = trials.isel(dict(zip(axes, index, strict=True)))
        if not (one["failure"] != "").any():
            response, thalamic = (
                steady_state(one[name], float(one["modulation"]), window=(ONSET, duration))
                for name in ("lfp", "thalamic")
            )
            values[:, *index] = *(response[name] for name in list(units)[:3]), thalamic["power"]
    columns = zip(units.items(), values, strict=True)
    return xr.Dataset({name: (axes, column, {"units": unit}) for (name, unit), column in columns})


def steady_state_series(
    rates: Iterable[float] = RATES,
    *,
    g_E: Iterable[float] = CONDUCTANCES,
    tau_GABA: Iterable[float] = DECAY_TIMES,
    duration: float = 600.0,
    trials: int = 8,
    noise_db: float | None = None,
    noise: Noise = "white",
    level_db: float = SPEECH_DB,
    cortex: Cortex | None = None,
    seed: int = 0,
    sweeping: Sweeping | None = None,
) -> xr.Dataset:
    """The LFP's power and phase locking at the modulation rate, over (stimulus, modulation, setting).

    The first setting is `cortex` itself, and each other one changes `g_E` or `tau_GABA` alone.
    Trials differ by their seed: in the cells' gains and starting voltages, and in any noise.
    """
    axis, seeds, masker = rising(rates, "rates"), seed_list(seed, trials), resolve_noise(noise)
    require_level(noise_db)
    if trials < 2:
        raise DynalyzeError("Phase locking needs two trials or more.")
    if not 0 < axis[0] <= axis[-1] <= _FASTEST:
        raise DynalyzeError(f"A modulation rate must be over 0 and at most {_FASTEST:g} Hz.")
    if not duration >= (least := ONSET + max(np.ceil(2000 / axis[0]), 100)):
        raise DynalyzeError(f"At {axis[0]:g} Hz the duration must be {least:g} ms or more, not {duration:g}.")

    given = dict(sorted((cortex or {}).items()))
    changes = [{}, *({"g_E": float(g)} for g in g_E), *({"tau_GABA": float(tau)} for tau in tau_GABA)]
    settings, places = {}, {}
    for change in changes:
        parameters = cortex_from(given | change).parameters
        place = (float(parameters["g_E"]), float(parameters["tau_GABA"]))
        name = "g_E={:.6g}, tau_GABA={:.6g}".format(*place)
        if name not in settings:
            settings[name], places[name] = given | change, place
    sounds: dict[tuple[str, float], Hearing] = {}
    for kind, make in STIMULI.items():
        heard = [hear(make(rate, duration), level_db, masker, "level") for rate in axis]  # type: ignore[operator]
        sounds |= dict(
            zip(((kind, rate) for rate in axis), _on_one_scale(heard, noise_db, seed), strict=True)
        )

    grid: Grid = {"stimulus": list(STIMULI), "modulation": axis, "setting": list(settings), "seed": seeds}
    runs = (sweeping or Sweeping()).sweep(functools.partial(_trial, sounds, settings, noise_db), grid)
    data = _measures(runs, duration).assign(
        mean_lfp=runs["lfp"].mean("seed", keep_attrs=True).astype(np.float32),
        rate=runs["rate"].mean("seed", keep_attrs=True),
        failure=runs["failure"],
    )
    conductances, decay_times = np.transpose(list(places.values()))
    data = data.assign_coords(g_E=("setting", conductances), tau_GABA=("setting", decay_times))
    noisy = {} if noise_db is None else {"noise": heard[0].attrs["noise"], "noise_db": float(noise_db)}
    stored = {"level_db": float(level_db), "trials": trials, "noise": "none", **noisy}
    return data.assign_attrs(**stored, **cortex_attrs(cortex))
