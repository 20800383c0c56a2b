"""The user's own modules: find those that a function needs, and import them on a worker that lacks them."""

import contextlib
import dis
import importlib.abc
import importlib.util
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any, NamedTuple

_OWN_PACKAGES = ("dynalyze", "network")


class Source(NamedTuple):
    text: bytes
    file: str | None  # None for a package with no __init__.py
    folders: list[str] | None  # None unless it is a package


def _is_installed(file: str) -> bool:
    folders = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return bool(folders) or Path(file).is_relative_to(sysconfig.get_path("stdlib"))


def is_users(module_name: str | None) -> bool:
    """Whether a module is a script, a notebook or a file of the user's, and not an installed library."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return True
    file = getattr(module, "__file__", None)
    if file is None or (module.__name__.partition(".")[0] in _OWN_PACKAGES and module.__package__):
        return False
    return not _is_installed(file)


def imports(code: types.CodeType, package: str | None) -> Iterator[str]:
    """Every name that the code may import as a module."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                yield from (name, *(f"{name}.{member}" for member in members.argval or ()))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from imports(constant, package)
        elif isinstance(constant, str) and "import_module" in code.co_names:
            yield constant


def _source(spec: ModuleSpec | None) -> Source | None:
    """None unless this is Python source of the user's."""
    if spec is None:
        return None
    folders = None if spec.submodule_search_locations is None else list(spec.submodule_search_locations)
    if spec.origin is None:
        return Source(b"", None, folders) if folders and not any(map(_is_installed, folders)) else None
    if spec.origin.endswith(".py") and not _is_installed(spec.origin):
        with contextlib.suppress(OSError):
            return Source(Path(spec.origin).read_bytes(), spec.origin, folders)
    return None


def _find(name: str, parent: Source | None) -> Source | None:
    """Without importing it."""
    with contextlib.suppress(ImportError, ValueError, KeyError):
        if parent:
            return _source(PathFinder.find_spec(name, parent.folders or []))
        if name.isidentifier() and name not in ("__main__", *_OWN_PACKAGES):
            return _source(importlib.util.find_spec(name))
    return None


def sources(names: Iterable[str]) -> dict[str, Source]:
    """Those of these modules that are the user's, with their packages and all that they import in turn."""
    found: dict[str, Source | None] = {}

    def visit(name: str) -> Source | None:
        package = name.rpartition(".")[0]
        parent = visit(package) if package else None
        if name not in found and (parent or not package):
            found[name] = source = _find(name, parent)
            if source:
                with contextlib.suppress(SyntaxError, ValueError):
                    code = compile(source.text, name, "exec", dont_inherit=True)
                    for other in imports(code, package if source.folders is None else name):
                        visit(other)
        return found.get(name)

    for name in names:
        visit(name)
    return {name: source for name, source in sorted(found.items()) if source}


def _is_plain(value: Any, depth: int = 8) -> bool:
    if type(value) in (list, tuple, set, frozenset, dict):
        items = [*value, *value.values()] if isinstance(value, dict) else value
        return depth > 0 and all(_is_plain(item, depth - 1) for item in items)
    is_array = type(value).__module__ == "numpy" and getattr(value, "dtype", object) != object  # noqa: E721
    return (is_array and not callable(value)) or type(value) in (bool, int, float, complex, str, type(None))


def plain_values(name: str) -> dict[str, Any]:
    """A loaded module's numbers, text and arrays, which a script may have set, as in `config.gain = 3`."""
    members = vars(sys.modules[name]) if name in sys.modules else {}
    return {key: value for key, value in members.items() if not key.startswith("__") and _is_plain(value)}


class _Importer(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports what was sent. Where the worker has the same file, the module keeps that path, for its data."""

    def __init__(self) -> None:
        self.sources: Mapping[str, Source] = {}
        self.values: Mapping[str, Mapping[str, Any]] = {}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (source := self.sources.get(name)) is None:
            return None
        others = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        own = _source(next(filter(None, others), None))
        place = own if own and own.text == source.text else source
        spec = ModuleSpec(name, self, origin=place.file)
        spec.has_location, spec.submodule_search_locations = place.file is not None, place.folders
        return spec

    def get_source(self, name: str) -> str:
        return importlib.util.decode_source(self.sources[name].text)

    def exec_module(self, module: types.ModuleType) -> None:
        name = module.__name__
        code = compile(self.sources[name].text, getattr(module, "__file__", name), "exec", dont_inherit=True)
        exec(code, vars(module))  # what `import` does with any module of the swept function
        vars(module).update(self.values.get(name, {}))


_importer = _Importer()


def receive(sent: Mapping[str, Source], values: Mapping[str, Mapping[str, Any]]) -> None:
    """Let this worker import the modules, in place of any that an earlier sweep sent."""
    if not sent:
        return
    for name in {*sent, *_importer.sources} & sys.modules.keys():
        # What the worker has loaded from its own copy stays: it may hold data that was put there on purpose.
        spec = sys.modules[name].__spec__
        own = _source(spec)
        if getattr(spec, "loader", None) is _importer or (
            own and name in sent and own.text != sent[name].text
        ):
            del sys.modules[name]
    _importer.sources, _importer.values = sent, values
    if _importer not in sys.meta_path:
        sys.meta_path.insert(0, _importer)
