"""Run notebooks. As a script, it stores their fresh outputs."""

import sys
import tempfile

import nbformat
from nbclient import NotebookClient


def executed(path, folder):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}
    ).execute()
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(executed(path, folder), path)
