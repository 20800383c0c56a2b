"""As a script, draw the gallery's pictures from its own code."""

import io
import re
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[2] / "docs"
ENTRY = re.compile(r"^```python\n(.*?)^```\n\n!\[.*?\]\((.*?)\)", re.MULTILINE | re.DOTALL)

if __name__ == "__main__":
    names = {}
    for code, picture in ENTRY.findall((DOCS / "gallery.md").read_text("utf-8")):
        exec(code, names)
        figure = names.pop("figure", None) or names["ax"].figure
        figure.savefig(drawn := io.BytesIO(), dpi=100)
        (DOCS / picture).parent.mkdir(exist_ok=True)
        Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
            DOCS / picture, optimize=True
        )
