import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dynalyze as dz
from dynalyze.formats.ode.reading import from_ode
from dynalyze.formats.toml_models import from_toml, to_toml


def fired(model, duration=4.5, event=0):
    """The firing times, which storing the model must not change."""
    stored = from_toml(to_toml(model))
    assert stored.events == model.events == model.replace(name="other").events
    return pytest.approx(dz.simulate(stored, duration).event_times[event].tolist(), abs=1e-9)


@pytest.mark.parametrize(
    ("condition", "times"),
    [
        ("v > 1 and k >= 1", [1]),
        ("v > 1 and k > 1", []),
        ("v > 1 and k == 1", [1]),
        ("v > 1 and not k < 1", [1]),
        ("v > 1 and v > 1", [1]),
        ("v > 0.5 and t > 2", [2]),
        ("v > 3 or (t > 1 and t < 2)", [1, 3]),
        ("v == 1", [1]),
        ("v != 1", [1]),
        ("v == 1 or v == 2.5", [1, 2.5]),
        ("v >= 1 and v <= 1", [1]),
        ("v == 1 and t > 2", []),
        ("2*(v > 1) == 1", []),
        ("floor(v) == 2", [2]),
        ("mod(v, 2) == 1", [1, 3]),
        ("mod(t, 1.1) == 0", [1.1, 2.2, 3.3, 4.4]),
        ("late and k >= 1", [2]),
        ("late", [2]),
        ("v >= 0", [0]),
        ("v <= 0", []),
        ("v > 0", [0]),
        ("v", [0]),
        ("v > -1", []),
        ("k >= 1", []),
    ],
)
def test_a_condition_keeps_its_logic(condition, times):
    model = dz.Model({"v": "1", "k": "0"}, {}, {"late": "t > 2"}, {"k": 1}, events=[dz.Event(condition)])
    assert times == fired(model)


@pytest.mark.parametrize(
    ("condition", "value", "times"),
    [("f >= 1", 1, [1]), ("f == 1", 1, [1]), ("f > 1", 1, []), ("f == 1", 2, []), ("f != 0", 2, [1])],
)
def test_a_flag_that_a_reset_sets(condition, value, times):
    model = dz.Model({"f": "0"}, events=[dz.Event(condition), dz.Event("t > 1", {"f": value})])
    assert times == fired(model)


@pytest.mark.parametrize(
    ("rule", "start", "times"),
    [
        ("crossing", 1, [0]),
        ("crossing", 2, []),
        ("change", 1, []),
        ("change", 0, [1]),
        ("onset", 2, [0]),
        ("level", 2, [0, 2, 4]),
        ("level", 0, [1, 3]),
    ],
)
def test_each_rule(rule, start, times):
    event = dz.Event("v >= 1", refractory=2, rule=rule)
    assert times == fired(dz.Model({"v": "1"}, initial={"v": start}, events=[event]))


@pytest.mark.parametrize(("direction", "times"), [(1, [1]), (-1, [2]), (0, [1, 2])])
def test_the_direction_of_a_compound_condition(direction, times):
    assert times == fired(dz.Model({"v": "1"}, events=[dz.Event("v >= 1 and t < 2", {}, direction)]))


def test_a_cell_that_starts_above_its_threshold_fires():
    cell = dz.cells.lif().with_parameters(I=5).with_initial(v=-40)
    assert np.arange(0, 100, 5 + 20 * math.log(5 / 3)).tolist() == fired(cell, 100)
    assert dz.simulate(cell, 1)["v"][:2].tolist() == [-40, -70]
    assert dz.simulate(cell, 1, dt=0.5)["v"].tolist() == [-70] * 3


def test_a_level_fires_until_it_is_left():
    def cell(**options):
        return dz.Model({"v": "0.25"}, initial={"v": 2.5}, threshold="v > 1", reset={"v": "v - 1"}, **options)

    assert fired(cell()) == [0, 0, 2]
    assert fired(cell(refractory=1)) == [0, 1, 4]


