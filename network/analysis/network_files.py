"""A network as a TOML or JSON file. Its tables hold the arguments of `Network.add` and `Network.connect`."""

import inspect
import json
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.files import PathLike, user_path
from dynalyze.formats.loading import load
from dynalyze.formats.text import read_text
from dynalyze.symbolic.model import Model
from network.simulator.circuits import Network
from network.simulator.connections import InDegree
from network.simulator.synapses import exponential_synapse, nmda
from network.simulator.values import Lorentzian, Normal, Uniform

_MAKERS: dict[str, Callable[..., Any]] = {
    **{maker.__name__: maker for maker in (Normal, Uniform, Lorentzian, InDegree, nmda)},
    "exponential": exponential_synapse,
}
_LISTS = ("populations", "projections", "gap_junctions")
# A file may also be one case of a collection of known results, which has these entries.
_IGNORED = ("name", "state", "points", "at", "source")


def _table(given: Any, known: Collection[str], place: str) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise DynalyzeError(f"{place} must be a table of names and values.")
    for key in given:
        if key not in known:
            raise DynalyzeError(f"{place} has an unknown entry {key!r}.{suggestion(key, known)}")
    return dict(given)


def _called(function: Callable[..., Any], given: Any, place: str) -> Any:
    """A function of a table of its arguments, a list of them, or one."""
    if isinstance(given, Mapping):
        arguments, named = [], _table(given, inspect.signature(function).parameters, place)
    else:
        arguments, named = given if isinstance(given, list) else [given], {}
    try:
        return function(*arguments, **named)
    except (TypeError, AttributeError) as error:
        raise DynalyzeError(f"{place} lacks an entry, or has one of the wrong kind: {error}.") from None


def _value(given: Any) -> Any:
    """{"Normal": [1, 0.1]} and the like become what they name, at any depth."""
    if not isinstance(given, Mapping):
        return given
    if len(given) == 1 and (name := next(iter(given))) in _MAKERS:
        return _called(_MAKERS[name], given[name], name)
    return {key: _value(value) for key, value in given.items()}


def _model(given: Any, folder: Path, place: str) -> Any:
    if isinstance(given, str):
        return load(folder / given if (folder / given).is_file() else given)
    return _called(Model, given, place) if isinstance(given, Mapping) else given


def network_from(document: Any, folder: PathLike = ".") -> Network:
    """The network that a file's contents describe. Model files are looked for in `folder`."""
    document = _table(document, ["parameters", "parameter", "range", *_LISTS, *_IGNORED], "The network")
    if not isinstance(named := document.get("parameters", {}), Mapping):
        raise DynalyzeError("The network's parameters must be a table of names and numbers.")
    net = Network(named)
    methods: list[Callable[..., None]] = [net.add, net.connect, net.gap_junctions]
    for key, method in zip(_LISTS, methods, strict=True):
        if not isinstance(entries := document.get(key, []), list):
            raise DynalyzeError(f"{key} must be a list of tables, each headed [[{key}]] in TOML.")
        extra = ["stimulus", "gain"] * (key == "populations")
        for number, entry in enumerate(entries, 1):
            place = f"Entry {number} of {key}"
            entry = _table(entry, [*inspect.signature(method).parameters, *extra], place)
            entry = {name: _value(value) for name, value in entry.items()}
            entry |= {
                k: _model(entry[k], Path(folder), f"{place}: the {k}")
                for k in ("model", "synapse")
                if k in entry
            }
            stimulus, gain = entry.pop("stimulus", None), entry.pop("gain", None)
            _called(method, entry, place)
            if stimulus is not None or gain is not None:
                current = "drive" if stimulus is None else stimulus
                net.stimulate(entry["name"], current, gain=1.0 if gain is None else gain)
    return net


def read_network(path: PathLike) -> tuple[Network, str | None, Any]:
    """The network of a file, and the parameter and the range that it names, if any."""
    text, file = read_text(path), user_path(path)
    try:
        document = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
        net = network_from(document, file.parent)
    except RecursionError:
        raise DynalyzeError(f"{path}: brackets are nested past the reader's limit.") from None
    except ValueError as error:
        raise DynalyzeError(
            f"{path}: {str(error).rstrip('.')}{'' if str(error).endswith('?') else '.'}"
        ) from None
    return net, document.get("parameter") and str(document["parameter"]), document.get("range")
