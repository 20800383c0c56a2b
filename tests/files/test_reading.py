import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
from dynalyze import DynalyzeError
from dynalyze.formats import hdf5_trial
from dynalyze.formats.netcdf import write_netcdf

DATA = xr.Dataset(
    {"spike_time": ("spike", np.arange(1, 400) / 7), "label": ("kind", ["first", "second"]), "gain": 2.5},
    attrs={"model": "v' = -v"},
)
FORMAT_1 = next(Path(__file__).parents[1].rglob("branch-1.nc"))


@pytest.fixture
def path(tmp_path):
    return write_netcdf(DATA, tmp_path / "a.nc", "test")


def test_damage_anywhere_is_refused(path):
    whole = path.read_bytes()
    copies = [whole[:at] + bytes(16) + whole[at + 16 :] for at in range(0, len(whole) - 15, 7)]
    copies += [whole[:at] for at in (3, 100, len(whole) // 2, len(whole) - 26)] + [whole[:-500] + bytes(500)]
    for copy in set(copies) - {whole}:
        path.write_bytes(copy)
        with pytest.raises(DynalyzeError, match="damaged"):
            dz.open(path)


def test_a_file_edited_elsewhere_opens_and_its_arrays_keep_their_checksums(path):
    with h5py.File(path, "r+") as file:
        file["gain"][()] = 3
    assert dz.open(path).gain == 3
    path.write_bytes(path.read_bytes().replace(DATA.spike_time.values[50:52].tobytes(), bytes(16)))
    with pytest.raises(DynalyzeError, match="damaged"):
        dz.open(path)


def test_format_1_opens_under_any_suffix(tmp_path):
    assert len(dz.open(shutil.copy(FORMAT_1, tmp_path / "a.csv"))) == len(dz.open(FORMAT_1)) > 1


@pytest.mark.parametrize(("structure", "offset"), [(b"GCOL", 16), (b"TREE", 12)])
def test_damage_that_would_hang_or_crash_the_library_is_refused(path, monkeypatch, structure, offset):
    monkeypatch.setattr(hdf5_trial, "STALL_SECONDS", 0.5)
    whole = FORMAT_1.read_bytes()
    at = whole.index(structure) + offset
    path.write_bytes(whole[:at] + bytes(16) + whole[at + 16 :])
    with pytest.raises(DynalyzeError, match="damaged"):
        dz.open(path)


@pytest.mark.parametrize("version", ["1.0", 1.5, [1, 2]])
def test_another_programs_version_is_not_ours(path, version):
    DATA.assign_attrs(format_version=version, content="run").to_netcdf(path, engine="h5netcdf")
    with pytest.raises(DynalyzeError, match="not written by dynalyze"):
        dz.open(path)


def test_other_kinds_of_file_are_named(path):
    DATA.to_netcdf(path, engine="scipy")
    with pytest.raises(DynalyzeError, match="it is a NetCDF-3 file"):
        dz.open(path)
    with h5py.File(path, "w") as file:
        file["x"] = [1, 2]
    with pytest.raises(DynalyzeError, match="not written by dynalyze"):
        dz.open(path)


def test_a_range_one_float_wide_is_refused():
    with pytest.raises(DynalyzeError, match="too narrow"):
        dz.diagram(dz.load("fitzhugh-nagumo"), "I", (0.5, np.nextafter(0.5, 1)))
