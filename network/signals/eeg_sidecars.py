"""The layout of a BIDS folder, and the tables that describe each recording."""

import csv
import io
import json
import math
import os
import re
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from dynalyze.errors import DynalyzeError, DynalyzeWarning, suggestion

SUFFIXES = (".set", ".edf", ".bdf", ".fif", ".fif.gz", ".vhdr")
# The marks that EEGLAB, BrainVision and MNE leave, and that converters copy into events.tsv.
JOIN = re.compile(r"((bad|edge) )?boundary$|new segment(/|$)", re.I)
BAD_STRETCH = re.compile(r"(BAD|EDGE)([_ ]|$)")
# Types that say how an event was recorded and not what it was, the surest sign of a stimulus first.
_GENERIC_TYPES = ("stimulus", "stim", "trigger", "status", "marker", "event")
_NO_NUMBER = ("", "na", "nan")  # as R and MATLAB write it. Among names, BIDS reserves only n/a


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


def _folders(recording: Path) -> list[Path]:
    """From the data set's root down to the recording's own folder."""
    above = list(Path(os.path.abspath(recording)).parents)[:4]  # noqa: PTH100 (a link must not be followed)
    subject = f"sub-{entities(recording).get('sub')}"
    roots = [k for k, folder in enumerate(above) if (folder / "dataset_description.json").is_file()]
    roots += [k + 1 for k, folder in enumerate(above) if folder.name == subject]
    return above[: roots[0] + 1 if roots else 1][::-1]


def _sidecars(recording: Path, suffix: str) -> list[Path]:
    """The files such as "eeg.json" that apply by BIDS's inheritance principle, the most specific last."""
    own = entities(recording).items()
    return [
        file
        for folder in (_folders(recording) if own else ())
        for file in sorted(folder.glob(f"*{suffix}"), key=lambda file: (len(entities(file)), file))
        if file.name.split("_")[len(entities(file)) :] == [suffix] and entities(file).items() <= own
    ]


def table_for(recording: Path, suffix: str) -> Path | None:
    """The one table, such as "events.tsv", that applies: the lowest. Tables are not merged."""
    tables = _sidecars(recording, suffix)
    if not tables:
        return None
    *others, table = tables
    for other in others:
        if other.parent == table.parent and not entities(other).keys() < entities(table).keys():
            raise DynalyzeError(f"Both {other} and {table.name} apply to {recording.name}. BIDS allows one.")
    return table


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
    description = _folders(recording)[0] / "dataset_description.json"
    files = [*([description] if description.is_file() else []), *_sidecars(recording, "eeg.json")]
    return {key: value for file in files for key, value in _json(file).items()}


def _rows(path: Path, required: str) -> dict[int, dict[str, str]]:
    """By line number. Headings are folded to lower case, and missing cells are empty."""
    text = io.StringIO(_text(path).replace("\0", ""), newline=None)
    reader = csv.reader(text, delimiter="\t", skipinitialspace=True, strict=True)
    try:
        lines = [
            (reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()
        ]
    except csv.Error as error:
        raise DynalyzeError(f"{path}, line {reader.line_num}: {error}.") from error
    headings = [re.sub(r"[ -]", "_", cell.lower()) for cell in lines[0][1]] if lines else []
    if required not in headings:
        raise DynalyzeError(f"{path} needs a first line of tab-separated headings, with {required!r}.")
    if twice := [heading for heading in headings if heading and headings.count(heading) > 1]:
        raise DynalyzeError(f"{path} has two columns named {twice[0]!r}.")
    rows = {}
    for number, cells in lines[1:]:
        if len(cells) < len(list(filter(None, headings))) or any(cells[len(headings) :]):
            raise DynalyzeError(f"{path}, line {number}: {len(cells)} cells under {len(headings)} headings.")
        rows[number] = {h: "" if c.lower() == "n/a" else c for h, c in zip(headings, cells, strict=False)}
    return rows


def read_channels(path: Path) -> dict[str, bool]:
    """Whether each channel of a channels.tsv is good EEG. Channels of unstated type are left out."""
    return {
        row["name"]: row.get("type", "").upper() == "EEG" and row.get("status", "").lower() != "bad"
        for row in _rows(path, "name").values()
        if row.get("type", "").lower() not in _NO_NUMBER or row.get("status", "").lower() == "bad"
    }


def _is_mark(label: str) -> bool:
    return bool(JOIN.match(label) or BAD_STRETCH.match(label))


def _label_by_default(path: Path, rows: dict[int, dict[str, str]], named: Collection[str]) -> str:
    """The column of the conditions. If it is `value`, the rows that are no stimuli lose theirs."""
    types = {row.get("trial_type", "") for row in rows.values()}
    if not any(types):
        return "value"
    kinds = {kind.lower() for kind in types if not _is_mark(kind)} - {"", "response"}
    values = {row.get("value") for row in rows.values() if row["trial_type"].lower() in kinds} - {"", None}
    is_generic = "stimulus" in kinds or kinds <= set(_GENERIC_TYPES)
    if not (is_generic and values) or (named and set(named) <= types):
        if len(kinds) == 1 and len(values) > 1 and not named:
            message = f"{path}: every event has one trial_type, though `value` differs. See --column."
            warnings.warn(message, DynalyzeWarning, stacklevel=3)
        return "trial_type"
    stimulus = next(kind for kind in _GENERIC_TYPES if kind in kinds)
    for row in rows.values():
        kind, value = row["trial_type"].lower(), row["value"]
        is_other = kind in ("response", "status") or (not kind and value.lower() == "ignore")
        if kind == stimulus and not value:
            row["value"] = row["trial_type"]
        elif is_other and kind != stimulus and not (JOIN.match(value) or value in named):
            row["value"] = ""
    return "value"


def read_events(path: Path, column: str | None = None, named: Collection[str] = ()) -> list[Event]:
    """The rows of an events.tsv, labelled by `column`.

    The default is trial_type. Where that only says "stimulus", "STATUS" or the like, it is `value`, without
    the responses unless they are `named`.
    """
    rows = _rows(path, "onset")
    if not rows:
        return []
    headings = list(next(iter(rows.values())))
    column = re.sub(r"[ -]", "_", column or _label_by_default(path, rows, named))
    if column.lower() not in headings:
        raise DynalyzeError(
            f"{path} has no column {column!r}. Choose one with --column: {', '.join(headings)}."
        )

    for row in rows.values():
        row |= {key: "" for key in ("onset", "duration") if row.get(key, "").lower() in _NO_NUMBER}
        # A join or a bad stretch counts, whichever column names the conditions.
        kind, value = row.get("trial_type", ""), row.get("value", "")
        if _is_mark(kind) and kind not in named:
            row[column.lower()] = kind
        elif JOIN.match(value) and kind.lower() in ("", "status"):
            row[column.lower()] = value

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
