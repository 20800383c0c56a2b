"""Model files as people save them, and errors that say where in them the fault lies."""

import codecs
import re
import unicodedata

from dynalyze.errors import DynalyzeError, ModelError
from dynalyze.files import PathLike, user_path
from dynalyze.symbolic.limits import MAX_FILE_BYTES

# UTF-32 comes first, because its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Text cannot show that it was cut between two lines, so what dynalyze writes has a first and a last one.
_FIRST_LINE = "# Written by dynalyze."
_LAST_LINE = "# End of the model."


def sealed(text: str) -> str:
    """A model's text, marked so that `check_whole` notices a cut. XPPAUT's own last line is enough."""
    return f"{_FIRST_LINE}\n{text}" + ("" if text.endswith("\ndone\n") else f"{_LAST_LINE}\n")


def check_whole(text: str, source: str, is_ode: bool) -> None:
    """Refuse what `sealed` began, if its last line is lost."""
    lines = [" ".join(line.split()) for line in text.strip().split("\n")]
    last = "done" if is_ode else _LAST_LINE
    if lines[0] == _FIRST_LINE and last not in lines:
        cause = f"the file is cut short: it lacks its last line, {last!r}. If it is whole, add that line"
        raise error_at(source, len(lines), cause)


def decode(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252 (Latin-1), with every line ending in "\\n"."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if encoding:
        text = data.decode(encoding, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        # Line by line, since a file edited on two systems can hold both encodings.
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    if re.search("[\u0300-\u036f]", text):  # macOS may store an accent apart from its letter
        text = unicodedata.normalize("NFC", text)
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").removesuffix("\x1a")


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def read_text(path: PathLike) -> str:
    """A model file's text, within the limit on its size."""
    try:
        with user_path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise DynalyzeError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ModelError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB for a model file."
        )
    text = decode(data)
    if found := re.search("\0|\ufffd\\Z", text):
        cause = "the file is damaged, or is not text: it holds a zero byte or a part of a character"
        raise error_at(str(path), text.count("\n", 0, found.start()) + 1, cause)
    return text


def located(source: str, line: int, message: object) -> str:
    """A message about one line of a file."""
    text = str(message)
    return f"{source}, line {line}: {text}{'' if text.endswith(('.', '?')) else '.'}"


def error_at(source: str, line: int, cause: object) -> ModelError:
    """The error for a fault on one line. `cause` is text, or the exception that it replaces."""
    hint = getattr(cause, "hint", None)
    message = cause if hint is None else f"{cause}.{hint}"
    return ModelError(located(source, line, message), getattr(cause, "entry", None))
