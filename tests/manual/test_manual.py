import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import dynalyze
import network

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def run(*command, folder, **environment):
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figures(notebook):
    return sum(
        "image/png" in out.get("data", {}) for cell in notebook["cells"] for out in cell.get("outputs", [])
    )


@pytest.mark.parametrize("package", [dynalyze, dynalyze.cells, network], ids=lambda package: package.__name__)
def test_every_public_name_loads_and_is_documented(package):
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


def test_help_imports_no_numerical_library(tmp_path):
    script = "import sys; from dynalyze.cli.main import build_app; build_app(); print(*sys.modules)"
    loaded = set(run(sys.executable, "-c", script, folder=ROOT).split())
    assert "network.commands.fig3" in loaded
    assert not loaded & {"numpy", "sympy", "matplotlib", "numba", "llvmlite", "xarray"}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text("utf-8"))), "utf-8")
    run(sys.executable, "page.py", folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_is_stored_with_its_figures(path, tmp_path, monkeypatch):
    from manual.notebooks import executed

    monkeypatch.delenv("MPLBACKEND")
    assert figures(executed(path, str(tmp_path))) == figures(json.loads(path.read_text("utf-8"))) > 0
    assert path.stat().st_size < 1_000_000


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_with_no_compiler(tmp_path):
    run(
        sys.executable, "-m", "build", "--outdir", "dist", ROOT, folder=tmp_path
    )  # the wheel is built from the sdist
    (wheel,) = tmp_path.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {"dynalyze/py.typed", "network/py.typed", "dynalyze/__init__.pyi"} <= set(archive.namelist())
        archive.extractall(tmp_path / "site")
    shutil.rmtree(tmp_path / "dist")
    bare = {"PATH": "", "PYTHONPATH": str(tmp_path / "site"), "DYNALYZE_CACHE": str(tmp_path / "cache")}
    assert str(tmp_path) in run(
        sys.executable, "-c", "import network; print(network.__file__)", folder=tmp_path, **bare
    )
    assert "HBP_L" in run(sys.executable, "-m", "dynalyze", "fig3", folder=tmp_path, **bare)
    assert (tmp_path / "results" / "fig3.png").stat().st_size > 10_000


@pytest.mark.parametrize("before", ["pass", "gc.disable()", "gc.freeze()"])
def test_loading_a_name_leaves_the_garbage_collector_as_it_was(before):
    script = f"""
import gc, weakref, dynalyze
{before}
class Ring: pass
ring = Ring()
ring.next, watched, state = ring, weakref.ref(ring), (gc.isenabled(), gc.get_freeze_count() > 0)
dynalyze.DynalyzeError
del ring
gc.collect()
assert watched() is None and state == (gc.isenabled(), gc.get_freeze_count() > 0)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_garbage_is_still_finalised_at_exit():
    script = """
import dynalyze
class Ring:
    def __del__(self): print("freed")
ring = Ring()
ring.next = ring
del ring
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "freed\n"
