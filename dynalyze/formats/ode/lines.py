"""An .ode file as logical lines: comments dropped, continuations joined, includes and arrays expanded."""

import re
import string
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from dynalyze.errors import DynalyzeError, ModelError
from dynalyze.formats.text import error_at, located, read_text
from dynalyze.symbolic.limits import MAX_FILE_BYTES, MAX_INCLUDES, MAX_LINES, MAX_STATES
from dynalyze.symbolic.parser import NUMBER, TYPOGRAPHY, describe_character

_PASTED = TYPOGRAPHY | str.maketrans(dict.fromkeys("’′´", "'"))
_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_RANGE = re.compile(r"\[\s*(-?[0-9]+)\s*\.{2,3}\s*(-?[0-9]+)\s*\]")
_INDEX = re.compile(r"\[([^\[\]]*)\]")
_KEYWORD = re.compile(r"([A-Za-z]\w*)(?: +(?![ =('/\[])(.*)|$)")


def folded(name: str) -> str:
    """The name as XPPAUT compares it. Greek capitals stay distinct, as they are in a paper."""
    return name.translate(_LOWER)


@dataclass(frozen=True)
class Line:
    """One statement and its place. `notes` gathers the whole file's warnings, one of a kind per line."""

    text: str
    source: str
    number: int
    notes: dict[tuple[str, int, str], str] = field(repr=False, compare=False)

    def error(self, cause: object) -> ModelError:
        return error_at(self.source, self.number, cause)

    def warn(self, message: str) -> None:
        kind = re.sub(r"[0-9]+", "", message)
        self.notes.setdefault((self.source, self.number, kind), located(self.source, self.number, message))

    def keyword(self) -> tuple[str, str]:
        """The leading word, in lower case, and the rest; or two empty strings if the line is a formula."""
        found = _KEYWORD.fullmatch(self.text)
        return (folded(found[1]), found[2] or "") if found else ("", "")


def _joined(text: str, place: Line) -> Iterator[Line]:
    parts: list[str] = []
    for number, raw in enumerate([*text.split("\n"), ""], 1):
        raw = re.sub(r"\s", " ", raw.translate(_PASTED)).rstrip()
        is_title = number == 1 and raw.startswith(("#", '"', "%"))
        if raw.endswith("\\") and not is_title:
            parts.append(raw[:-1])
        elif parts or raw:
            line = replace(place, text="".join([*parts, raw]).strip(), number=number - len(parts))
            if parts and raw and line.text.startswith(("#", '"')) and not raw.lstrip().startswith(("#", '"')):
                line.warn("this comment ends in '\\', so the next line is part of it")
            parts = []
            yield line


def _included(text: str, path: Path, place: Line, sizes: list[int]) -> Iterator[Line]:
    """The lines up to `done`. `sizes` holds the length of each file read so far."""
    sizes.append(len(text))
    if sum(sizes) > MAX_FILE_BYTES or text.count("\n") > MAX_LINES:
        raise place.error(f"the text passes the limit of {MAX_LINES} lines or {MAX_FILE_BYTES // 2**20} MiB")
    lines = _joined(text, replace(place, source=str(path)))
    for line in lines:
        if found := re.match(r"#include +(\S+)", line.text):
            other = path.parent / found[1].strip("\"'<>")
            if len(sizes) > MAX_INCLUDES:
                raise line.error(
                    f"#include is used more often than the limit of {MAX_INCLUDES}, or in a circle"
                )
            try:
                if not other.is_file():
                    raise DynalyzeError(f"#include names {found[1][:80]!r}, which is not a file")
                inner = read_text(other)
            except (ValueError, OSError) as error:
                raise line.error(error) from None
            yield from _included(inner, other, line, sizes)
        elif line.keyword()[0].startswith("d") or (line.text == "#done" and place.text):
            if line.keyword()[0] not in ("d", "done", "") and any(
                "=" in rest.text for rest in (line, *lines)
            ):
                line.warn("a first word that starts with 'd' means 'done': nothing from here on is read")
            return
        elif line.text and not line.text.startswith(("#", '"')):
            yield line


