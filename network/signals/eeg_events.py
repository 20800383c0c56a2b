"""What each event of a recording is: a stimulus, a bad stretch, a join between segments, or none of these."""

import math
import re
import warnings
from collections.abc import Collection, Sequence
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np

from dynalyze.errors import DynalyzeWarning, require_extra
from network.signals.eeg_sidecars import BAD_STRETCH, JOIN, Event

_NOT_A_STIMULUS = re.compile(r"(ignore|response|response/.*)$", re.I)
# OpenNeuro ds003061 marks, in this spelling, the stimuli that a key press followed.
_ANSWERED = re.compile(r"_with_res?ponse$")
_NEW_EPOCH = 1 << 16  # BioSemi's amplifier sets this bit, above the 16 of the trigger, when saving resumes


class Role(Enum):
    STIMULUS = auto()
    BAD = auto()
    JOIN = auto()
    OTHER = auto()


def annotations(raw: Any) -> list[Event]:
    """The file's own notes and markers."""
    notes = raw.annotations
    columns = zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True)
    return [Event(float(onset), float(duration), str(label)) for onset, duration, label in columns]


def _steps(raw: Any, mask: int) -> list[Event]:
    if "stim" not in raw.get_channel_types():
        return []
    steps = require_extra("mne", "eeg").find_events(raw, shortest_event=1, mask=mask, consecutive=True)
    return [Event((at - raw.first_samp) / raw.info["sfreq"], 0.0, str(code)) for at, _, code in steps]


def triggers(raw: Any, notes: Sequence[Event]) -> list[Event]:
    """The steps of the trigger channel, less each code whose every step the annotations repeat."""
    rate, steps = raw.info["sfreq"], _steps(raw, _NEW_EPOCH - 1)
    noted = {round(note.onset * rate) + lag for note in notes for lag in (-1, 0, 1)}
    unnamed = {step.label for step in steps if round(step.onset * rate) not in noted}
    same = {(round(note.onset * rate), note.label) for note in notes}
    return [s for s in steps if s.label in unnamed and (round(s.onset * rate), s.label) not in same]


def biosemi_pauses(raw: Any) -> list[Event]:
    """Where a BDF file's status channel says that saving resumed."""
    return [step._replace(label="boundary") for step in _steps(raw, _NEW_EPOCH)]


def _role(event: Event, is_annotation: bool, named: Collection[str]) -> Role:
    if event.label in named:
        return Role.STIMULUS
    if JOIN.match(event.label):
        return Role.JOIN
    # To MNE, "bad" in any case marks a stretch. BIDS reserves no such word, and an instant is no stretch.
    if BAD_STRETCH.match(event.label.upper() if is_annotation and event.duration else event.label):
        return Role.BAD
    return Role.OTHER if _NOT_A_STIMULUS.match(event.label) else Role.STIMULUS


def sort_events(
    path: Path, table: Sequence[Event] | None, own: Sequence[Event], named: Collection[str]
) -> dict[Role, list[Event]]:
    """Stimuli come from the `table`, if any. A label that the user has `named` is always a stimulus."""
    found: dict[Role, set[Event]] = {role: set() for role in Role}
    for event in table or ():
        found[_role(event, False, named)].add(event)
    conditions = {*named, *(event.label for event in found[Role.STIMULUS])}
    for event in own:
        role = _role(event, True, conditions)
        if table is None or role in (Role.BAD, Role.JOIN):
            found[role].add(event)
    labels = {event.label for event in found[Role.BAD] | found[Role.OTHER]}
    doubtful = [name for name in sorted(labels) if re.match(r"(?i:ignore|bad|edge)$|[Bb]ad|[Ee]dge", name)]
    if doubtful and not named:
        message = f"{path.name}: {', '.join(doubtful)} is not taken for a condition. See --condition."
        warnings.warn(message, DynalyzeWarning, stacklevel=2)
    found[Role.STIMULUS] = {
        event if event.label in named else event._replace(label=_ANSWERED.sub("", event.label))
        for event in found[Role.STIMULUS]
    }
    return {role: sorted(events) for role, events in found.items()}


def join_samples(events: dict[Role, list[Event]], rate: float) -> set[int]:
    """The first sample after each join. EEGLAB puts its boundaries half way between two samples."""
    times = [event.onset for event in events[Role.JOIN]]
    for onset, duration, label in events[Role.BAD]:
        if label == "BAD_ACQ_SKIP":  # MNE fills a FIF file's pauses with zeros
            times += [onset, onset + duration]
    return {math.floor(np.clip(time * rate, -1, 1e15) + 0.75) for time in times}
