"""One EEG recording: its channels, its events, its unbroken segments and its mains frequency."""

import itertools
import math
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion
from network.signals.eeg_events import Role, annotations, biosemi_pauses, join_samples, sort_events, triggers
from network.signals.eeg_files import UnreadableRecording, open_raw, read_signal, reading
from network.signals.eeg_sidecars import Event, entities, metadata, read_channels, read_events, table_for

# EDF, BDF and EEGLAB files often call every channel EEG.
_NOT_EEG = re.compile(
    r"aux|exg|[hv]?eog|e[ck]g|emg|gsr|erg\d|resp|plet|temp|trig|status|marker|acc|gyr", re.I
)


@dataclass(frozen=True)
class Recording:
    """`events` are the stimuli, and `breaks` the bad stretches. Each epoch lies in one of the `segments`."""

    path: Path
    subject: str
    rate: float
    channels: list[str]
    events: list[Event]
    breaks: list[Event]
    segments: list[slice]
    mains: float | None
    metadata: dict[str, Any]

    def microvolts(self) -> NDArray[np.float64]:
        """Read the signal, as (time, channel)."""
        data = read_signal(self.path, self.channels)
        if not np.isfinite(data).all():
            raise UnreadableRecording(f"{self.path} holds samples that are not finite.")
        data *= 1e6
        return data.T


def _warn(message: str) -> None:
    warnings.warn(message, DynalyzeWarning, stacklevel=3)


def _number(described: dict[str, Any], key: str) -> float:
    """0 unless the sidecar gives a positive number, which some write as text."""
    try:
        value = float(described[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return 0.0
    return value if 0 < value < math.inf else 0.0


def _channels(raw: Any, path: Path, wanted: Sequence[str] | None) -> list[str]:
    if wanted:
        for name in wanted:
            if name not in raw.ch_names:
                raise DynalyzeError(f"{path} has no channel {name!r}.{suggestion(name, raw.ch_names)}")
        return list(dict.fromkeys(wanted))
    table = table_for(path, "channels.tsv")
    stated = read_channels(table) if table else {}
    spelling = {name.casefold(): name for name in raw.ch_names} | {name: name for name in raw.ch_names}
    listed = {spelling.get(name, spelling.get(name.casefold(), name)): good for name, good in stated.items()}
    absent = [name for name, good in listed.items() if not good and name not in raw.ch_names]
    if absent and set(raw.ch_names) - set(listed):
        _warn(f"{table} rules out {', '.join(absent)}, but {path.name} has no such channel. See --channel.")
    chosen = [
        name
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        if listed.get(name, kind == "eeg" and not _NOT_EEG.match(name)) and name not in raw.info["bads"]
    ]
    if not chosen:
        raise UnreadableRecording(f"{path} has no good EEG channel. Name some with --channel.")
    return chosen


def _segments(path: Path, raw: Any, described: dict[str, Any], joins: set[int]) -> list[slice]:
    """BIDS calls a recording continuous, epoched (in pieces of one length) or discontinuous."""
    kind, length = str(described.get("RecordingType")).lower(), int(raw.n_times)
    joins = {join for join in joins if 0 < join < length}
    if kind == "epoched":
        stated = round(min(_number(described, "EpochLength") * raw.info["sfreq"], 1e15))
        # Some count an epoch's length from its first sample to its last.
        sizes = [size for size in (stated, stated + 1) if stated and length % size == 0]
        if sizes and not joins:
            joins = set(range(sizes[0], length, sizes[0]))
        elif not joins:
            raise UnreadableRecording(
                f"{path} is epoched, but marks no joins, and no EpochLength divides its {length} samples."
            )
        elif sizes and not any(join % sizes[0] for join in joins):
            joins |= set(range(sizes[0], length, sizes[0]))
    elif kind == "discontinuous" and not joins:
        _warn(f"{path.name} is discontinuous, but marks no joins. An epoch may run across one.")
    return [slice(*ends) for ends in itertools.pairwise([0, *sorted(joins), length])]


def _compare(path: Path, raw: Any, described: dict[str, Any]) -> None:
    rate, lasts = raw.info["sfreq"], raw.n_times / raw.info["sfreq"]
    if (stated := _number(described, "SamplingFrequency")) and not math.isclose(stated, rate, rel_tol=0.01):
        _warn(f"{path.name} is sampled at {rate:g} Hz, which is used, and its sidecar says {stated:g} Hz.")
    if lasts < 0.98 * (promised := _number(described, "RecordingDuration")) - 1:
        _warn(f"{path.name} lasts {lasts:.0f} s, and its sidecar says {promised:g} s. What is there is used.")


def open_recording(
    path: Path, column: str | None = None, channels: Sequence[str] | None = None, named: Collection[str] = ()
) -> Recording:
    """Read all but the signal. BIDS sidecars overrule the file, and the labels in `named` are conditions."""
    raw, table, described = open_raw(path), table_for(path, "events.tsv"), metadata(path)
    if column and not table:
        raise DynalyzeError(f"{path} has no events.tsv, so --column does not apply.")
    with reading(path):
        own = annotations(raw)
        own += [] if table else triggers(raw, own)
        own += biosemi_pauses(raw) if path.suffix.lower() == ".bdf" else []
    events = sort_events(path, read_events(table, column, named) if table else None, own, named)
    _compare(path, raw, described)
    mains = _number(described, "PowerLineFrequency")
    return Recording(
        path=path,
        subject=entities(path).get("sub", path.stem),
        rate=raw.info["sfreq"],
        channels=_channels(raw, path, channels),
        events=events[Role.STIMULUS],
        breaks=events[Role.BAD],
        segments=_segments(path, raw, described, join_samples(events, raw.info["sfreq"])),
        mains=mains if mains >= 10 else raw.info["line_freq"],
        metadata=described,
    )
