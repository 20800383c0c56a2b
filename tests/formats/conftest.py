import shutil
import subprocess
import warnings

import numpy as np
import pytest

import dynalyze as dz


@pytest.fixture
def ode(tmp_path):
    """Load .ode text, with `~` for a line break. Returns the model and its warnings."""

    def load(text, **options):
        path = tmp_path / "cell.ode"
        path.write_text(text.replace("~", "\n") + "\n", encoding="utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = dz.load(path, **options)
        return model, [str(warning.message) for warning in caught]

    return load


@pytest.fixture
def xppaut(tmp_path):
    """Run `xppaut -silent` on a file's bytes, and return the table that it writes."""
    if shutil.which("xppaut") is None:
        pytest.skip("xppaut is not installed")

    def run(data, output="output.dat"):
        folder = tmp_path / "xppaut"
        folder.mkdir(exist_ok=True)
        (folder / output).unlink(missing_ok=True)
        (folder / "run.ode").write_bytes(data)
        command = ["xppaut", "run.ode", "-silent"]
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=60, stdin=subprocess.DEVNULL)
        assert (folder / output).exists(), done.stdout[-500:]
        return np.loadtxt(folder / output, ndmin=2)

    return run