def _index(text: str, j: int | None, line: Line) -> str:
    if re.fullmatch(r" *J *([-+*] *[0-9]+ *)?", text) and j is not None:
        line.warn("XPPAUT knows only a small j as an index, and reads one with a capital J as 0")
        return "0"
    text = folded(text.replace(" ", ""))
    if re.fullmatch(r"-?[0-9]{1,9}", text):
        return str(int(text))
    found = re.fullmatch(r"j(?:([-+*])([0-9]{1,9}))?", text)
    if not found or j is None:
        reason = "stands outside an array" if found else "is not one of j, j+n, j-n, j*n or a number"
        raise line.error(f"the index [{text[:20]}] {reason}")
    n = int(found[2] or 0)
    return str(j * n if found[1] == "*" else j - n if found[1] == "-" else j + n)


def _at_index(line: Line, j: int | None) -> Line:
    # An array's initial value is a formula, unlike a plain one: ":=" tells them apart from here on.
    text = line.text if j is None else re.sub(r"^([^=]*\( *0 *\) *)=", r"\1:=", line.text)
    code, mark, comment = text.partition("#")
    return replace(line, text=_INDEX.sub(lambda found: _index(found[1], j, line), code) + mark + comment)


def _indices(found: re.Match[str], line: Line) -> range:
    if max(len(found[1]), len(found[2])) > 9 or abs(int(found[2]) - int(found[1])) >= MAX_STATES:
        raise line.error(f"the array is longer than the limit of {MAX_STATES}")
    low, high = sorted((int(found[1]), int(found[2])))
    return range(low, high + 1)


def _groups(lines: Iterator[Line]) -> Iterator[tuple[list[Line], range | None]]:
    """Lines that expand together, with their indices."""
    for line in lines:
        if line.text.startswith("%"):
            if found := _RANGE.match(line.text[1:].lstrip()):
                block = []
                for inner in lines:
                    if inner.text.startswith("%"):
                        break
                    block.append(inner)
                else:
                    raise line.error("the array block has no closing '%' line")
                yield block, _indices(found, line)
        elif found := _RANGE.search(line.text.partition("#")[0]):
            yield [replace(line, text=line.text.replace(found[0], "[j]"))], _indices(found, line)
        else:
            yield [line], None


def read_lines(text: str, path: Path, notes: dict[tuple[str, int, str], str]) -> list[Line]:
    """The file's statements, with its arrays not yet expanded."""
    lines = list(_included(text, path, Line("", str(path), 1, notes), []))
    for line in lines:
        code = line.text.partition("#")[0].partition("%")[0]
        # Left in, such a character could make a statement look like prose, which XPPAUT skips.
        for odd in re.findall(r"[^ -~]", code):
            if not f"a{odd}".isidentifier():
                raise line.error(f"unexpected character {describe_character(odd)}")
    return lines


def with_valid_names(lines: list[Line]) -> list[Line]:
    """XPPAUT lets a fixed quantity's name begin with a digit. Such a name gains an underscore."""
    for line in list(lines):
        if (found := re.match(r"([0-9]+[A-Za-z_]\w*) *=", line.text)) and not re.fullmatch(NUMBER, found[1]):
            line.warn(f"a name cannot begin with a digit, so {found[1][:40]} is called _{found[1][:40]}")
            word = re.compile(rf"(?<![\w.]){found[1]}(?!\w)", re.IGNORECASE)
            lines = [replace(each, text=word.sub(r"_\g<0>", each.text)) for each in lines]
    return lines


def expand_arrays(lines: list[Line]) -> list[Line]:
    """Each array written out. Its size is checked before any of it is made."""
    groups, count, characters, states = list(_groups(iter(lines))), 0, 0, 0
    for block, indices in groups:
        for line in block:
            copies = len(indices or [0])
            count, characters = count + copies, characters + copies * len(line.text)
            states += copies * bool(re.match(r"[^=]*('|/ *dt) *=", line.text, re.IGNORECASE))
            if states > MAX_STATES:
                raise line.error(f"the model has more states than the limit of {MAX_STATES}")
            if count > MAX_LINES or characters > MAX_FILE_BYTES:
                raise line.error(
                    f"the arrays expand past the limit of {MAX_LINES} lines or {MAX_FILE_BYTES // 2**20} MiB"
                )
    expanded = []
    for block, indices in groups:
        if indices is None and block[0].keyword()[0][:1] not in ("", "a", "p", "i", "n", "g", "w", "s", "t"):
            expanded += block  # prose, or a statement that is not read
        else:
            expanded += [_at_index(line, j) for j in indices or [None] for line in block]
    return expanded
