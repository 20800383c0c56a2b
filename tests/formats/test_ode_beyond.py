"""Delays, maps and tables in .ode files."""

import warnings

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.formats.ode.writing import to_ode


@pytest.mark.parametrize(
    ("lines", "end"),
    [("init x=1", 1), ("x(0)=3~init x=1", 4), ("x(0)=3+t", 4.5), ("x(0)=cos(t)", np.sin(2) - np.sin(1))],
)
def test_the_history_is_xppauts_and_survives_saving(ode, lines, end, tmp_path):
    model, _ = ode(f"x'=delay(x,tau)~par tau=2~{lines}~@ delay=5")
    with warnings.catch_warnings(action="ignore"):
        models = [model, *(dz.load(model.save(tmp_path / f"a.{kind}")) for kind in ("toml", "ode"))]
    assert [dz.simulate(each, 1).final["x"] for each in models] == pytest.approx([end] * 3)


def test_xppaut_runs_written_delays_and_maps(xppaut):
    model = dz.Model({"x": "-delay(x, tau)"}, {"tau": 1}, initial={"x": 2})
    table = xppaut(to_ode(model).replace("done", "@ total=2, dt=0.001\ndone").encode())
    assert table[-1, 1] == pytest.approx(-1, abs=5e-3)
    table = xppaut(to_ode(dz.Model({"x": "x/2 + 1"}, discrete=True)).encode())
    assert table[:4, 1].tolist() == [0, 1, 1.5, 1.75]


@pytest.mark.parametrize("text", ["x(t+1)=x/2+1", "x'=x/2+1~@ meth=0", "x'=x/2+1~@ METH=disc"])
def test_maps(ode, text):
    model, notes = ode(text)
    assert (model.discrete, model.rhs([1]), notes) == (True, [1.5], [])


def test_a_random_table_is_drawn_from_the_seed(ode):
    text = "table w % 2500 0 2499 ran(1)<.1~special k=mmult(50,50,w,x0)~x[0..49]'=k([j])"
    first, again, other = (ode(text, seed=seed)[0].jacobian() for seed in (0, 0, 1))
    assert set(first.ravel()) == {0, 1} and first.mean() == pytest.approx(0.1, abs=0.025)
    assert (first == again).all() and (first != other).any()


def test_a_table_from_a_file(ode, tmp_path):
    values = np.arange(40_000) / 4
    lines = ["40000", "0", "39999", *map(str, values)]
    (tmp_path / "w.tab").write_bytes("\r\n".join(lines).encode())
    text = "table w w.tab~x'=w(39998.5)"
    assert ode(text)[0].rhs() == [39998.5 / 4]
    with pytest.raises(dz.DynalyzeError, match="argument varies is past the limit"):
        ode("table w w.tab~x'=w(t)")
    for damaged, words in ((lines[:-1], "39999 of its 40000"), ([*lines[:-1], "1,5"], "entry 40000")):
        (tmp_path / "w.tab").write_text("\n".join(damaged))
        with pytest.raises(dz.DynalyzeError, match=f"line 1: .*{words}"):
            ode(text)


def test_a_short_table_follows_its_parameters(ode):
    assert ode("table w % 3 0 2 a*t~par a=1~x'=w(2)")[0].with_parameters(a=4).rhs() == [8]


def test_a_sum_through_a_function_of_both_cells(ode):
    text = "table w % 3 0 2 1~f(p,q)=p-2*q~special k=fconv(0,3,1,w,x0,x0,f)~x[0..2]'=k([j])"
    assert ode(text)[0].rhs([1, 2, 4]).tolist() == [-1, -5, -10]
