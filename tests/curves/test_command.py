import json

import pytest

import dynalyze as dz

PLANE = ("curve", "interneuron", "--second", "g_L", "--second-range", 0.05, 2)


def test_each_curve_is_followed_once_and_written(cli, tmp_path):
    status, out, _ = cli(*PLANE, "--period", 10, "--json", "--out", tmp_path)
    curves = json.loads(out)["curves"]
    assert status == 0 and [curve["kind"] for curve in curves] == ["fold", "hopf", "fixed_period"]
    cusp = next(point for point in curves[0]["points"] if point["kind"] == "cusp")
    assert cusp["parameters"]["g_L"] == pytest.approx(0.744121686297027)
    assert (tmp_path / "curves.png").stat().st_size
    assert dz.open(tmp_path / "curve-2.nc").at(0.1)[0].value == pytest.approx(25.1294094664971)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--kind", "hop"), "Did you mean 'hopf'"),
        (("--kind", "period_doubling"), "no point of kind period_doubling"),
        (("--set", "g_L=0.01"), "outside the range"),
        (("--period", 0.1), "has the period 0.1"),
    ],
)
def test_mistakes_get_one_line(cli, tmp_path, arguments, words):
    status, _, err = cli(*PLANE, *arguments, "--out", tmp_path)
    assert status == 1 and words in err and err.count("\n") == 1
