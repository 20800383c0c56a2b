import json
from contextlib import nullcontext

import pytest
from known import TRAPS, model_of

import dynalyze as dz
from dynalyze.explorer.description import describe


@pytest.fixture
def arguments(bautin, tmp_path):
    """The normal form, with its parameter named like a current."""
    cell = bautin.with_inputs({"mu": "I"}, I=-0.4)
    return cell.save(tmp_path / "cell.toml"), "--range", -0.5, 0.5, "--out", tmp_path


def test_diagram_prints_and_writes_everything(cli, arguments, tmp_path):
    status, out, _ = cli("diagram", *arguments, "--y", "r2")
    assert status == 0
    assert all(words in out for words in ("fold of cycles", "subcritical", "bistable", "class 2"))
    assert all((tmp_path / f"diagram.{suffix}").stat().st_size for suffix in ("png", "csv"))
    assert len(dz.open(tmp_path / "diagram.nc").at(-0.1)) == 3


def test_json_with_a_setting_and_a_bound(cli, arguments, tmp_path):
    status, out, _ = cli("diagram", *arguments, "--json", "--set", "b=0.8", "--bound", "x=:1")
    result = json.loads(out)
    assert (status, result["excitability"], result["interrupted"]) == (0, 2, False)
    assert [point["value"] for point in result["points"]] == pytest.approx([-0.16, 0], abs=1e-6)
    assert dz.open(tmp_path / "diagram.nc").cycles[0].values.max() == pytest.approx(0.2, abs=1e-2)


def test_ctrl_c_keeps_the_branches_so_far(cli, arguments, tmp_path, monkeypatch):
    def report(fraction, text):
        if fraction > 0:  # the equilibria are done
            raise KeyboardInterrupt

    monkeypatch.setattr("dynalyze.cli.commands.diagram.progress", lambda label: nullcontext(report))
    status, out, _ = cli("diagram", *arguments, "--y", "period")
    kept = dz.open(tmp_path / "diagram.nc")
    assert (status, kept.interrupted, [point.kind for point in kept.points]) == (130, True, ["hopf"])
    assert "Excitability" not in out
    assert (tmp_path / "diagram.png").exists()


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("--y", "r3", "r3"),
        ("--bound", "x=1", "STATE=LOW:HIGH"),
        ("--bound", "z=0:", "'z'"),
        ("-p", "x", "frozen"),
    ],
)
def test_a_mistake_gets_one_line(cli, arguments, option, value, words):
    status, out, error = cli("diagram", *arguments, option, value)
    assert (status, out, error.count("\n")) == (1, "", 1)
    assert words in error


@pytest.mark.parametrize("cell", ["fitzhugh-nagumo", "lif"])
def test_a_library_cell_is_explored_with_no_other_option(cli, tmp_path, cell):
    assert cli("explore", cell, "--out", tmp_path)[0] == 0
    assert "<title>" in (tmp_path / "explorer.html").read_text(encoding="utf-8")


def test_a_page_is_made_where_a_simulation_would_never_end():
    """At the double zero eigenvalue the time scale is infinite, and symmetry leaves only rounding error."""
    case = TRAPS["symmetric_double_zero"]
    branch = dz.equilibria(model_of(case["name"]), case["parameter"], case["range"])
    assert all(len(solution["t"].values) > 1 for solution in describe(branch)["solutions"])


def test_a_stored_result_is_explored_as_it_is(cli, hopf_curve, tmp_path):
    path = hopf_curve.save(tmp_path / "curve.nc")
    assert cli("explore", path, "--out", tmp_path)[0] == 0
    assert "only --out" in cli("explore", path, "--set", "b=2", "--out", tmp_path)[2]


@pytest.mark.parametrize(
    ("equation", "discrete", "course"),
    [
        ("p*x", True, lambda p, t: p**t),
        ("-p*delay(x, 50)", False, lambda p, t: 1 - p * t),  # until the delay has passed
    ],
)
def test_the_page_runs_a_map_or_a_delay_by_its_own_rule(equation, discrete, course):
    model = dz.Model({"x": equation}, {"p": 0.011}, discrete=discrete)
    branch = dz.equilibria(model, "p", (0.01, 0.012))
    solution = describe(branch)["solutions"][0]
    t, x = solution["t"].values, solution["course"][0].values / solution["origin"][0] + 1
    assert x[t < 50] == pytest.approx(course(branch.values[0], t[t < 50]), abs=1e-6)
