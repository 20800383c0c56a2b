"""The claims that are not about speech: the cells' firing windows, tones, and EEG."""

import numpy as np
import xarray as xr

from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.neuro.window import NoWindow, locate_hbp
from network.auditory.cortex import AuditoryCortex
from network.signals.peaks import THRESHOLD
from network.study.claims.estimates import Result, Unmeasured, estimate, judge, trend
from network.study.tones import NOISE

# The conditions of OpenNeuro ds003061, in the order of GBO that the paper claims.
EEG_CONDITIONS = {"oddball": "1000 Hz", "standard": "500 Hz", "noise": "noise"}


def firing_windows(cortex: AuditoryCortex) -> Result:
    """Claim 1. The edges are located to many digits, so they have no interval."""
    parts, kinds = [], []
    for name, cell in cortex.models.items():
        try:
            edges = locate_hbp(cell)
        except NoWindow:
            parts.append(f"the {name} cell has no firing window")
            kinds.append("none")
            continue
        left, right = (f"{point.value:.5g} ({point.kind.label})" for point in edges)
        parts.append(f"{name} cell: {left} to {right} µA/cm²")
        kinds += [point.kind for point in edges]
    return Result("; ".join(parts), judge(set(kinds) == {"hopf"}), "", {})


def gamma_for_tones(data: xr.Dataset) -> Result:
    """Claim 6, on the result of `tone_series`. Its figures are a rise at every step, and noise below them."""

    def describe(maximum: xr.DataArray, digits: int) -> tuple:
        tones, noise = maximum.drop_sel(sound=NOISE), estimate(maximum.sel(sound=NOISE))
        change, text = trend(tones.isel(sound=0), tones.isel(sound=-1), digits)
        return tones.mean("seed").values, noise, change, f"maximum {text}; noise {noise:.{digits}f}"

    means, noise, change, text = describe(data["gbo_maximum"], 1)
    figures = bool((np.diff(means) > 0).all()) and noise.high < min(THRESHOLD, means.min())
    front_end = describe(data["thalamic_maximum"], 2)[-1]
    if not data["thalamic_maximum"].sel(sound=NOISE).any():
        text += ". The front end alone decides the part on noise: noise gives the cortex no input at all"
    return Result(text, judge(change.low > 0, figures), front_end, {"maximum_change": change, "noise": noise})


def eeg_maxima(path: PathLike) -> xr.DataArray:
    """Each subject's largest GBO after onset, over (subject, condition)."""
    from network.study.eeg import eeg_responses

    try:
        result = eeg_responses(path, conditions=list(EEG_CONDITIONS), model=False)
    except DynalyzeError as error:
        raise DynalyzeError(f"Claim 7 needs the oddball data of OpenNeuro ds003061. {error}") from error
    return result["subject_gbo"].sel(time=slice(0, None)).max("time").dropna("subject")


def gamma_in_eeg(maxima: xr.DataArray | None) -> Result:
    """Claim 7. Intervals are across subjects."""
    if maxima is None:
        raise Unmeasured("it needs the recordings of OpenNeuro ds003061: give their folder with --eeg")
    if maxima.sizes["subject"] < 2:
        raise Unmeasured("it needs two subjects or more with every condition")
    high, low, noise = (maxima.sel(condition=name) for name in EEG_CONDITIONS)
    (first, tones), (second, rest) = trend(low, high, 3), trend(noise, low, 3)
    return Result(
        f"maximum from 500 to 1000 Hz {tones} µV²; from noise to 500 Hz {rest} µV²",
        judge(first.low > 0 and second.low > 0),
        "",
        {"1000_less_500": first, "500_less_noise": second},
    )
