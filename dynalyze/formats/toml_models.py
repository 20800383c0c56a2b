"""Dynalyze's own model file. It holds all of a `Model`."""

import re
import tomllib
from typing import Any

import tomli_w

from dynalyze.errors import ModelError, suggestion
from dynalyze.formats.text import error_at
from dynalyze.symbolic.events import Event, Queue
from dynalyze.symbolic.expressions import to_text
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.parser import describe_character

FORMAT_VERSION = 2

_FORMULA, _NUMBER = (str, int, float), (int, float)
_KINDS = {_FORMULA: "a formula in quotes", _NUMBER: "a number", str: "text in quotes", int: "a whole number"}
_KINDS[bool] = "true or false"
# A dict with the key "*" stands for a table with any names.
_EVENT = {
    "condition": _FORMULA,
    "reset": {"*": _FORMULA},
    "direction": int,
    "refractory": _FORMULA,
    "held": [str],
    "rule": str,
    "simultaneous": bool,
    "queue": {"priority": _FORMULA, "persistent": bool, "early": bool, "volumes": {"*": _FORMULA}},
}
_DOCUMENT = {
    "format": int,
    "name": str,
    "voltage": str,
    "input": str,
    "equations": {"*": _FORMULA},
    "definitions": {"*": _FORMULA},
    "parameters": {"*": _NUMBER},
    "initial": {"*": _NUMBER},
    "units": {"*": str},
    "events": [_EVENT],
    "noise": {"*": {"*": _FORMULA}},
    "calculus": str,
    "discrete": bool,
    "history": {"*": _FORMULA},
}


def _event_table(event: Event) -> dict[str, Any]:
    shown = event.mapped(to_text)
    table = {"condition": event.text, "rule": event.rule, "direction": event.direction}
    table |= {"refractory": shown.refractory, "held": list(event.held or ()), "reset": shown.reset}
    if shown.queue:
        return table | {"queue": {key: v for key, v in vars(shown.queue).items() if v not in (None, {})}}
    return table | ({"simultaneous": True} if event.simultaneous else {})


def _event(table: dict[str, Any]) -> Event:
    if "condition" not in table:
        raise ModelError("An event needs a condition.")
    queue = table.pop("queue", None)
    return Event(**table, queue=None if queue is None else Queue(**queue))


def to_toml(model: Model) -> str:
    """Text from which `from_toml` restores the model."""
    document = {
        "format": FORMAT_VERSION,
        "name": model.name,
        **model.roles,
        **({"discrete": True} if model.discrete else {}),
        "equations": {name: to_text(value) for name, value in model.equations.items()},
        "definitions": {name: to_text(value) for name, value in model.definitions.items()},
        "parameters": dict(model.parameters),
        "initial": dict(model.initial),
        "history": {name: to_text(value) for name, value in model.history.items()},
        "units": dict(model.units),
        **({"calculus": model.calculus} if model.noise else {}),
        "noise": {x: {w: to_text(size) for w, size in sizes.items()} for x, sizes in model.noise.items()},
        "events": list(map(_event_table, model.events)),
    }
    return tomli_w.dumps({key: value for key, value in document.items() if value not in ({}, [])})


def _check(value: Any, shape: Any, key: str) -> None:
    if isinstance(shape, dict):
        if not isinstance(value, dict):
            raise ModelError(f"{key} must be a table, such as [{key}].", key)
        for name, item in value.items():
            if name not in shape and "*" not in shape:
                raise ModelError(f"Unknown key {name[:40]!r}.{suggestion(name[:40], shape)}", name)
            _check(item, shape.get("*") or shape[name], name)
    elif isinstance(shape, list):
        if not isinstance(value, list):
            raise ModelError(f"{key} must be a list{', written [[events]]' * (key == 'events')}.", key)
        for item in value:
            _check(item, shape[0], key)
    elif isinstance(value, bool) != (shape is bool) or not isinstance(value, shape):
        quotes = ", without quotes" * isinstance(value, str)
        raise ModelError(f"{key} must be {_KINDS[shape]}{quotes}, not {str(value)[:40]!r}.", key)


def _line_of(error: ModelError, text: str) -> int:
    """The line that sets the entry at fault. A name can stand in several tables; the message tells which."""
    key = re.compile(rf"""(?:^|[\[{{,.])\s*["']?{re.escape(error.entry or "events")}["']?\s*[=\].]""")
    message, table = str(error), ""
    found: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+\s*(\w+)", line):
            table = header[1]
        if key.search(line) and not line.lstrip().startswith("#"):
            found.setdefault(table, number)
    clues = {"initial": r"^(The|Unknown) state|be a number", "events": "reset", "units": "be text"}
    likely = [found[table] for table, clue in clues.items() if table in found and re.search(clue, message)]
    return [*likely, *found.values(), 1][0]


def _document(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise error_at(source, 1, "brackets are nested past the limit of the TOML reader") from None
    except ValueError as error:
        lines = text.split("\n")
        place = re.search(r" \(at (?:line (\d+), column (\d+)|end of document)\)", str(error))
        line, column = (int(place[1]), int(place[2])) if place and place[1] else (len(lines), 1)
        cause = f"not valid TOML ({str(error)[: place.start() if place else 80]})"
        if odd := re.search(r"[^\t -~]", lines[line - 1][column - 1 :].partition("#")[0]):
            cause += f"; {describe_character(odd[0])} may only stand inside straight quotes"
        raise error_at(source, line, cause) from None


def from_toml(text: str, source: str = "The model text", name: str = "model") -> Model:
    """The model in TOML text. Errors start with `source`; `name` is used if the text gives none."""
    document = _document(text, source)
    try:
        version = document.pop("format", FORMAT_VERSION)
        _check(version, int, "format")
        if not 1 <= version <= FORMAT_VERSION:
            cause = f"this version of dynalyze reads formats 1 to {FORMAT_VERSION}, not {str(version)[:20]}"
            raise ModelError(cause, "format")
        if isinstance(noise := document.get("noise"), dict):
            noise |= {x: {f"xi_{x}": size} for x, size in noise.items() if not isinstance(size, dict)}
        _check(document, _DOCUMENT, "")
        events = list(map(_event, document.pop("events", [])))
        document.setdefault("name", name)
        return Model(document.pop("equations", {}), **document, events=events)
    except ModelError as error:
        raise error_at(source, _line_of(error, text), error) from None
