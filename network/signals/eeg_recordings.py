"""One EEG recording, opened with MNE: its channels, its events and its mains frequency."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.errors import DynalyzeError, DynalyzeWarning, require_extra, suggestion
from network.signals.eeg_sidecars import Event, entities, metadata, read_channels, read_events, sidecars

# EDF, BDF and EEGLAB files often call every channel EEG.
_NOT_EEG = re.compile(
    r"aux|exg|[hv]?eog|e[ck]g|emg|gsr|erg\d|resp|plet|temp|trig|status|marker|acc|gyr", re.I
)
_BREAK = re.compile(r"bad([_ ]|$)|edge([_ ]|$)|boundary$", re.I)
_NOT_A_STIMULUS = re.compile(r"(ignore|response|response/.*|new segment/.*|condition[ _]5)$", re.I)
# OpenNeuro ds003061 marks, in this spelling, the stimuli that a key press followed.
_ANSWERED = re.compile(r"_with_res?ponse$")


class UnreadableRecording(DynalyzeError):
    """One file's signal is absent or damaged. The other files of a data set may still be used."""


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """MNE's readers fail in many ways on a damaged file, and say much that does not matter here."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            with require_extra("mne", "eeg").use_log_level("warning"):
                yield
        except DynalyzeError:
            raise
        except Exception as error:
            detail = " ".join(str(error).split())[:150] or type(error).__name__
            raise UnreadableRecording(f"{path} is damaged, or is not continuous EEG ({detail}).") from error
    if any(re.search("does not match the file size|Invalid tag", str(w.message)) for w in caught):
        warnings.warn(f"{path} is truncated. What is there is used.", DynalyzeWarning, stacklevel=2)


@dataclass(frozen=True)
class Recording:
    """`events` are the stimuli, and `breaks` the bad stretches and joins that no epoch may touch."""

    path: Path
    subject: str
    rate: float
    channels: list[str]
    events: list[Event]
    breaks: list[Event]
    mains: float | None
    metadata: dict[str, Any]

    def microvolts(self) -> NDArray[np.float64]:
        """Read the signal, as (time, channel)."""
        with _reading(self.path), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            data = _raw(self.path).get_data(picks=self.channels)
        if not np.isfinite(data).all():
            raise UnreadableRecording(f"{self.path} holds samples that are not finite.")
        data *= 1e6
        return data.T


def _raw(path: Path) -> Any:
    return require_extra("mne", "eeg").io.read_raw(path)


def _own_events(raw: Any) -> list[Event]:
    """The annotations, or else the steps of the trigger channel."""
    notes = raw.annotations
    columns = zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True)
    events = [Event(float(onset), float(duration), str(label)) for onset, duration, label in columns]
    if all(_BREAK.match(event.label) for event in events) and "stim" in raw.get_channel_types():
        # BioSemi keeps the amplifier's state above the 16 trigger bits.
        steps = require_extra("mne", "eeg").find_events(raw, shortest_event=1, mask=0xFFFF, consecutive=True)
        events += [Event((at - raw.first_samp) / raw.info["sfreq"], 0.0, str(code)) for at, _, code in steps]
    return events


def _channels(raw: Any, path: Path, wanted: Sequence[str] | None) -> list[str]:
    if wanted:
        for name in wanted:
            if name not in raw.ch_names:
                raise DynalyzeError(f"{path} has no channel {name!r}.{suggestion(name, raw.ch_names)}")
        return list(dict.fromkeys(wanted))
    tables = sidecars(path, "channels.tsv")
    listed = read_channels(tables[-1]) if tables else {}
    chosen = [
        name
        for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True)
        if listed.get(name, kind == "eeg" and not _NOT_EEG.match(name)) and name not in raw.info["bads"]
    ]
    if not chosen:
        raise UnreadableRecording(f"{path} has no good EEG channel. Name some with --channel.")
    return chosen


def open_recording(path: Path, column: str | None = None, channels: Sequence[str] | None = None) -> Recording:
    """Read all but the signal. BIDS sidecars, where there are any, overrule the file."""
    absent = not path.exists()
    if absent or (path.stat().st_size < 500 and re.search(b"annex/objects|git-lfs", path.read_bytes())):
        raise UnreadableRecording(f"{path} only points to its data. Fetch it with `datalad get` or Git LFS.")
    tables, described = sidecars(path, "events.tsv"), metadata(path)
    if column and not tables:
        raise DynalyzeError(f"{path} has no events.tsv, so --column does not apply.")
    with _reading(path):
        raw = _raw(path)
        own = _own_events(raw)
    events = read_events(tables[-1], column) if tables else own
    stimuli = {
        event._replace(label=_ANSWERED.sub("", event.label))
        for event in events
        if not (_BREAK.match(event.label) or _NOT_A_STIMULUS.match(event.label))
    }
    breaks = [event for event in {*own, *events} if _BREAK.match(event.label)]
    rate, promised = raw.info["sfreq"], described.get("RecordingDuration")
    if isinstance(promised, int | float) and raw.n_times / rate < 0.98 * promised - 1:
        message = f"{path.name} lasts {raw.n_times / rate:.0f} s, and its sidecar says {promised:g} s."
        warnings.warn(f"{message} What is there is used.", DynalyzeWarning, stacklevel=2)
    mains = described.get("PowerLineFrequency")
    mains = mains if isinstance(mains, int | float) and mains >= 10 else raw.info["line_freq"]
    subject = entities(path).get("sub", path.stem)
    return Recording(
        path, subject, rate, _channels(raw, path, channels), sorted(stimuli), breaks, mains, described
    )
