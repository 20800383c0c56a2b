"""The claims about speech in noise. Each test takes the measures over (condition, sound, seed)."""

import numpy as np
import xarray as xr

from network.study.claims.conditions import BASE, KNEE, LARGER, LOUD, MASKING, MIDWAY, QUIET, RAISED, label
from network.study.claims.estimates import Estimate, Result, estimate, factor, judge, trend
from network.study.firing import DRIVE_ON

KEEPS = 0.95  # the share of the time that counts as keeping to a limit
UNCHANGED = 0.9  # a current that keeps this much of its size has not fallen
_NO_G = "unchanged by g_E"


def _at(data: xr.DataArray, noise_db: float | None, g_E: float = BASE) -> xr.DataArray:
    return data.sel(condition=label(noise_db, g_E), drop=True)


def _mean_current(data: xr.Dataset) -> str:
    current = data["thalamic_mean"]
    return f"mean {trend(_at(current, None), _at(current, MASKING), 2)[1]} µA/cm²"


def firing_rates(data: xr.Dataset) -> Result:
    """Claim 2. Rates are those of 50 ms bins, and the clean sound's pauses are left out."""
    clean, noisy = _at(data["binned_rate"], None), _at(data["binned_rate"], MASKING)
    speaking = _at(data["binned_drive"], None) > DRIVE_ON
    over = estimate(100 * ((clean > 25) & speaking).sum("bin") / speaking.sum("bin"))
    under = estimate(100 * (noisy < 35).sum("bin") / noisy.count("bin"))
    highest = estimate(clean.max("bin"))
    change, text = trend(_at(data["rate"], None), _at(data["rate"], MASKING), 0)
    return Result(
        f"mean rate {text} Hz. Clean: over 25 Hz for {over:.0f}% of the speech, and up to {highest:.0f} Hz. "
        f"In noise: under 35 Hz for {under:.0f}% of the time",
        judge(change.high < 0, min(over.mean, under.mean) >= 100 * KEEPS and highest.mean > 50),
        _mean_current(data),
        {"rate_change": change, "percent_over_25": over, "highest_rate": highest, "percent_under_35": under},
    )


def currents_in_noise(data: xr.Dataset) -> Result:
    """Claim 3. Its direction is that the EPSC falls by a larger factor than the IPSC."""
    epsc, ipsc, ratio = (
        factor(_at(data[name], MASKING), _at(data[name], None)) for name in ("epsc", "ipsc", "ei_ratio")
    )
    return Result(
        f"60 dB of noise multiplies the EPSC by {epsc:.2f}, the IPSC by {ipsc:.2f} and their ratio "
        f"by {ratio:.2f}",
        judge(epsc.high < 1 and ratio.high < 1, ipsc.mean >= UNCHANGED),
        _mean_current(data),
        {"epsc_factor": epsc, "ipsc_factor": ipsc, "ratio_factor": ratio},
    )


def _fall(maximum: xr.DataArray, digits: int) -> tuple[Estimate, Estimate, str]:
    quiet, knee, loud = (_at(maximum, level) for level in (QUIET, KNEE, LOUD))
    change, text = trend(quiet, loud, digits)
    bend = estimate(10 * ((loud - knee) / (LOUD - KNEE) - (knee - quiet) / (KNEE - QUIET)))
    return change, bend, f"maximum {text}; above 40 dB its slope changes by {bend:+z.{digits}f} per 10 dB"


def gamma_in_noise(data: xr.Dataset) -> Result:
    """Claim 4."""
    change, bend, text = _fall(data["gbo_maximum"], 1)
    quiet, loud = (estimate(_at(data["gbo_maximum"], level)) for level in (QUIET, LOUD))
    return Result(
        text,
        judge(change.high < 0, 40 <= quiet.mean <= 60 and 20 <= loud.mean <= 40 and bend.high < 0),
        _fall(data["thalamic_maximum"], 2)[2],
        {"quiet_maximum": quiet, "loud_maximum": loud, "maximum_change": change, "slope_change": bend},
    )


def entropy_in_noise(data: xr.Dataset) -> Result:
    """Claim 5."""
    (change, text), (_, thalamic) = (
        trend(_at(data[name], QUIET), _at(data[name], LOUD), 2) for name in ("entropy", "thalamic_entropy")
    )
    return Result(f"{text} bits", judge(change.high < 0), f"{thalamic} bits", {"entropy_change": change})


def currents_with_excitation(data: xr.Dataset) -> Result:
    """Claim 8."""
    names = ("epsc", "ei_ratio")
    epsc, ratio = (factor(_at(data[name], MASKING, RAISED), _at(data[name], MASKING)) for name in names)
    means = [[float(_at(data[name], MASKING, g).mean()) for g in (BASE, MIDWAY, RAISED)] for name in names]
    return Result(
        f"the EPSC is multiplied by {epsc:.1f} and the E-I ratio by {ratio:.1f}",
        judge(epsc.low > 1 and ratio.low > 1, bool((np.diff(means) > 0).all())),
        _NO_G,
        {"epsc_factor": epsc, "ratio_factor": ratio},
    )


def gamma_with_excitation(data: xr.Dataset) -> Result:
    """Claim 9. Masking is undone where half of the entropy that noise took is regained."""
    (maximum, first), (entropy, second), (rate, third), (bursts, fourth) = (
        trend(_at(values, MASKING), _at(values, MASKING, RAISED), digits)
        for values, digits in (
            (data["gbo_maximum"], 1),
            (data["entropy"], 2),
            (data["rate"], 0),
            (100 * data["burst_share"].fillna(0), 0),
        )
    )
    clean = estimate(_at(data["entropy"], None))
    is_undone = entropy.mean >= (clean.mean - float(_at(data["entropy"], MASKING).mean())) / 2
    return Result(
        f"maximum {first}; entropy {second} bits (clean: {clean.mean:.2f}); rate {third} Hz; "
        f"percentage of intervals under 10 ms {fourth}",
        judge(maximum.low > 0 and entropy.low > 0, is_undone),
        _NO_G,
        {"maximum_change": maximum, "entropy_change": entropy, "rate_change": rate, "burst_change": bursts},
    )


def ripples(data: xr.Dataset) -> Result:
    """Claim 10. Gamma is judged by its maximum, against g_E = 0.6. One larger conductance is enough."""
    parts, directions, figures = [], [], []
    estimates: dict[str, Estimate] = {}
    for g_E in LARGER:
        rate = estimate(_at(data["driven_rate"], MASKING, g_E))
        faster, gamma, mean = (
            estimate(_at(data[name], MASKING, g_E) - _at(data[name], MASKING, RAISED))
            for name in ("driven_rate", "gbo_maximum", "gbo_mean")
        )
        parts.append(
            f"g_E = {g_E:g}: {rate:.0f} Hz, change in GBO maximum {gamma:+z.1f} and mean {mean:+z.1f}"
        )
        estimates |= {f"rate_at_{g_E:g}": rate, f"maximum_change_at_{g_E:g}": gamma}
        directions.append(faster.low > 0 and gamma.high < 0)
        figures.append(directions[-1] and 100 <= rate.mean <= 200)
    return Result("; ".join(parts), judge(any(directions), any(figures)), _NO_G, estimates)
