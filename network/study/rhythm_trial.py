"""The map of the cortex's rhythms at the drives of speech, and claim 9 tried where the map favours it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.formats.netcdf import write_netcdf
from dynalyze.tables import Table, Tabulated
from network.auditory.thalamus import SPEECH_DB, Noise, Source
from network.study.claims.conditions import BASE, MASKING, RAISED, label, recordings
from network.study.claims.estimates import LEAST_RECORDINGS, Result
from network.study.claims.speech import gamma_with_excitation
from network.study.firing import DRIVE_ON
from network.study.hearing import Hearing
from network.study.responses import SOURCES, Sweeping, require_unset, responses, seed_list
from network.study.rhythms import AXES, BANDS, NAMES, Plane, mapped
from network.study.settings import Cortex, cortex_attrs, cortex_from

CLEAN, NOISY, DRIVES = "clean", "noisy", "drives"


@dataclass(eq=False, repr=False)
class Rhythms(Tabulated):
    """The planes of the map, each with its "states", "onsets" and "runs".

    Attributes:
        setting: The cortex's own g_E and g_I.
        drives: The quartiles of the drive while it is on, for clean and for noisy speech.
        trials: For each g_I at which the map favours claim 9, its verdict for each source of the GBO.
    """

    planes: Mapping[str, Plane]
    maps: Mapping[str, Mapping[str, xr.Dataset]]
    setting: Mapping[str, float]
    drives: Mapping[str, list[float]]
    trials: Mapping[float, Mapping[str, Result]]
    attrs: Mapping[str, Any]

    def _onsets(self) -> Iterator[list[str]]:
        for key, plane in self.planes.items():
            for band, (low, high) in BANDS.items() if "onsets" in self.maps[key] else ():
                onsets = self.maps[key]["onsets"]
                within = onsets.isel(
                    edge=((onsets["frequency"] >= low) & (onsets["frequency"] < high)).values
                )
                if within.sizes["edge"]:
                    spans = (within[name].values for name in ("frequency", *NAMES))
                    yield [
                        plane.title,
                        band,
                        *(" to ".join(dict.fromkeys(f"{v:.3g}" for v in (s.min(), s.max()))) for s in spans),
                    ]

    def _runs(self) -> Iterator[list[str]]:
        for runs in (found["runs"] for found in self.maps.values() if "runs" in found):
            for run in (runs.isel(run=index) for index in range(runs.sizes["run"])):
                frequency, is_unstable = float(run["frequency"]), float(run["excess"]) > 0
                yield [
                    *(f"{float(run[name]):.3g}" for name in NAMES),
                    "rhythm" if is_unstable else "asynchronous",
                    "no clear rhythm" if np.isnan(frequency) else f"{frequency:.3g} Hz",
                    f"{float(run['synchrony']):.2f}",
                    "disagrees" if np.isnan(frequency) == is_unstable else "",
                ]

    def tables(self) -> list[Table]:
        rows = [
            [f"{g_I:g}", source, found.verdict.value, found.measured]
            for g_I, verdicts in self.trials.items()
            for source, found in verdicts.items()
        ]
        trial = (
            f"Claim 9 in {MASKING:g} dB of noise, g_E from {BASE:g} to {RAISED:g} ({self.attrs['sounds']})"
            if rows
            else "Nowhere does excitation start or strengthen a gamma rhythm, so claim 9 was not tried."
        )
        return [
            Table("Where a rhythm starts", ["plane", "band", "Hz", *NAMES], list(self._onsets())),
            Table("Simulations", [*NAMES, "theory", "simulated", "synchrony", ""], list(self._runs())),
            Table(trial, ["g_I", "GBO of", "verdict", "measured"], rows),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, ready for JSON."""
        maps = {
            key: {part: {name: data[name].values for name in data.data_vars} for part, data in found.items()}
            for key, found in self.maps.items()
        }
        trials = {
            g_I: {
                source: {"verdict": found.verdict.value, **found.estimates} for source, found in each.items()
            }
            for g_I, each in self.trials.items()
        }
        return dict(maps=maps, drives=self.drives, trials=trials)

    def save(self, path: PathLike) -> Path:
        """Write NetCDF, with a group for each part of each plane."""
        groups = {f"{key}/{part}": data for key, found in self.maps.items() for part, data in found.items()}
        head = xr.Dataset(attrs={**self.attrs, "claim_9": str(self.tables()[-1])})
        return write_netcdf(xr.DataTree.from_dict({"/": head, **groups}), path, "rhythms")


def _quartiles(sounds: Mapping[str, Hearing], noise_db: float | None, seed: int) -> list[float]:
    drive = np.concatenate([hearing.drive(noise_db, seed).values for hearing in sounds.values()])
    if not (drive > DRIVE_ON).any():
        raise DynalyzeError(
            f"In {noise_db:g} dB of noise the sound gives the cortex no drive. Raise its level."
        )
    return np.percentile(drive[drive > DRIVE_ON], [25, 50, 75]).round(2).tolist()


