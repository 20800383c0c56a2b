"""Definitions and expressions wherever states work, on the Bautin form: r² = 1.1 at mu = 0.11."""

import csv

import matplotlib as mpl
import numpy as np
import pytest

import dynalyze as dz


@pytest.fixture(scope="module")
def orbit(diagram):
    return diagram.at(0.11)[-1]


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_an_orbits_extremes_take_any_quantity(orbit):
    assert (orbit.maxima["r2"], orbit.minima["x*y"]) == pytest.approx((1.1, -0.55), abs=1e-5)
    assert list(orbit.maxima) == ["x", "y"]
    with pytest.raises(dz.DynalyzeError, match="r3"):
        orbit.maxima["r3"]


def test_an_orbit_is_drawn_and_saved(orbit, tmp_path):
    t, r2 = orbit.plot("r2", linewidth=3).lines[0].get_data()
    assert (t[-1], *r2) == pytest.approx([2 * np.pi, *[1.1] * len(t)], abs=1e-4)
    rows = rows_of(orbit.save(tmp_path / "orbit.csv", columns=["r2", "max(x, y)/2"]))
    assert list(rows[0]) == ["t", "x", "y", "r2", "(max(x, y)÷2)"]
    assert max(float(row["(max(x, y)÷2)"]) for row in rows) == pytest.approx(1.1**0.5 / 2, abs=1e-3)
    again = dz.open(orbit.save(tmp_path / "orbit.nc", columns=["x/2"]))
    assert (again.period, again.stable, again.value) == (orbit.period, True, 0.11)


def test_tables_take_more_columns(diagram, bautin, tmp_path):
    rows = rows_of(diagram.save(tmp_path / "a.csv", columns=["growth", "-r2", "frequency"]))
    for row in rows:
        if row["solution"] == "orbit":
            assert float(row["(-r2)_min"]) == pytest.approx(-(float(row["x_max"]) ** 2), abs=1e-4)
            assert float(row["frequency"]) == pytest.approx(1000 / (2 * np.pi), rel=1e-5)
        else:
            assert (float(row["growth"]), row["frequency"]) == (pytest.approx(float(row["mu"])), "")
    assert diagram.to_dataset({"rate": "frequency"})["rate"].units == "Hz"
    run = dz.simulate(bautin, 1, initial={"x": 0.5})
    assert float(rows_of(run.save(tmp_path / "b.csv", columns={"size": "r2"}))[0]["size"]) == 0.25


@pytest.mark.parametrize(
    ("columns", "words"),
    [(["r3"], "r3"), ([1], "columns takes"), ({"=A1": "x"}, "letters"), ({"x": "y"}, "already")],
)
def test_a_bad_column_is_named(diagram, columns, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        diagram.to_dataset(columns)


def test_the_frequency_as_height(diagram):
    ax = diagram.plot(y="frequency")
    assert ax.get_ylabel() == "frequency (Hz)"
    assert ax.lines[0].get_ydata() == pytest.approx(1000 / (2 * np.pi), rel=1e-5)


def test_every_result_is_a_short_table_in_a_notebook(diagram, orbit, bautin):
    small = [orbit, diagram.points[0], diagram.at(0.1)[0], diagram.attractors(0.1)[0], diagram.fi_curve()]
    for result in [*small, dz.phase_response(orbit), dz.simulate(bautin, 1), dz.phase_plane(bautin)]:
        assert 2 <= result._repr_html_().count("<tr>") <= 16


def test_lines_take_the_callers_style_and_matplotlibs(diagram):
    ax = diagram.branches[0].plot(lw=4, alpha=0.5, label="control")
    assert {(line.get_linewidth(), line.get_alpha()) for line in ax.lines[:2]} == {(4, 0.5)}
    assert ax.get_legend_handles_labels()[1] == ["control"]
    assert diagram.fi_curve().plot(linestyle=":").lines[0].get_linestyle() == ":"
    with mpl.rc_context({"text.color": "white", "lines.linewidth": 3, "figure.figsize": (3, 2)}):
        ax = diagram.plot()
    assert (ax.lines[0].get_color(), ax.lines[0].get_linewidth()) == ("white", pytest.approx(3.2))
    assert tuple(ax.figure.get_size_inches()) == (3, 2)
    with pytest.raises(dz.DynalyzeError, match="lable"):
        diagram.plot(lable="x")
