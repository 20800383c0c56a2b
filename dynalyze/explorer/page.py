"""One file that holds Plotly, the page's script and its data.

The data travels compressed and apart from the markup, so no name in a user's model can become markup or code.
"""

import base64
import gzip
import html
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import numpy as np

from dynalyze import __version__
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike, write_text

_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


class Page(str):
    """The text of a page. A notebook shows it in a frame."""

    def _repr_html_(self) -> str:
        return (
            f'<iframe srcdoc="{html.escape(self)}" sandbox="allow-scripts allow-downloads" '
            'title="dynalyze explorer" style="width:100%; height:900px; border:0"></iframe>'
        )

    def __repr__(self) -> str:
        return f"<Explorer page, {len(self) / 1e6:.1f} MB>"


@dataclass(frozen=True)
class Shape:
    """Values that are only drawn, for which single precision is enough."""

    values: Array


def _packed(content: bytes) -> str:
    return base64.b64encode(gzip.compress(content, 6, mtime=0)).decode()


@cache
def _plotly() -> str:
    from plotly.offline import get_plotlyjs

    return _packed(get_plotlyjs().encode())


def _split(data: Any) -> tuple[bytes, bytes]:
    """JSON, in which each array is replaced by its place in the bytes that come second."""
    numbers = bytearray()

    def place(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        with np.errstate(over="ignore"):
            array = np.asarray(value.values, "<f4") if isinstance(value, Shape) else value
        array = array if isinstance(value, Shape) or array.dtype == np.uint8 else array.astype("<f8")
        numbers.extend(bytes(-len(numbers) % 8))
        start = len(numbers)
        numbers.extend(array.tobytes())
        return {"array": array.dtype.name, "start": start, "size": array.size}

    return json.dumps(data, default=place, allow_nan=False).encode(), bytes(numbers)


def build_page(title: str, data: Callable[[], Any], script: Traversable, path: PathLike | None) -> Page:
    """`script` defines `show(data, main)` with the shared ones. `data` is called if `path` is accepted."""
    if path is not None and Path(path).suffix.lower() not in (".html", ".htm"):
        raise DynalyzeError(f"The name of a page must end in .html, and {path} does not.")
    record, numbers = _split(data())
    own = resources.files(__package__)
    shared = [own / f"{name}.js" for name in ("charts", "picking", "saving")]
    code = "\n".join(file.read_text("utf-8") for file in (*shared, script, own / "start.js"))
    style = (own / "page.css").read_text("utf-8")
    page = Page(f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="dynalyze {__version__}">
<link rel="icon" href="data:,">
<title>{html.escape(title)}</title>
<style>{style}</style>
</head>
<body>
<h1>{html.escape(title)}</h1>
<main>This page needs JavaScript, and a browser from 2023 or later.</main>
<!-- plotly.js, copyright Plotly, Inc., under the MIT licence. Its own notice is inside. -->
<script type="text/plain" id="plotly">{_plotly()}</script>
<script type="text/plain" id="record">{_packed(record)}</script>
<script type="text/plain" id="numbers">{_packed(numbers)}</script>
<script>
"use strict";
{code}
</script>
</body>
</html>
""")
    if path is not None:
        write_text(path, page)
    return page
