import functools
import threading
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dynalyze as dz
from dynalyze import DynalyzeError, DynalyzeWarning
from dynalyze.formats.netcdf import read_netcdf, write_netcdf

serial = functools.partial(dz.sweep, workers=1)
GAIN = 2


@given(*[st.lists(st.integers(-9, 9), min_size=1, max_size=4, unique=True)] * 2)
def test_each_value_lands_at_its_own_coordinates(first, second):
    result = serial(lambda a, b, seed: 100 * a + b + seed / 10, {"a": first, "b": np.array(second)}, seeds=2)
    assert result.result.dims == ("a", "b", "seed")
    assert result.a.values.tolist() == first
    assert (result.result == 100 * result.a + result.b + result.seed / 10).all()


def test_mixed_outputs_keep_units_and_types_and_can_be_saved(tmp_path):
    def function(level):
        trace = xr.DataArray(
            [1.0, 2.0], [("time", [0, 5], {"units": "ms"})], attrs={"units": "mV", "at": level}
        )
        return {"trace": trace, "clean": level is None, "state": "loud" if level else "quiet", "pair": [1, 2]}

    result = serial(function, {"level": [None, 60]})
    assert result.trace.attrs == {"units": "mV"}
    assert result.time.attrs == {"units": "ms"}
    assert result.clean.dtype == bool
    assert result.state.values.tolist() == ["quiet", "loud"]
    assert np.isnan(result.level[0])
    saved = read_netcdf(write_netcdf(result, tmp_path / "sweep.nc", "sweep")).to_dataset()
    xr.testing.assert_equal(saved, result)


def test_axes_that_differ_are_joined_by_label_and_plain_arrays_padded():
    def function(n):
        return {"y": xr.DataArray([n, 10 * n], [("x", [n + 1, n])]), "spikes": np.arange(n)}

    result = serial(function, {"n": [1, 2]})
    np.testing.assert_array_equal(result.y, [[10, 1, np.nan], [np.nan, 20, 2]])
    np.testing.assert_array_equal(result.spikes, [[0, np.nan], [0, 1]])


def test_a_failed_point_is_recorded_and_the_rest_kept():
    with pytest.warns(DynalyzeWarning, match="1 of 3 points failed.*x=0: ZeroDivisionError"):
        result = serial(lambda x: 6 // x, {"x": [2, 0, 3]})
    np.testing.assert_array_equal(result.result, [3, np.nan, 2])
    assert (result.failure != "").values.tolist() == [False, True, False]


def test_an_output_of_another_form_fails_its_own_point_only():
    with pytest.warns(DynalyzeWarning, match="is text"):
        result = serial(lambda x: x or "none", {"x": [0, 1, 2]})
    np.testing.assert_array_equal(result.result, [np.nan, 1, 2])


def test_progress_and_warnings_reach_the_caller():
    def function(x):
        warnings.warn("coarse step", DynalyzeWarning, stacklevel=1)
        print("this must not corrupt the worker's pipe")
        return x

    seen = []
    with pytest.warns(DynalyzeWarning, match="x=0 and 3 more: coarse step"):
        dz.sweep(function, {"x": range(4)}, workers=2, progress=seen.append)
    assert seen == [0, 0.25, 0.5, 0.75, 1]


def test_a_store_reruns_only_new_failed_and_damaged_points(tmp_path):
    log, store = tmp_path / "log", tmp_path / "store"

    def function(x):
        with log.open("a") as file:
            file.write(str(x))
        return 6 / x

    with pytest.warns(DynalyzeWarning):
        serial(function, {"x": [0, 1]}, store=store)
        (first,) = store.glob("point-*")
        serial(function, {"x": [0, 1, 2]}, store=store)
    first.write_bytes(first.read_bytes()[:100])
    assert serial(function, {"x": [3, 2, 1]}, store=store).result.values.tolist() == [2, 3, 6]
    assert log.read_text() == "01" + "02" + "31"


def scaled(x, by=1):
    return GAIN * by * x


def closure(value):
    return lambda x: x * np.size(value)


def fitzhugh(eps):
    return dz.Model({"v": "v - v**3/3 - w", "w": "eps*v"}, parameters={"eps": eps})


@pytest.mark.parametrize(
    "make",
    [
        lambda k: functools.partial(scaled, by=k),
        lambda k: (lambda x: x + 1) if k == 1 else (lambda x: x - 1),
        lambda k: closure(np.r_[np.zeros(5000), k, np.zeros(5000)]),
        lambda k: closure(xr.DataArray([1.0], attrs={"level": k})),
        lambda k: closure({"nested": [{k, "a"}]}),
        lambda k: closure(fitzhugh(k)),
    ],
)
def test_other_settings_are_refused_and_the_same_accepted(tmp_path, make):
    first = serial(make(1), {"x": [1]}, store=tmp_path)
    with pytest.raises(DynalyzeError, match="other settings"):
        serial(make(2), {"x": [1, 2]}, store=tmp_path)
    xr.testing.assert_identical(serial(make(1), {"x": [1]}, store=tmp_path), first)


def test_a_global_read_by_an_inner_call_is_a_setting(tmp_path, monkeypatch):
    def function(x):
        return scaled(x)

    serial(function, {"x": [1]}, store=tmp_path)
    monkeypatch.setitem(globals(), "GAIN", 3)
    with pytest.raises(DynalyzeError, match="other settings"):
        serial(function, {"x": [1]}, store=tmp_path)


@pytest.mark.parametrize(
    ("function", "grid", "cause"),
    [
        (scaled, {"x": [1], "bye": [1]}, "unexpected keyword argument 'bye'"),
        (scaled, {"x": []}, "no values"),
        (scaled, {"x": 1}, "list of values"),
        (scaled, {"x": [1, 1.0]}, "more than once"),
        (scaled, {"x": [np.nan]}, "numbers, text or None"),
        (scaled, {"x": range(2000), "by": range(2000)}, "more than 1,000,000"),
        (lambda x: None, {"x": [1]}, "Every point failed.*returned nothing"),
        (lambda x: object(), {"x": [1]}, "not numbers or text"),
        (lambda x: {"x": x + 1}, {"x": [1]}, "Rename"),
    ],
)
def test_mistakes_are_named(function, grid, cause):
    with pytest.raises(DynalyzeError, match=cause):
        serial(function, grid)


def test_a_function_that_cannot_be_sent_says_so():
    with pytest.raises(DynalyzeError, match="workers=1"):
        dz.sweep(closure(threading.Lock()), {"x": [1, 2]}, workers=2)
