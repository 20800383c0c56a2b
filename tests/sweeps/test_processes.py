"""The same result by every route, and after kills. The scheduler listens on loopback only."""

import os
import signal
import socket
import subprocess
import sys
import textwrap
import time
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import dynalyze as dz
from dynalyze import DynalyzeError, DynalyzeWarning
from dynalyze.sweeps import cluster

GRID = {"gain": [0.5, 1.0, 2.0], "kind": ["a", "b"]}


def walk(marker=None):
    """With a marker, the first worker to reach one of the points is killed."""

    def function(gain, kind, seed):
        if marker and (gain, kind, seed) == (1.0, "b", 0) and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        steps = gain * np.random.default_rng([seed, ord(kind)]).normal(size=5)
        return {"end": steps.sum(), "path": xr.DataArray(steps.cumsum(), {"time": np.arange(5.0)})}

    return function


@pytest.fixture(scope="module")
def expected():
    return dz.sweep(walk(), GRID, seeds=2, workers=1)


@pytest.fixture(scope="module")
def address():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    # Dask otherwise spends 30 s at a time trying to fetch a result from a killed worker.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "5s"}),
        LocalCluster(host="127.0.0.1", worker_dashboard_address="127.0.0.1:0", **options) as local,
    ):
        yield local.scheduler_address


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.parametrize("route", ["local", "scheduler"])
def test_every_route_gives_the_serial_result(request, tmp_path, expected, route, kill):
    where = {"workers": 2} if route == "local" else {"scheduler": request.getfixturevalue("address")}
    marker = tmp_path / "killed"
    xr.testing.assert_identical(dz.sweep(walk(marker if kill else None), GRID, seeds=2, **where), expected)
    assert marker.exists() == kill


def test_a_client_stays_open_and_its_workers_do_the_work(address):
    with Client(address, set_as_default=False) as client:
        client.wait_for_workers(2)
        result = dz.sweep(lambda x: os.getpid(), {"x": range(6)}, scheduler=client)
        assert set(result.result.values) <= set(client.run(os.getpid).values())


def test_a_sweep_inside_a_worker_starts_no_processes():
    def outer(x):
        return bool((dz.sweep(lambda y: os.getpid(), {"y": [0, 1]}, workers=2).result == os.getpid()).all())

    assert dz.sweep(outer, {"x": [0]}, workers=2).result.item()


def test_a_point_that_always_crashes_loses_only_itself():
    with pytest.warns(DynalyzeWarning, match="worker died"):
        result = dz.sweep(lambda x: x or os._exit(1), {"x": [1, 0, 2]}, workers=2)
    np.testing.assert_array_equal(result.result, [1, np.nan, 2])


def test_a_crash_on_a_cluster_spares_the_point_beside_it():
    def function(x):
        time.sleep(1 if x else 0.3)
        return x or os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=1, threads_per_worker=2, worker_dashboard_address="127.0.0.1:0", **options
        ) as local,
        pytest.warns(DynalyzeWarning, match="1 of 2 points failed.*x=0: Its workers kept dying"),
    ):
        result = dz.sweep(function, {"x": [0, 5]}, scheduler=local.scheduler_address)
    np.testing.assert_array_equal(result.result, [np.nan, 5])


def test_threaded_workers_keep_each_warning_with_its_point():
    def function(x):
        time.sleep(0.1 * x)
        warnings.warn(f"from {x}", stacklevel=1)
        np.log(np.zeros(1) + x % 2)
        time.sleep(0.45 - 0.1 * x)
        return x

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=4,
            processes=False,
            worker_dashboard_address="127.0.0.1:0",
            **options,
        ) as local,
        pytest.warns(DynalyzeWarning) as caught,
    ):
        dz.sweep(function, {"x": range(4)}, scheduler=local.scheduler_address)
    assert {str(w.message) for w in caught if w.category is DynalyzeWarning} == {
        *(f"At x={x}: from {x}" for x in range(4)),
        "At x=0 and 1 more: divide by zero encountered in log",
    }


@pytest.mark.parametrize("route", ["local", "scheduler"])
def test_the_users_modules_reach_the_workers_as_they_are_now(request, tmp_path, monkeypatch, route):
    where = {"workers": 2} if route == "local" else {"scheduler": request.getfixturevalue("address")}
    files = {
        "lab_settings.py": "gain = 1\ndef scaled(x): return gain * x",
        "lab/__init__.py": "",
        "lab/cells.py": "from . import rates\nfrom space.units import K\ndef rate(): return rates.BASE * K",
        "lab/rates.py": "BASE = 1",
        "space/units.py": "K = 100",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)  # after the cluster has started, so that its workers lack it
    monkeypatch.delitem(sys.modules, "lab_settings", raising=False)
    settings = __import__("lab_settings")
    settings.gain = 3

    def function(x):
        from lab.cells import rate

        return settings.scaled(x) + rate()

    store = tmp_path / "store"
    assert dz.sweep(function, {"x": [1, 2]}, store=store, **where).result.values.tolist() == [103, 106]
    (tmp_path / "lab/rates.py").write_text("BASE = 2")
    assert dz.sweep(function, {"x": [1, 2]}, **where).result.values.tolist() == [203, 206]
    with pytest.raises(DynalyzeError, match="other settings"):
        dz.sweep(function, {"x": [1, 2]}, store=store, **where)


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(DynalyzeError, match="No Dask scheduler answers"):
            dz.sweep(walk(), GRID, seeds=1, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


UNGUARDED = """
    import os, signal, sys
    import dynalyze as dz

    print("started", flush=True)
    names = {"a", "b", "c"}
    model = dz.Model({"v": "-k*v"}, parameters={"k": 3.0})

    def square(x):
        return x**2 * len(names) / model.parameters["k"]

    def progress(fraction):
        print(fraction, flush=True)
        if fraction >= 0.5 and sys.argv[1] == "kill":
            os.kill(os.getpid(), signal.SIGKILL)

    where = {"scheduler": sys.argv[2]} if sys.argv[2:] else {"workers": 2}
    result = dz.sweep(square, {"x": range(4)}, store="points", progress=progress, **where)
    print(*result.result.values)
"""


@pytest.mark.parametrize("route", ["local", "scheduler"])
def test_an_unguarded_script_resumes_after_it_is_killed(request, tmp_path, route):
    (tmp_path / "script.py").write_text(textwrap.dedent(UNGUARDED))
    where = [] if route == "local" else [request.getfixturevalue("address")]

    def run(mode):
        # The workers share these pipes, so this also waits for them: none is left behind.
        command = [sys.executable, "script.py", mode, *where]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    assert run("kill").returncode == -signal.SIGKILL
    resumed = run("finish")
    assert resumed.stdout.splitlines() == ["started", "0.5", "0.75", "1.0", "0.0 1.0 4.0 9.0"]
    assert "started" not in resumed.stderr


def test_a_module_that_sweeps_on_import_runs_once(tmp_path, monkeypatch, capfd):
    source = "import dynalyze as dz\nprint('imported')\ndef f(x): return -x\n"
    (tmp_path / "eager.py").write_text(source + "r = dz.sweep(f, {'x': [1, 2]}, workers=2)\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert __import__("eager").r.result.values.tolist() == [-1, -2]
    assert "".join(capfd.readouterr()).count("imported") == 1
