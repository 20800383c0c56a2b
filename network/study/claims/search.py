"""A search for settings in which claim 9 holds: that raising g_E restores gamma power in noise."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from network.auditory.cortex import WEIGHTS
from network.auditory.sound import Sound
from network.signals.peaks import THRESHOLD
from network.study.claims.conditions import BASE, LOUD, MASKING, QUIET, RAISED, speech_conditions
from network.study.claims.estimates import LEAST_RECORDINGS, Unmeasured, Verdict
from network.study.claims.speech import gamma_with_excitation
from network.study.hearing import Hearing, hear
from network.study.responses import SOURCES, Sweeping, respond
from network.study.settings import Cortex, cortex_from

# `share` is A_I/A_E, which the paper gives as 0.4.
GRID: Mapping[str, Sequence[Any]] = {
    "variant": ("adapting", "table1", "printed"),
    "weights": (*WEIGHTS, "weak rate"),
    "A_E": (2.5, 5.0, 10.0),
    "share": (0.0, 0.1, 0.4),
    "g_I": (0.004, 0.1, 0.5, 1.0, 2.0, 4.0),
}
WEAK_RATE = 0.16  # the weight_scale of "weak rate"
SHRINKAGE = 6.25  # to 32 E and 8 I cells
EXCERPT = 3000.0  # ms
FINALISTS = 4
_CONTROLS = ("quiet", "loud", "silence")


def _excerpt(hearing: Hearing) -> Hearing:
    """The loudest stretch, so that a long pause cannot stand for the recording."""
    sound = hearing.sound
    length, step = round(EXCERPT * sound.rate / 1000), sound.rate // 2
    starts = range(0, max(len(sound.samples) - length, 0) + 1, step)
    start = max(starts, key=lambda first: np.var(sound.samples[first : first + length], dtype=float))
    cut = Sound(sound.samples[start : start + length], sound.rate, sound.name, sound.synthetic)
    return hear(cut, hearing.level_db, hearing.noise, hearing.envelope)


def shrunk(cortex: Cortex) -> dict[str, Any]:
    """A smaller network with the same synaptic input to each cell. One whose size is set stays as it is."""
    if "n_E" in cortex or "n_I" in cortex:
        return dict(cortex)
    whole = cortex_from(cortex).parameters
    small = {**cortex, **{size: round(float(whole[size]) / SHRINKAGE) for size in ("n_E", "n_I")}}
    if whole["weights"] == "rate":  # unlike 1/N, a rate does not grow as the cells get fewer
        small["weight_scale"] = SHRINKAGE * float(whole["weight_scale"])
    return small


def _setting(share: float, **values: Any) -> dict[str, Any]:
    if values["weights"] == "weak rate":
        values |= {"weights": "rate", "weight_scale": WEAK_RATE}
    return {**values, "A_I": round(share * values["A_E"], 9)}


def _screen(drive: xr.DataArray, cortex: Cortex, seed: int, *, g_E: float, **point: Any) -> xr.Dataset:
    measures = respond(cortex_from(shrunk({**cortex, **_setting(**point), "g_E": g_E})), drive, seed)
    return measures[["gbo_maximum", "entropy", "driven_rate", "burst_share"]]


def _control(
    drives: Mapping[str, xr.DataArray],
    settings: Mapping[str, Cortex],
    seed: int,
    *,
    setting: str,
    control: str,
) -> xr.Dataset:
    cortex = cortex_from({**settings[setting], "g_E": RAISED if control == "silence" else BASE})
    return respond(cortex, drives[control], seed)[["gbo_maximum"]]


def _candidates(screen: xr.Dataset) -> tuple[dict[str, dict[str, Any]], xr.DataArray]:
    """The settings in which the GBO maximum and the entropy both rise, and the entropy's gain if they do."""
    change = screen[["gbo_maximum", "entropy"]].diff("g_E").squeeze("g_E", drop=True)
    gain = change["entropy"].where((change["gbo_maximum"] > 0) & (change["entropy"] > 0))
    axes = [str(axis) for axis in gain.dims if axis != "source"]
    gain = gain.stack(setting=axes).dropna("setting", how="all")
    settings = [_setting(**dict(zip(axes, values, strict=True))) for values in gain["setting"].values]
    names = [", ".join(f"{key}={value}" for key, value in setting.items()) for setting in settings]
    gain = gain.drop_vars(["setting", *axes]).assign_coords(setting=names)
    return dict(zip(names, settings, strict=True)), gain