def favoured(found: Mapping[str, xr.Dataset]) -> float | None:
    """The least g_I at which claim 9's rise in g_E takes the cortex from asynchrony into a gamma rhythm."""
    states, low, high = found["states"], *BANDS["gamma"]
    for g_I in AXES["g_I"] if "onsets" in found else ():
        ends = [
            states["excess"].values[(states["g_I"] == g_I) & (states["g_E"] == g)] for g in (BASE, RAISED)
        ]
        g_E, there, frequency = (found["onsets"][name].values for name in ("g_E", "g_I", "frequency"))
        first = np.argmin(np.where(np.isclose(there, g_I) & (g_E > BASE), g_E, np.inf))
        if ends[0] < 0 < ends[1] and low <= frequency[first] < high:
            return g_I
    return None


def strengthened(states: xr.Dataset) -> float | None:
    """The least g_I at which that rise starts no other rhythm, and leaves a gamma mode less damped."""
    low, high = BANDS["gamma"]
    for g_I in AXES["g_I"]:
        before, after = (
            states.isel(node=((states["g_I"] == g_I) & (states["g_E"] == g)).values) for g in (BASE, RAISED)
        )
        if before["excess"].item() < after["excess"].item() < 0 and low <= after["frequency"].item() < high:
            return g_I
    return None


def tried(
    sounds: Mapping[str, Hearing], cortex: Cortex, seeds: list[int], sweeping: Sweeping
) -> dict[str, Result]:
    """Claim 9 on the whole network, for each source of the GBO."""
    conditions = {}
    for step, (noise_db, g_E) in enumerate([(None, BASE), (MASKING, BASE), (MASKING, RAISED)]):
        grid: dict[str, Any] = {"noise_db": [noise_db], "g_E": [g_E], "seed": seeds}
        measures = responses(sounds, grid, cortex, sweeping.part(step / 3, (step + 1) / 3))
        conditions[label(noise_db, g_E)] = measures.isel(noise_db=0, g_E=0, drop=True)
    data = xr.concat(list(conditions.values()), "condition", join="outer").assign_coords(
        condition=list(conditions)
    )
    return {source: gamma_with_excitation(data.sel(source=source, population="E")) for source in SOURCES}


def rhythms(
    sounds: Source | Iterable[Source] = None,
    *,
    level_db: float = SPEECH_DB,
    noise: Noise = "white",
    cortex: Cortex | None = None,
    seed: int = 0,
    seeds: int = 2,
    sweeping: Sweeping | None = None,
) -> Rhythms:
    """Map the cortex's rhythms at the drives that these sounds give, and try claim 9 on them."""
    require_unset(cortex, "g_E", "g_I")
    cortex, sweeping, heard = dict(cortex or {}), sweeping or Sweeping(), recordings(sounds, level_db, noise)
    if len(chosen := seed_list(seed, seeds)) < 2 and len(heard) < LEAST_RECORDINGS:
        raise DynalyzeError(f"An interval needs two seeds, or {LEAST_RECORDINGS} recordings.")
    setting = {name: float(cortex_from(cortex).parameters[name]) for name in ("g_E", "g_I")}
    drives = {CLEAN: _quartiles(heard, None, seed), NOISY: _quartiles(heard, MASKING, seed)}
    planes = {
        CLEAN: Plane(f"Clean speech (drive {drives[CLEAN][1]:g})", "g_E", "g_I", drives[CLEAN][1]),
        NOISY: Plane(f"{MASKING:g} dB of noise (drive {drives[NOISY][1]:g})", "g_E", "g_I", drives[NOISY][1]),
        DRIVES: Plane(f"g_I = {setting['g_I']:g}", "g_E", "drive", setting["g_I"]),
    }
    maps = {
        key: mapped(plane, cortex, seed, sweeping.part(step / 4, (step + 1) / 4))
        for step, (key, plane) in enumerate(planes.items())
    }
    # Noisy speech has moments at the drive of clean speech, so that plane counts too.
    favourable = [favoured(maps[NOISY]) or favoured(maps[CLEAN]), strengthened(maps[NOISY]["states"])]
    trials = {
        g_I: tried(heard, cortex | {"g_I": g_I}, chosen, sweeping.part((6 + step) / 8, (7 + step) / 8))
        for step, g_I in enumerate(dict.fromkeys(favourable))
        if g_I
    }
    names = ", ".join(
        name + " (synthetic)" * (hearing.sound.synthetic and "synthetic" not in name)
        for name, hearing in heard.items()
    )
    attrs = {**cortex_attrs(cortex, "g_E", "g_I"), "sounds": names, "seed": seed, "seeds": seeds}
    return Rhythms(planes, maps, setting, drives, trials, attrs)
