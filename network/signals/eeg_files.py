"""Open an EEG file with MNE, and refuse one that is cut short. MNE reads most of those with a remark."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dynalyze.errors import DynalyzeError, DynalyzeWarning, require_extra

_BYTES_PER_SAMPLE = {"short": 2, "int": 4, "single": 4}


class UnreadableRecording(DynalyzeError):
    """One file's signal is absent or damaged. The other files of a data set may still be used."""


@contextmanager
def reading(path: Path) -> Iterator[list[warnings.WarningMessage]]:
    """MNE's readers fail in many ways on a damaged file. Yields their remarks, of which few matter here."""
    with warnings.catch_warnings(record=True, action="always") as remarks:
        try:
            with require_extra("mne", "eeg").use_log_level("warning"):
                yield remarks
        except DynalyzeError:
            raise
        except EOFError as error:
            raise UnreadableRecording(f"{path} is truncated: {error}.") from error
        except Exception as error:
            detail = " ".join(str(error).split())[:150] or type(error).__name__
            raise UnreadableRecording(f"{path} is damaged, or is not continuous EEG ({detail}).") from error


def _check_edf(path: Path, width: int) -> None:
    """EDF, or with a `width` of 3 bytes BDF (Kemp and Olivan 2003)."""
    with path.open("rb") as file:
        head = file.read(256).replace(b"\0", b" ")
        count, promised = int(head[252:256]), int(head[236:244])
        fields = file.read(256 * count).replace(b"\0", b" ")
        sizes = [width * int(fields[216 * count + 8 * k :][:8]) for k in range(count)]
        present = (path.stat().st_size - 256 * (count + 1)) // sum(sizes)
        if present < promised:  # a recording that was never closed promises -1
            raise EOFError(f"its header promises {promised} records, and {present} are there")
        notes = [k for k in range(count) if fields[16 * k + 1 :].startswith(b"DF Annotations")]
        if head[193:197] != b"DF+D" or not notes:
            return
        starts = []
        for record in range(present):
            file.seek(256 * (count + 1) + record * sum(sizes) + sum(sizes[: notes[0]]))
            starts.append(float(file.read(sizes[notes[0]]).partition(b"\x14")[0]))
    # MNE joins the records, but leaves the annotations at their times on the clock.
    duration = float(head[244:252])
    if (np.abs(np.diff(starts) - duration) > duration * width / max(sizes)).any():
        raise UnreadableRecording(
            f"{path} has gaps between its records (EDF+D). Split it into continuous files."
        )


def _check_brainvision(path: Path, raw: Any, remarks: str) -> None:
    header = path.read_text("latin-1")
    stated = re.search(r"^DataPoints\s*=\s*(\d+)", header, re.M | re.I)
    if stated and raw.n_times < int(stated[1]):
        raise EOFError(f"its header promises {stated[1]} samples, and {raw.n_times} are there")
    is_binary = not re.search(r"^DataFormat\s*=\s*ASCII", header, re.M | re.I)
    frame = len(raw.ch_names) * _BYTES_PER_SAMPLE[raw.orig_format]
    if is_binary and Path(raw.filenames[0]).stat().st_size % frame:
        raise EOFError("its data end inside a sample")
    if re.search(r"Omitted \d+ annotation", remarks):
        raise EOFError("its markers go on after its data end")


def _read_raw(path: Path) -> Any:
    read = require_extra("mne", "eeg").io.read_raw
    try:
        return read(path)
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
    return read(path, encoding="latin1")  # EDF+ asks for UTF-8 annotations, and older recorders ignore that


def open_raw(path: Path) -> Any:
    """MNE's Raw, with the signal still on disk."""
    absent = not path.exists()
    if absent or (path.stat().st_size < 500 and re.search(b"annex/objects|git-lfs", path.read_bytes())):
        raise UnreadableRecording(f"{path} only points to its data. Fetch it with `datalad get` or Git LFS.")
    suffix = path.suffix.lower()
    with reading(path) as caught:
        if suffix in (".edf", ".bdf"):
            _check_edf(path, 2 if suffix == ".edf" else 3)
        raw = _read_raw(path)
        remarks = "\n".join(" ".join(str(remark.message).split()) for remark in caught)
        if suffix == ".vhdr":
            _check_brainvision(path, raw, remarks)
        elif "Invalid tag" in remarks:
            raise EOFError("it ends before its last FIF tag")
    for remark in re.findall(r"^MarkerFile .*no annotations.*|^.*not (?:be )?defined in .*", remarks, re.M):
        warnings.warn(f"{path}: {remark}", DynalyzeWarning, stacklevel=2)
    return raw


def read_signal(path: Path, channels: list[str]) -> np.ndarray:
    """In V, as (channel, time)."""
    with reading(path):
        return _read_raw(path).get_data(picks=channels)
