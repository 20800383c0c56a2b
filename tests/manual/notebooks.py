"""Run notebooks. As a script, it stores their fresh outputs."""

import base64
import io
import sys
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image


def executed(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    return notebook


def compact(notebook):
    """Drop progress lines, and give the figures a palette, which makes them a third of the size."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.get("outputs", [])):
            if "image/png" in data:
                image, smaller = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
                image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                    smaller, "png", optimize=True
                )
                data["image/png"] = base64.b64encode(smaller.getvalue()).decode()
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(compact(executed(path, folder)), path)
