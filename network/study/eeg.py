"""The GBO and the power spectrum of EEG, by condition and across subjects, beside the model's GBO."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import signal

from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion
from dynalyze.files import PathLike, user_path
from network.signals.eeg import epoch_onsets, hum_frequency, peak_ratio, remove_mains, spectral_peaks
from network.signals.eeg_files import UnreadableRecording
from network.signals.eeg_recordings import Recording, open_recording
from network.signals.eeg_sidecars import find_recordings
from network.signals.gamma import GAMMA, gbo
from network.study.eeg_model import known_stimuli, model_gbo, parse_stimulus

MOST_CONDITIONS = 8
_BEFORE, _AFTER, _LONGEST = 200.0, 600.0, 60_000.0  # ms
_TOP_FREQUENCY = 200.0  # Hz


@dataclass(frozen=True)
class _Plan:
    """What every recording is measured with. Times are in ms."""

    conditions: list[str]
    time: np.ndarray
    frequency: np.ndarray
    window: tuple[float, float]
    steady: tuple[float, float]
    mains: float | None
    average_reference: bool
    reject: float


def _warn(message: str) -> None:
    warnings.warn(message, DynalyzeWarning, stacklevel=3)


@contextmanager
def _skipping(skipped: list[str]) -> Iterator[None]:
    try:
        yield
    except UnreadableRecording as error:
        skipped.append(str(error))


def _conditions(recordings: Sequence[Recording], wanted: Sequence[str] | None) -> list[str]:
    counts = Counter(event.label for recording in recordings for event in recording.events)
    if not counts:
        raise DynalyzeError(f"{recordings[0].path} has no stimulus events to cut epochs by.")
    for name in wanted or ():
        if name not in counts:
            raise DynalyzeError(f"There is no condition {name!r}.{suggestion(name, counts)}")
    if not wanted and len(counts) > MOST_CONDITIONS:
        _warn(f"Of {len(counts)} kinds of event, the {MOST_CONDITIONS} commonest are used. See --condition.")
    return list(dict.fromkeys(wanted or sorted(name for name, _ in counts.most_common(MOST_CONDITIONS))))


def _prepared(recording: Recording, plan: _Plan) -> tuple[np.ndarray, list[str], float]:
    """The signal in µV with no flat channel, its channels, and its mains frequency."""
    data, name = recording.microvolts(), recording.path.name
    live = np.ptp(data, axis=0) > 0
    if not live.any() or len(data) < recording.rate:
        raise UnreadableRecording(f"{recording.path} is flat, or shorter than a second.")
    channels = np.array(recording.channels)
    if not live.all():
        _warn(f"{name}: the flat channels {', '.join(channels[~live])} are left out.")
        data = data[:, live]
    if plan.average_reference:
        if live.sum() < 2:
            raise DynalyzeError("An average reference needs two channels or more.")
        data -= data.mean(axis=1, keepdims=True)
    heard = hum_frequency(data, recording.rate)
    mains = next(value for value in (plan.mains, recording.mains, heard) if value is not None)
    if plan.mains is None and heard and abs(heard - mains) > 1:
        _warn(f"{name} is said to have {mains:g} Hz mains, but hums at {heard:g} Hz. See --mains.")
    return data, channels[live].tolist(), mains


def _sums(recording: Recording, plan: _Plan) -> xr.Dataset:
    """Each measure, summed over the recording's trials of each condition."""
    data, channels, mains = _prepared(recording, plan)
    rate, dt = recording.rate, 1000 / recording.rate
    offsets, steady = (
        np.arange(round(low / dt), round(high / dt)) for low, high in (plan.window, plan.steady)
    )
    # Each segment is filtered alone, or the step at a join would ring into the epochs beside it.
    power = np.zeros(len(data))
    for segment in recording.segments:
        if segment.stop - segment.start >= len(offsets):
            data[segment] = remove_mains(data[segment], rate, mains)
            power[segment] = gbo(data[segment], dt).values
    if np.median(power) > 1e7:
        _warn(f"{recording.path.name} has gamma of several mV. The units in the file are probably wrong.")
    curves = np.zeros((len(plan.conditions), len(plan.time)))
    spectra = np.zeros((len(plan.conditions), len(channels), len(plan.frequency)))
    weights = np.zeros((2, len(plan.conditions), len(channels)))
    trials = np.zeros(len(plan.conditions), int)
    for row, condition in enumerate(plan.conditions):
        onsets = [event.onset for event in recording.events if event.label == condition]
        total = np.zeros((len(steady) // 2 + 1, len(channels)))
        for onset in epoch_onsets(onsets, offsets, rate, recording.segments, recording.breaks):
            if np.ptp(data[onset + offsets], axis=0).max() > plan.reject:
                continue
            frequency, density = signal.periodogram(
                data[onset + steady], rate, "hann", detrend="linear", axis=0
            )
            total += density
            gamma = density[(frequency >= GAMMA[0]) & (frequency <= GAMMA[1])].mean(axis=0)
            weights[:, row] += gamma, gamma**2
            curves[row] += np.interp(plan.time, offsets * dt, power[onset + offsets])
            trials[row] += 1
        if trials[row]:
            spectra[row] = [np.interp(plan.frequency, frequency, column) for column in total.T]
    by_channel = ("condition", "channel")
    measures = {
        "gbo": (("condition", "time"), curves),
        "spectrum": ((*by_channel, "frequency"), spectra),
        "weight": (by_channel, weights[0]),
        "weight_squared": (by_channel, weights[1]),
        "channel_trials": (by_channel, np.outer(trials, np.ones(len(channels)))),
        "trials": ("condition", trials),
    }
    coords = {
        "condition": plan.conditions,
        "channel": channels,
        "time": plan.time,
        "frequency": plan.frequency,
    }
    return xr.Dataset(measures, coords, {"mains": mains})


def _across_subjects(sums: Mapping[str, xr.Dataset], mains: Sequence[float]) -> xr.Dataset:
    """Trials count equally within a subject, and subjects count equally."""
    each = xr.concat(list(sums.values()), "subject", join="outer", combine_attrs="drop")
    each = each.assign_coords(subject=list(sums))
    trials, counted = each["trials"], each["channel_trials"].where(each["channel_trials"] > 0)
    curves = each["gbo"] / trials.where(trials > 0)
    spectrum = (each["spectrum"] / counted).mean("subject")
    # Kish's effective sample size: a few noisy trials dominate a mean, and then count as few.
    effective = (each["weight"] / counted).sum("subject") ** 2 / (each["weight_squared"] / counted**2).sum(
        "subject"
    )
    ratio, neighbours = peak_ratio(spectrum, mains)
    measures = {
        "gbo": curves.mean("subject").assign_attrs(units="µV²"),
        "subject_gbo": curves.assign_attrs(units="µV²"),
        "spectrum": spectrum.assign_attrs(units="µV²/Hz"),
        "peak_ratio": ratio,
        "is_peak": spectral_peaks(ratio, neighbours, effective),
        "trials": trials,
    }
    result = xr.Dataset(measures)
    result["time"].attrs, result["frequency"].attrs = {"units": "ms"}, {"units": "Hz"}
    return result


def eeg_responses(
    path: PathLike,
    *,
    task: str | None = None,
    column: str | None = None,
    conditions: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    mains: float | None = None,
    average_reference: bool = False,
    reject: float | None = None,
    stimuli: Mapping[str, str] | None = None,
    model: bool = True,
    seed: int = 0,
    progress: Callable[[float], object] = lambda fraction: None,
) -> xr.Dataset:
    """Analyse a BIDS folder or one file. The arguments are the options of `dynalyze eeg`.

    Returns `gbo` (condition, time), `subject_gbo`, `trials` and `events`; `spectrum`, `peak_ratio` and
    `is_peak` (condition, channel, frequency); and, where a condition's `stimulus` is known, `model_gbo`.
    """
    if window and not (-_LONGEST <= window[0] <= window[1] - 200 and 200 <= window[1] <= _LONGEST):
        raise DynalyzeError("The window is in ms. It must last 200 ms, and end 200 to 60000 ms after onset.")
    if mains and not 10 <= mains < math.inf:
        raise DynalyzeError(f"The mains frequency must be 10 Hz or more, or 0 for none, not {mains}.")
    if reject is not None and not reject > 0:
        raise DynalyzeError(f"The limit for rejection must be over 0 µV, not {reject}.")
    recordings: list[Recording] = []
    skipped: list[str] = []
    for file in find_recordings(user_path(path), task):
        with _skipping(skipped):
            recordings.append(open_recording(file, column, channels, conditions or ()))
    if not recordings:
        raise DynalyzeError(skipped[0])

    names = _conditions(recordings, conditions)
    events = [event for recording in recordings for event in recording.events]
    lengths = {name: [1000 * event.duration for event in events if event.label == name] for name in names}
    durations = {name: float(np.median(values)) for name, values in lengths.items()}
    sounds = known_stimuli(recordings[0].metadata)
    for name, text in (stimuli or {}).items():
        if name not in names:
            raise DynalyzeError(f"A stimulus is given for {name!r}, no condition.{suggestion(name, names)}")
        sounds[name] = parse_stimulus(text, durations[name])
    shortest = min(*durations.values(), _LONGEST)
    window = window or (-_BEFORE, max(shortest, _AFTER))
    # A lasting sound is measured after its first third, when the onset response has passed.
    end = min(shortest, window[1])
    steady = (
        (max(end / 3, window[0]), end)
        if end >= max(1000, window[0] + 200)
        else (max(window[0], 0), window[1])
    )
    rate = min(recording.rate for recording in recordings)
    time = np.arange(round(window[0] * rate / 1000), round(window[1] * rate / 1000)) * 1000 / rate
    if rate <= 2 * GAMMA[1]:
        raise DynalyzeError(f"EEG sampled at {rate:g} Hz cannot show the gamma band, up to {GAMMA[1]:g} Hz.")
    frequency = np.fft.rfftfreq(round(steady[1] * rate / 1000) - round(steady[0] * rate / 1000), 1 / rate)
    frequency = frequency[frequency <= _TOP_FREQUENCY]
    plan = _Plan(names, time, frequency, window, steady, mains, average_reference, reject or math.inf)

    heard = [name for name in names if model and name in sounds]
    subjects: dict[str, xr.Dataset] = {}
    lines = []
    for number, recording in enumerate(recordings):
        progress(number / (len(recordings) + len(heard)))
        with _skipping(skipped):
            sums = _sums(recording, plan)
            lines.append(sums.attrs["mains"])
            if recording.subject in subjects:
                earlier, sums = xr.align(subjects[recording.subject], sums, join="outer", fill_value=0)
                sums = earlier + sums
            subjects[recording.subject] = sums
    if not subjects:
        raise DynalyzeError(skipped[0])
    if skipped:
        _warn(f"Left out {len(skipped)} of {len(skipped) + len(lines)} recordings. {skipped[0]}")
    if not any(sums["trials"].any() for sums in subjects.values()):
        raise DynalyzeError(
            f"No epoch is left: from {window[0]:g} to {window[1]:g} ms, each runs past an end of the data "
            "or a join, is marked bad or is rejected. See --window."
        )
    result = _across_subjects(subjects, sorted(set(lines)))
    result["events"] = ("condition", [len(lengths[name]) for name in names])
    for name, used in zip(names, result["trials"].sum("subject").values, strict=True):
        if used < len(lengths[name]) / 2:
            _warn(f"Only {used} of the {len(lengths[name])} events of {name!r} gave an epoch.")
    result["stimulus"] = ("condition", [sounds[name].sound.name if name in sounds else "" for name in names])
    if heard:
        curves = []
        for number, name in enumerate(heard, len(recordings)):
            progress(number / (len(recordings) + len(heard)))
            curves.append(model_gbo(sounds[name], time, seed).expand_dims(condition=[name]))
        result["model_gbo"] = (
            xr.concat(curves, "condition").reindex(condition=names).assign_attrs(units="mV²")
        )
    progress(1.0)
    return result.assign_attrs(
        source=user_path(path).absolute().name,
        recordings=len(lines),
        skipped="\n".join(skipped),
        mains_hz=sorted(set(map(float, lines))),
        spectrum_window_ms=list(steady),
        reference="average" if average_reference else "as recorded",
        reject_uv=plan.reject,
        seed=seed,
    )
