"""The errors and warnings that are meant for users."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class DynalyzeError(ValueError):
    """Bad input, or a computation that cannot give a trustworthy answer. The message names the cause."""


class ModelError(DynalyzeError):
    """A model's definition is at fault. `entry` is the state, definition or parameter concerned."""

    def __init__(self, message: str, entry: str | None = None) -> None:
        super().__init__(message)
        self.entry = entry


class DynalyzeWarning(UserWarning):
    """A result stands, with a reservation that the user should read."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to follow an unknown name: the nearest known one, or else the first few."""
    names = list(known)
    by_folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f" Did you mean {by_folded[close[0]]!r}?"
    if not names:
        return ""
    return f" Known: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"


def require_extra(module: str, extra: str, purpose: str = "This") -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DynalyzeError(
            f"{purpose} needs {module}, from the extra {extra!r}. "
            f'In the dynalyze folder, run: pip install ".[{extra}]"'
        ) from error
