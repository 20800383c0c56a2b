"""`store-1` is a folder of format 1, from a sweep of gain = 2, 0.5 and kind = "a", "bb"."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import dynalyze as dz
from dynalyze import DynalyzeError, DynalyzeWarning


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(Path(__file__).parent / "store-1", tmp_path / "store")


def negative(gain, kind):
    return {"end": -gain}


def test_a_store_of_format_1_opens_whole(store):
    result = dz.open(store)
    assert (result.gain.values.tolist(), result.kind.values.tolist()) == ([0.5, 2], ["a", "bb"])
    assert result.end.values.tolist() == [[0.5, 1], [2, 4]]
    assert result.path.sel(gain=2, kind="a", time=5) == 4 and result.path.attrs == {"units": "mV"}
    assert (result.failure == "").all()


def test_it_is_resumed_only_on_request(store):
    grid = {"kind": ["bb"], "gain": [2, 3]}
    with pytest.raises(DynalyzeError, match=r"another version.*resume=True"):
        dz.sweep(negative, grid, store=store, workers=1)
    with pytest.raises(DynalyzeError, match="gain, kind, which cannot be resumed as one of x"):
        dz.sweep(lambda x: x, {"x": [1]}, store=store, resume=True, workers=1)
    for resume in (True, False):
        assert dz.sweep(negative, grid, store=store, resume=resume, workers=1).end.values.tolist() == [
            [4, -3]
        ]
    result = dz.open(store)
    np.testing.assert_array_equal(result.end.transpose("gain", ...), [[0.5, 1], [2, 4], [np.nan, -3]])
    assert result.failure.sel(gain=3, kind="a") == "It is not in the store."


def test_a_damaged_point_is_left_out_and_never_misread(store):
    point = min(store.glob("point-*"))
    whole, expected = point.read_bytes(), dz.open(store)
    for at in range(0, len(whole), 64):
        point.write_bytes(whole[:at] + bytes(16) + whole[at + 16 :])
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = dz.open(store)
        is_there = result.failure == ""
        assert is_there.sum() == 4 - sum(w.category is DynalyzeWarning for w in caught) >= 3
        assert result.path.where(is_there).equals(expected.path.where(is_there))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "Upgrade"),
        ({"format_version": "1.0"}, "not written by"),
        ({"settings": 1}, "damaged"),
    ],
)
def test_a_bad_index_is_named(store, change, cause):
    index = store / "sweep.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | change))
    with pytest.raises(DynalyzeError, match=cause):
        dz.open(store)
