from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynalyze as dz

pytestmark = pytest.mark.filterwarnings("error::dynalyze.errors.DynalyzeWarning")


@cache
def morris_lecar():
    cell = dz.cells.morris_lecar().with_parameters(g_Ca=4, V3=12, V4=17.4)
    return dz.regime_map(cell, {"I": (-30, 120), "phi": (0.02, 0.6)})


def test_morris_lecar_has_each_curve_once_and_their_meeting_points():
    found = morris_lecar()
    kinds = Counter(curve.kind.value for curve in found.curves)
    assert kinds == {"fold": 2, "hopf": 1, "cycle_fold": 1, "homoclinic": 1, "snic": 1} and not found.notes
    assert [point.kind for point in found.points] == [
        "bogdanov_takens",
        "generalized_hopf",
        "saddle_node_loop",
    ]
    (snic,) = (curve for curve in found.curves if curve.kind == "snic")
    assert sorted(snic.values[[0, -1], 1]) == [0.02, found.points[-1].parameters["phi"]]
    assert snic.at(0.1)[0].value == pytest.approx(39.9631530927, abs=1e-8)


@pytest.mark.parametrize("place", [(10, 0.1), (10, 0.5), (60, 0.08), (100, 0.08), (100, 0.4), (-20, 0.3)])
def test_regimes_are_what_another_integrator_finds(place):
    model, ends = morris_lecar().model.with_parameters(I=place[0], phi=place[1]), set()
    upper = dz.equilibria(model, "I", (-30, 120)).at(place[0])[-1]
    for start in ([-60, 0], [-20, 0], np.add(list(upper.state.values()), [0.1, 0])):
        run = solve_ivp(
            lambda t, x: model.rhs(x), (0, 1500), start, "LSODA", np.arange(1200, 1500), rtol=1e-6
        )
        ends.add("oscillation" if np.ptp(run.y[0]) > 1 else f"rest at {run.y[0, -1]:.0f}")
    sorts = sorted((end.split()[0] for end in ends), reverse=True)
    assert morris_lecar().regime(*place) == ("bistable: " if len(sorts) > 1 else "") + " and ".join(sorts)


def test_a_closed_curve_between_the_first_slices_and_one_along_them():
    """The island is crossed only by a slice in the second parameter, and so is the line b = 0.85."""
    rate = "(0.006 - (a - 0.3)**2 - (b - 0.39)**2 - x**2 - y**2)"
    model = dz.Model(
        {"x": f"{rate}*x - y", "y": f"{rate}*y + x", "z": "(b - 0.85)*z - z**3"}, {"a": 0, "b": 0}
    )
    found = dz.regime_map(model, {"a": (0, 1), "b": (0, 1)})
    assert sorted(curve.kind for curve in found.curves) == ["branch", "hopf"]
    regimes = [found.regime(*place) for place in ((0.3, 0.39), (0.3, 0.6), (0.9, 0.9))]
    assert regimes == ["oscillation", "rest", "bistable: rest and rest"]
    assert (found.regimes == "oscillation").mean() == pytest.approx(np.pi * 0.006, rel=0.05)


def test_a_map_with_no_curve_and_its_figure():
    found = dz.regime_map(dz.Model({"x": "a + b - x"}, {"a": 0, "b": 0}), {"a": (0, 1), "b": (0, 1)})
    assert "No bifurcation" in str(found) and set(found.regimes.ravel()) == {"rest"}
    assert found.plot().get_ylabel() == "b"
    legend = [text.get_text() for text in morris_lecar().plot().get_legend().get_texts()]
    assert {"SNIC", "homoclinic", "oscillation", "bistable: rest and oscillation"} <= set(legend)


@pytest.mark.parametrize(
    ("ranges", "options", "words"),
    [
        ({"I": (0, 1)}, {}, "two parameters"),
        ([("I", (0, 1)), ("b", (0, 1))], {}, "two parameters"),
        ({"I": (0, 1), "B": (0, 1)}, {}, "Did you mean 'b'"),
        ({"I": (0, 1), "b": (1, 1)}, {}, "different"),
        ({"I": (0, 1), "b": (0, 1)}, {"effort": 0}, "effort"),
    ],
)
def test_refusals(ranges, options, words):
    with pytest.raises(dz.DynalyzeError, match=words):
        dz.regime_map(dz.cells.fitzhugh_nagumo(), ranges, **options)


def test_the_command_writes_a_map_that_opens_whole(cli, tmp_path):
    path = dz.Model({"x": "a + b*x - x**3"}, {"a": 0, "b": 0}).save(tmp_path / "cusp.toml")
    ranges = ("-p", "a", "--range", -1, 1, "--second-range", -1, 1, "--out", tmp_path)
    status, out, _ = cli("regime-map", path, *ranges, "--second", "b")
    assert status == 0 and "cusp" in out and (tmp_path / "regime-map.png").stat().st_size
    found = dz.open(tmp_path / "regime-map.nc")
    # The wedge 27a² < 4b³ has the area 8/(5√27), of the square's 4.
    assert (found.regimes != "rest").mean() == pytest.approx(2 / 5 / 27**0.5, rel=0.05)
    status, _, error = cli("regime-map", path, *ranges, "--second", "a")
    assert status != 0 and "other than a" in error and len(error.splitlines()) == 1
