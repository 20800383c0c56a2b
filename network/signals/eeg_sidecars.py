"""The layout of a BIDS folder, and the tables that describe each recording."""

import csv
import json
import math
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion

SUFFIXES = (".set", ".edf", ".bdf", ".fif", ".fif.gz", ".vhdr")
_MISSING = ("", "n/a", "na", "nan")


class Event(NamedTuple):
    """Times are in s from the first sample. An unknown duration is 0."""

    onset: float
    duration: float
    label: str


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs of a BIDS file name, such as {"sub": "01", "run": "2"}."""
    return dict(part.split("-", 1) for part in path.name.split("_")[:-1] if "-" in part)


def find_recordings(path: Path, task: str | None = None) -> list[Path]:
    """The file itself, or the raw EEG recordings of one task under a BIDS folder."""
    if not path.is_dir():
        if not (path.exists() or path.is_symlink()):
            raise DynalyzeError(f"There is no file or folder {path}.")
        if not path.name.lower().endswith(SUFFIXES):
            raise DynalyzeError(f"{path} is not an EEG file of a known kind ({', '.join(SUFFIXES)}).")
        return [path]
    found = sorted(
        file
        for folders in ("", "eeg/", "ses-*/eeg/", "sub-*/eeg/", "sub-*/ses-*/eeg/")
        for folder in (path.glob(folders.rstrip("/")) if folders else [path])
        if folder.is_dir()
        for file in folder.iterdir()
        if file.name.startswith("sub-") and file.name.lower().endswith(tuple(f"_eeg{s}" for s in SUFFIXES))
    )
    if not found:
        raise DynalyzeError(
            f"{path} holds no BIDS recording (sub-*/eeg/sub-*_eeg.set, .edf, .bdf, .fif or .vhdr). "
            "Fetch the signal files, or give one file."
        )
    tasks = sorted({entities(file).get("task", "") for file in found})
    if task is None and len(tasks) > 1:
        raise DynalyzeError(f"{path} holds the tasks {', '.join(tasks)}. Choose one with --task.")
    if task is not None and task not in tasks:
        raise DynalyzeError(f"{path} has no task {task!r}.{suggestion(task, tasks)}")
    return [file for file in found if task in (None, entities(file).get("task", ""))]


def _root(recording: Path) -> Path | None:
    above = list(recording.absolute().parents)[:4]
    return next((folder for folder in above if (folder / "dataset_description.json").is_file()), None)


def sidecars(recording: Path, suffix: str) -> list[Path]:
    """The files such as "events.tsv" that apply by BIDS's inheritance principle, the most specific last."""
    own, root = entities(recording).items(), _root(recording)
    above = list(recording.absolute().parents)
    return [
        file
        for folder in (reversed(above[: above.index(root) + 1 if root else 1]) if own else ())
        for file in sorted(folder.glob(f"*_{suffix}"), key=lambda file: len(entities(file)))
        if entities(file).items() <= own and len(entities(file)) == file.name.count("_")
    ]


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DynalyzeError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(_text(path))
    except json.JSONDecodeError as error:
        raise DynalyzeError(f"{path} is not valid JSON: {error.msg} (line {error.lineno}).") from error
    if not isinstance(content, dict):
        raise DynalyzeError(f"{path} must hold a JSON object.")
    return content


def metadata(recording: Path) -> dict[str, Any]:
    """The data set's description and the recording's eeg.json, merged."""
    root = _root(recording)
    files = [*([root / "dataset_description.json"] if root else []), *sidecars(recording, "eeg.json")]
    return {key: value for file in files for key, value in _json(file).items()}


def _rows(path: Path, required: str) -> dict[int, dict[str, str]]:
    """By line number. Headings are folded to lower case, and missing cells are empty."""
    reader = csv.reader(_text(path).splitlines(), delimiter="\t", skipinitialspace=True, strict=True)
    try:
        lines = [
            (reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()
        ]
    except csv.Error as error:
        raise DynalyzeError(f"{path}, line {reader.line_num}: {error}.") from error
    headings = [re.sub(r"[ -]", "_", cell.lower()) for cell in lines[0][1]] if lines else []
    if required not in headings:
        raise DynalyzeError(f"{path} needs a first line of tab-separated headings, with {required!r}.")
    rows = {}
    for number, cells in lines[1:]:
        if len(cells) < len(list(filter(None, headings))) or any(cells[len(headings) :]):
            raise DynalyzeError(f"{path}, line {number}: {len(cells)} cells under {len(headings)} headings.")
        rows[number] = {h: "" if c.lower() in _MISSING else c for h, c in zip(headings, cells, strict=False)}
    return rows


def read_channels(path: Path) -> dict[str, bool]:
    """Whether each channel of a channels.tsv is good EEG. Channels of unstated type are left out."""
    return {
        row["name"]: row.get("type", "").upper() == "EEG" and row.get("status", "").lower() != "bad"
        for row in _rows(path, "name").values()
        if row.get("type") or row.get("status", "").lower() == "bad"
    }


def read_events(path: Path, column: str | None = None) -> list[Event]:
    """The rows of an events.tsv, labelled by `column`.

    The default is trial_type. Where that only says "stimulus", it is `value`, without the responses.
    """
    rows = _rows(path, "onset")
    if not rows:
        return []
    headings = list(next(iter(rows.values())))
    if column is None:
        kinds = {number: row.get("trial_type", "").lower() for number, row in rows.items()}
        column = "trial_type" if any(kinds.values()) else "value"
        if "stimulus" in kinds.values() and "value" in headings:
            column = "value"
            for number, kind in kinds.items():
                if kind.startswith(("bad", "boundary")):
                    rows[number]["value"] = kind
                elif kind in ("response", "status") and rows[number]["value"] != "boundary":
                    del rows[number]
    if column.lower() not in headings:
        raise DynalyzeError(
            f"{path} has no column {column!r}. Choose one with --column: {', '.join(headings)}."
        )

    def seconds(number: int, heading: str) -> float:
        text = rows[number].get(heading, "")
        try:
            value = float(text.replace("−", "-") or 0)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise DynalyzeError(f"{path}, line {number}: the {heading} {text!r} is not a number of seconds.")
        return value

    if untimed := [number for number, row in rows.items() if row[column.lower()] and not row["onset"]]:
        message = (
            f"{path}: events with no onset are left out ({len(untimed)}, the first on line {untimed[0]})."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=2)
    return [
        Event(seconds(number, "onset"), seconds(number, "duration"), row[column.lower()])
        for number, row in rows.items()
        if row["onset"] and row[column.lower()]
    ]
