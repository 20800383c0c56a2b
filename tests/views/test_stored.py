import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
from dynalyze.formats.netcdf import read_netcdf

# Written in format version 1 from the results in conftest.py. Never write them again: add files instead.
STORED = Path(__file__).parent / "stored"


def assert_equal(a, b):
    """Every field of every class, so that a field which the format forgets fails here."""
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b)
        for field in dataclasses.fields(a):
            assert_equal(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dz.Model):
        for name in ("name", "states", "parameters", "initial", "units", "equations", "definitions"):
            assert getattr(a, name) == getattr(b, name)
    elif isinstance(a, list):
        for pair in zip(a, b, strict=True):
            assert_equal(*pair)
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
    else:
        assert a == b


def test_every_kind_of_result_comes_back_whole(diagram, hopf_curve, tmp_path):
    fold_curve = dz.curve(diagram.points[0], "b", (0.8, 1.2))
    for result in (diagram, diagram.branches[0], diagram.cycles[0], hopf_curve, fold_curve):
        assert_equal(result, dz.open(result.save(tmp_path / "result.nc")))


def test_simulated_attractors_are_stored_and_tabulated(torus, tmp_path):
    opened = dz.open(torus.save(tmp_path / "torus.nc"))
    assert_equal(torus, opened)
    assert [attractor.kind for attractor in opened.attractors(-0.15)] == ["rest", "irregular"]
    table = torus.to_dataset()
    rows = table.isel(row=table["solution"].values == "irregular")
    assert rows.sizes["row"] == len(torus.simulated) > 2
    assert rows["x_max"].values ** 2 == pytest.approx(0.5 + (0.25 + rows["mu"].values) ** 0.5, rel=0.02)
    assert (set(rows["branch"].values), set(rows["exponent"].values)) == ({-1}, {0})


def test_a_map_comes_back_whole(regime_map, tmp_path):
    opened = dz.open(regime_map.save(tmp_path / "map.nc"))
    assert_equal(regime_map, opened)
    assert opened.regime(-0.1, 1) == "bistable: rest and oscillation"
    empty = dataclasses.replace(regime_map, curves=[])
    assert dz.open(empty.save(tmp_path / "empty.nc")).curves == []


def test_an_orbit_with_a_reset_comes_back_whole(tmp_path):
    cell = dz.cells.lif().with_parameters(I=4)
    orbits = dz.cycles(dz.simulate(cell, 300), "I", (3.5, 4.5))
    opened = dz.open(orbits.save(tmp_path / "reset.nc"))
    assert_equal(orbits, opened)
    assert opened.at(3.9)[0].maxima["v"] == pytest.approx(cell.parameters["v_th"], abs=1e-4)


def test_version_1_diagram_of_chaos():
    diagram = dz.open(STORED / "chaos-1.nc")
    assert ([regime.kind for regime in diagram.regimes], diagram.simulated) == (["irregular"], [])
    assert "irregular motion" in diagram.plot().get_legend_handles_labels()[1]


def test_version_1_branch():
    branch = dz.open(STORED / "branch-1.nc")
    assert sorted(branch.at(0.123)[0].eigenvalues.tolist(), key=np.imag) == pytest.approx(
        [0.123 - 1j, 0.123 + 1j]
    )
    assert dz.cycles(branch.points[0]).points[0].value == pytest.approx(-0.25, abs=1e-6)


def test_version_1_orbits():
    orbits = dz.open(STORED / "orbits-1.nc")
    assert [orbit.maxima["x"] ** 2 for orbit in orbits.at(-0.16)] == pytest.approx([0.2, 0.8], abs=1e-5)
    assert dz.curve(orbits.points[0], "b", (0.8, 1.2)).at(0.9)[0].value == pytest.approx(
        -(0.9**2) / 4, abs=1e-6
    )


def test_version_1_curve():
    curve = dz.open(STORED / "curve-1.nc")
    assert [point.kind for point in curve.points] == ["generalized_hopf"]
    orbit = dz.cycles(curve.at(-0.5)[0]).at(0.14)[0]
    assert orbit.maxima["x"] ** 2 == pytest.approx(0.2, abs=1e-5)


