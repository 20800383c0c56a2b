"""Full disks, kills and odd paths. A limit on a file's size stands in for the full disk."""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
from dynalyze import DynalyzeError, files
from dynalyze.formats.netcdf import netcdf_writer, read_netcdf, write_netcdf

resource = pytest.importorskip("resource")

ROOT = Path(dz.__file__).parents[1]
CHUNK = xr.Dataset({"V": (("time", "cell"), np.ones((1000, 10)))}, {"time": np.arange(1000.0)})


def python(*arguments, cwd, limit=None, stdout=subprocess.PIPE, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        preexec_fn=limit and (lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))),
        stdout=stdout,
        stderr=subprocess.PIPE,
        encoding="cp1252",
        timeout=300,
    )


def test_a_full_disk_gives_one_line_and_a_narrow_encoding_no_crash(tmp_path):
    command = ["-m", "dynalyze", "diagram", "fitzhugh-nagumo"]
    done = python(*command, cwd=tmp_path, limit=51200, PYTHONIOENCODING="cp1252")
    assert (done.returncode, done.stderr) == (1, "error: Cannot write results/diagram.nc: File too large.\n")
    assert "omega" in done.stdout and "\\u" not in done.stdout
    assert not list((tmp_path / "results").iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_gives_one_line(tmp_path):
    with Path("/dev/full").open("w") as full:
        done = python("-m", "dynalyze", "--version", cwd=tmp_path, stdout=full)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "No space" in done.stderr


@pytest.mark.parametrize("limit", [0, 3000, 100_000, 500_000])
def test_a_disk_that_fills_at_any_stage_keeps_the_earlier_file(tmp_path, limit):
    (path := tmp_path / "a.nc").write_text("earlier")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(DynalyzeError, match=r"Cannot write .*a\.nc: File too large"):
        try:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
            with netcdf_writer(path, "test") as file:
                for _ in range(5):
                    file.append("traces", CHUNK, "time")
                file.finish(CHUNK.rename(time="t", cell="c").isel(c=[0] * 30))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_the_output_folder_is_tried_before_the_work(tmp_path, cli, monkeypatch):
    def refuse(**options):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # permissions would not stop root
    status, out, error = cli("diagram", "fitzhugh-nagumo", "--out", tmp_path)
    assert (status, out) == (1, "") and "as the output folder: Permission denied" in error


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch, cli):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    branch = dz.equilibria(dz.Model({"x": "a - x"}, parameters={"a": 0}), "a", (0, 1))
    assert [branch.save("~/b.csv"), branch.save("~/b.nc")] == [home / "b.csv", home / "b.nc"]
    assert len(dz.open("~/b.nc")) == len(branch)
    dz.sweep(lambda x: x, {"x": [3]}, store="~/points", workers=1)
    assert dz.open("~/points").result.item() == 3
    assert cli("export", "fitzhugh-nagumo", "--to", "toml", "--out=~/models")[0] == 0
    assert dz.load(f"~/models/{next((home / 'models').iterdir()).name}").states
    assert list(tmp_path.iterdir()) == [home]


def test_a_link_is_written_through_and_only_files_are_replaced(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    files.write_text(tmp_path / "link", "new")
    assert (tmp_path / "real").read_text() == "new"
    os.mkfifo(tmp_path / "pipe")
    for path, cause in [
        (tmp_path / "pipe", "no file"),
        (tmp_path, "a folder"),
        (tmp_path / "real/a", "Not a dir"),
    ]:
        with pytest.raises(DynalyzeError, match=cause):
            files.write_text(path, "new")


KILLED = """
import os, sys
from dynalyze import files
if sys.argv[1] == "named":
    files._open_nameless = lambda folder: None
with files.replacement("a.nc") as file:
    file.write(bytes(100_000))
    os.kill(os.getpid(), 9)
"""


@pytest.mark.parametrize("scratch", ["nameless", "named"])
def test_a_killed_writer_leaves_nothing_for_good(tmp_path, scratch):
    assert python("-c", KILLED, scratch, cwd=tmp_path).returncode == -signal.SIGKILL
    if scratch == "named":
        assert len(list(tmp_path.iterdir())) == 1
    files.write_text(tmp_path / "other", "")
    assert [path.name for path in tmp_path.iterdir()] == ["other"]


def test_a_live_writers_scratch_file_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_open_nameless", lambda folder: None)
    with netcdf_writer(tmp_path / "a.nc", "test") as file:
        file.append("traces", CHUNK, "time")
        assert python("-c", "from dynalyze.files import *; write_text('b', '')", cwd=tmp_path).returncode == 0
        file.finish(xr.Dataset())
    assert read_netcdf(tmp_path / "a.nc")["traces/V"].sum() == 10_000


def test_netcdf_is_not_written_as_csv(tmp_path):
    with pytest.raises(DynalyzeError, match=r"End it in \.nc"):
        write_netcdf(CHUNK, tmp_path / "a.CSV", "test")
    assert dz.open(write_netcdf(CHUNK, tmp_path / "a.dat", "test")).V.equals(CHUNK.V)