def rank(candidates: xr.Dataset) -> list[str]:
    """Best first: those that give claim 4's figures, then by the gain in entropy.

    A setting is out if it has GBO peaks in silence, none for quiet speech, or no fall with noise.
    """
    quiet, loud, silent = (candidates["gbo_maximum"].sel(control=name, drop=True) for name in _CONTROLS)
    listens = (silent < THRESHOLD) & (quiet > THRESHOLD) & (loud < quiet)
    fits = (quiet >= 40) & (quiet <= 60) & (loud >= 20) & (loud <= 40)
    gain = candidates["entropy_gain"].where(listens)
    scores = (gain + fits * (1 + gain.max())).max("source").to_series().dropna()
    return list(scores.sort_values(ascending=False, kind="stable").index)


def _trials(
    sounds: Mapping[str, Hearing], settings: Mapping[str, Cortex], seeds: Sequence[int], sweeping: Sweeping
) -> xr.Dataset:
    """The conditions of claims 4 and 9, over `setting`."""
    trials = []
    for number, setting in enumerate(map(dict, settings.values())):
        stage = sweeping.part(number / len(settings), (number + 1) / len(settings))
        runs = speech_conditions(sounds, [setting.pop("weights")], seeds, setting, stage, [RAISED])
        trials.append(runs.squeeze("weights", drop=True))
    joined = xr.concat(trials, "setting", coords="minimal", compat="override")
    return joined.assign_coords(setting=list(settings))


def _meets_claim(runs: xr.Dataset) -> bool:
    with contextlib.suppress(Unmeasured):
        results = (gamma_with_excitation(runs.sel(source=source, population="E")) for source in SOURCES)
        return any(result.verdict is not Verdict.FAILS for result in results)
    return False


def search(
    sounds: Mapping[str, Hearing],
    seeds: Sequence[int],
    cortex: Cortex,
    sweeping: Sweeping,
    grid: Mapping[str, Sequence[Any]] = GRID,
) -> dict[str, xr.Dataset]:
    """Screen the grid on one excerpt and seed, and then put the best settings to every excerpt and seed.

    Returns "screen", over the grid, and over `setting` those of "candidates", "finalists" and
    "confirmation" that some setting reached.
    """
    excerpts = {name: _excerpt(hearing) for name, hearing in sounds.items()}
    cortex = dict(sorted(cortex.items()))
    first, seed = next(iter(excerpts.values())), seeds[0]
    function = functools.partial(_screen, first.drive(MASKING, seed), cortex, seed)
    screen = sweeping.part(0, 0.5).sweep(function, {**grid, "g_E": (BASE, RAISED)})
    screen.attrs = {"sound": first.sound.name, "settings": math.prod(map(len, grid.values()))}
    settings, gain = _candidates(screen)
    if not settings:
        return {"screen": screen}

    small = {name: shrunk(cortex | setting) for name, setting in settings.items()}
    quiet = first.drive(QUIET, seed)
    drives = dict(zip(_CONTROLS, (quiet, first.drive(LOUD, seed), 0 * quiet), strict=True))
    function = functools.partial(_control, drives, small, seed)
    candidates = sweeping.part(0.5, 0.6).sweep(function, {"setting": list(settings), "control": _CONTROLS})
    stages = {"screen": screen, "candidates": candidates.assign(entropy_gain=gain)}

    best = {name: small[name] for name in rank(stages["candidates"])[:FINALISTS]}
    if not best:
        return stages
    finalists = stages["finalists"] = _trials(excerpts, best, seeds, sweeping.part(0.6, 0.85))
    if passed := {
        name: cortex | settings[name] for name in best if _meets_claim(finalists.sel(setting=name))
    }:
        # Few cells stand poorly for many under strong inhibition, and a winner is picked by chance
        # as well as by merit. So it must repeat in the whole network, on whole recordings and new seeds.
        fresh = [max(seeds) + 1 + k for k in range(1 if len(sounds) >= LEAST_RECORDINGS else len(seeds))]
        stages["confirmation"] = _trials(sounds, passed, fresh, sweeping.part(0.85, 1))
    return stages


def describe_search(stages: Mapping[str, xr.Dataset]) -> str:
    """How many settings passed each stage."""
    screen, candidates = stages["screen"], stages.get("candidates")
    failed = int((screen["failure"] != "").any("g_E").sum())
    rising = 0 if candidates is None else candidates.sizes["setting"]
    lost = f", of which {failed} failed to run" if failed else ""
    text = (
        f"The search screened {screen.attrs['settings']} settings{lost}. "
        f"The GBO maximum and the entropy both rose in {rising}."
    )
    if candidates is None:
        return text
    listening = len(rank(candidates))
    text += (
        f" In {listening} of those the GBO has peaks for quiet speech, none in silence, and falls with noise."
    )
    if listening:
        passed = stages["confirmation"].sizes["setting"] if "confirmation" in stages else 0
        text += (
            f" The best {min(listening, FINALISTS)} were put to claims 4 and 9 on excerpts. Claim 9's rise "
            f"showed in {passed}, which went on to the whole network and whole recordings."
        )
    return text