def test_version_1_diagram():
    diagram = dz.open(STORED / "diagram-1.nc")
    assert [regime.kind for regime in diagram.regimes] == ["rest", "bistable", "oscillation"]
    assert [solution.stable for solution in diagram.at(-0.16)] == [True, False, True]
    assert diagram.cycles[0].origin is diagram.branches[0].points[0]


def test_a_conserved_total_survives(tmp_path):
    model = dz.Model({"a": "b - k*a", "b": "k*a - b"}, {"k": 1}, initial={"a": 3, "b": 4})
    branch = dz.open(dz.equilibria(model, "k", (0.5, 3)).save(tmp_path / "total.nc"))
    assert branch.at(2.5)[0].state == pytest.approx({"a": 2, "b": 5})


def test_the_table_holds_the_solutions(diagram, tmp_path):
    with diagram.save(tmp_path / "diagram.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert {row["point"]: float(row["mu"]) for row in rows if row["point"]} == pytest.approx(
        {"hopf": 0, "cycle_fold": -0.25}, abs=1e-6
    )
    for row in rows:
        mu = float(row["mu"])
        if row["solution"] == "orbit":
            r2 = float(row["x_max"]) ** 2
            assert (r2**2 - r2, float(row["period"]), row["x"]) == pytest.approx(
                (mu, 2 * np.pi, ""), abs=1e-4
            )
        elif not row["point"]:
            assert row["stability"] == ("stable" if mu < 0 else "unstable")
    table = diagram.to_dataset()
    assert table["mu"].values.tolist() == [float(row["mu"]) for row in rows]
    assert (table["x_min"].units, table["period"].units) == ("mV", "ms")


def test_a_snic_ends_the_table_with_an_infinite_period(tmp_path):
    circle = dz.Model(
        {"x": "x*(1 - x**2 - y**2) - y*(p - y)", "y": "y*(1 - x**2 - y**2) + x*(p - y)"},
        {"p": 1.5},
        initial={"x": 1},
    )
    orbits = dz.cycles(dz.simulate(circle, 60), "p", (0.5, 2))
    table = orbits.to_dataset()
    snic = table.isel(row=int(np.flatnonzero(table["point"] == "snic")[0]))
    assert (float(snic["p"]), float(snic["period"])) == pytest.approx((1, np.inf), abs=1e-6)
    assert_equal(orbits, dz.open(orbits.save(tmp_path / "snic.nc")))


def test_a_users_names_keep_their_meaning_and_stay_text(tmp_path):
    names = ["row", "point", "point_", "stability", "criticality", "α", "numbers"]
    model = dz.Model(
        {name: f"{n}*period - {name}" for n, name in enumerate(names)},
        {"period": 1},
        name='=HYPERLINK("x")',
        units={"row": "=1+1"},
    )
    branch = dz.equilibria(model, "period", (1, 2))
    table = branch.to_dataset()
    for n, name in enumerate(names):
        assert table[name].values == pytest.approx(n * table["period"].values)
    assert set(table["stability_"].values) == {"stable"}
    assert_equal(branch, dz.open(branch.save(tmp_path / "names.nc")))
    assert "=" not in branch.save(tmp_path / "names.csv").read_text(encoding="utf-8")


def test_other_stored_results_open_as_data(bautin, tmp_path):
    opened = dz.open(dz.simulate(bautin, 1, initial={"x": 0.5}).save(tmp_path / "trajectory.nc"))
    assert isinstance(opened, xr.Dataset)
    assert opened["x"][0] == 0.5


def test_what_cannot_be_opened_or_written_is_named(diagram, tmp_path):
    whole = (STORED / "branch-1.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(whole[: len(whole) // 2])
    tree = read_netcdf(STORED / "branch-1.nc")
    tree.drop_nodes("whole-result").to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    tree.attrs["format_version"] = 99
    tree.to_netcdf(tmp_path / "newer.nc", engine="h5netcdf")
    cases = {"cut.nc": "damaged", "part.nc": "damaged", "newer.nc": "Upgrade", "none.nc": "no file"}
    for name, words in (cases | {"a.csv": "without its model", "a.ode": "dz.load"}).items():
        with pytest.raises(dz.DynalyzeError, match=words):
            dz.open(tmp_path / name)
    with pytest.raises(dz.DynalyzeError, match=r"\.nc or \.csv"):
        diagram.save(tmp_path / "diagram.png")