def test_a_counter_fires_at_crossings():
    model = dz.Model({"v": "cos(t)", "n": "0"}, initial={"v": 1}, threshold="v > 0.5", reset={"n": "n + 1"})
    assert fired(model, 7) == [11 * math.pi / 6]


def test_a_ball_that_is_put_back_on_the_floor_bounces_once():
    ball = dz.Model({"y": "v", "v": "-2"}, initial={"y": 1}, threshold="y <= 0", reset={"y": 0, "v": "-v"})
    assert fired(ball, 6) == [1, 3, 5]


def test_a_level_whose_reset_is_frozen_becomes_a_crossing():
    model = dz.Model({"v": "1", "u": "1"}, threshold="v + u > 1", reset={"v": "-5"})
    assert fired(model.frozen("v")) == [1]


def test_a_replaced_condition_leaves_the_old_logic_behind():
    model = dz.Model({"v": "1"}, threshold="v > 1 and t > 2")
    assert fired(model.replace(events=[dataclasses.replace(model.events[0], condition="v - 3")])) == [3]


def test_simultaneous_assignments():
    swap = dz.Event("t > 1", {"a": "b", "b": "a"}, simultaneous=True)
    model = from_toml(to_toml(dz.Model({"a": "0", "b": "0"}, initial={"a": 1}, events=[swap])))
    assert dz.simulate(model, 2).final == {"a": 0, "b": 1}


@pytest.mark.parametrize(
    ("lines", "count"),  # as counted by XPPAUT 6.11
    [
        ("global 1 t {n=n+1}", 0),
        ("global -1 {-t} {n=n+1}", 0),
        ("global 1 t-1.1 {f=1}\nglobal 1 f-1 {n=n+1}", 1),
        ("global 1 t-1.1 {f=1}\nglobal -1 1-f {n=n+1}", 1),
        ("global 1 v-1.1 {v=1.1;n=n+1}", 1),
        ("global 1 heav(t-1.1)-1 {n=n+1}", 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*beyond its threshold")
def test_xppaut_keeps_its_rule(lines, count):
    assert dz.simulate(from_ode(f"n'=0\nf'=0\nv'=1\n{lines}"), 4).final["n"] == count


def test_a_file_of_format_1_keeps_the_rule_of_crossings():
    cell = dz.load(Path(__file__).parent / "format1" / "lif.toml")
    assert (cell.events[0].rule, cell.voltage, cell.input) == ("crossing", "v", "I")
    with pytest.warns(dz.DynalyzeWarning, match="beyond its threshold"):
        assert fired(cell, 100) == []


def test_a_stored_result_keeps_its_rule(tmp_path):
    assert dz.open(Path(__file__).parent / "format1" / "lif.nc").model.events[0].rule == "crossing"
    path = dz.equilibria(dz.cells.lif(), "I", (0, 1)).save(tmp_path / "new.nc")
    assert dz.open(path).model.events[0].rule == "level"


COMPARISON = st.builds(
    "{} {} {}".format, st.just("k"), st.sampled_from(["<", "<=", ">", ">=", "==", "!="]), st.integers(0, 2)
)
LOGIC = st.recursive(
    COMPARISON,
    lambda part: st.builds("({}) {} ({})".format, part, st.sampled_from(["and", "or", "and not"]), part),
    max_leaves=4,
)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(LOGIC, st.lists(st.integers(0, 2), min_size=5, max_size=5))
def test_any_logic_fires_as_it_becomes_true(condition, values):
    steps = [dz.Event(f"t > {time}", {"k": value}) for time, value in enumerate(values) if time]
    model = dz.Model({"k": "0"}, initial={"k": values[0]}, events=[dz.Event(condition), *steps])
    truth = model.evaluate(condition, {"k": values})
    assert (np.flatnonzero(np.diff(truth) > 0) + 1).tolist() == fired(model)


@pytest.mark.parametrize(
    ("event", "cause"),
    [(dz.Event("v", rule="edge"), "one of crossing"), (dz.Event("v", {}, 0, rule="level"), "a direction")],
)
def test_a_wrong_rule_is_refused(event, cause):
    with pytest.raises(dz.DynalyzeError, match=cause):
        dz.Model({"v": "1"}, events=[event])
