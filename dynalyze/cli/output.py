"""What a subcommand shows and writes: results on standard output, all else on standard error."""

import codecs
import io
import itertools
import json
import math
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dynalyze.files import check_writable, user_path

_SIGNS = {
    **{"−": "-", "–": "-", "—": "-", "±": "+-", "×": "x", "·": "*", "µ": "u", "²": "^2", "³": "^3"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf", "λ": "lambda", "°": "deg"},
}


def _spelt(letter: str) -> str:
    *script, name = unicodedata.name(letter, "?").split()
    if script[:1] == ["GREEK"] and script[-1] == "LETTER":
        return _SIGNS.get(letter, name.lower() if letter.islower() else name.title())
    similar = unicodedata.normalize("NFKC", letter)
    return _SIGNS.get(letter, similar if similar.isascii() else ascii(letter)[1:-1])


def spell_what_cannot_be_shown() -> None:
    """Print "omega" for ω where the output's encoding lacks it, as a redirected one on Windows does."""

    def spell(error: Any) -> tuple[str, int]:
        return "".join(map(_spelt, error.object[error.start : error.end])), error.end

    codecs.register_error("dynalyze.spell", spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="dynalyze.spell")


def prepare_folder(folder: Path) -> None:
    """Create and try the output folder before the work starts, so that a bad one costs no waiting."""
    check_writable(folder)


def write_outputs(folder: Path, writers: Mapping[str, Callable[[Path], object]]) -> None:
    """Call each writer with its file's path. Earlier files are kept under one number, and that is said."""
    paths = [user_path(folder) / name for name in writers]
    if any(path.exists() for path in paths):
        numberings = ([p.with_name(f"{p.stem}.{n}{p.suffix}") for p in paths] for n in itertools.count(1))
        free = next(names for names in numberings if not any(name.exists() for name in names))
        for path, kept in zip(paths, free, strict=True):
            if path.exists():
                path.rename(kept)
                print(f"Kept the earlier {path.name} as {kept.name}", file=sys.stderr)
    for path, write in zip(paths, writers.values(), strict=True):
        write(path)
        print(f"Wrote {path}", file=sys.stderr)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def print_json(result: Any) -> None:
    """Print strict JSON: arrays become lists, and NaN becomes null."""
    print(json.dumps(_plain(result), indent=2))


@contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """Yield `report(fraction_done, text=None)`. It draws a bar on a terminal and is quiet when piped."""
    if not sys.stderr.isatty():
        yield lambda fraction, text=None: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=1.0)
        yield lambda fraction, text=None: bar.update(
            task, completed=fraction, description=escape(text or label)
        )
