import pickle

import numpy as np
import pytest

import dynalyze as dz
from dynalyze.symbolic import kernels
from dynalyze.symbolic.limits import MAX_STATES


def test_a_change_of_values_compiles_nothing(monkeypatch):
    model = dz.Model({"x": "a*x**2"}, {"a": 1})
    model.rhs(), model.jacobian()
    monkeypatch.setattr(kernels, "compile_module", lambda *_: pytest.fail("compiled again"))
    changed = model.with_parameters(a=3).with_initial(x=2)
    assert (changed.rhs()[0], changed.jacobian()[0, 0], model.rhs([2])[0]) == (12, 12, 4)


def test_every_declared_name_is_the_users_own():
    values = dict(
        zip(["I", "E", "S", "N", "lambda", "pi", "gamma", "self", "exp"], range(1, 10), strict=True)
    )
    model = dz.Model({"x": "+".join(values) + "+exp(0)"}, values)
    assert model.with_parameters(self=18).rhs() == [56]


def test_a_compiled_model_can_be_sent_to_a_worker():
    model = dz.cells.izhikevich()
    assert (model.rhs([1, 2]) == pickle.loads(pickle.dumps(model)).rhs([1, 2])).all()


def test_frozen():
    model = dz.Model({"x": "drive - x*z", "z": "-z"}, {}, {"drive": "where(t > 0, z/t, 5)"}, {"x": 1, "z": 2})
    assert model.frozen(t=4).rhs(t=99).tolist() == [-1.5, -2]
    assert model.frozen(t=0).rhs().tolist() == [3, -2]
    assert model.frozen("drive", z=8, t=4).parameters == {"drive": 2, "z": 8}
    with pytest.raises(dz.DynalyzeError, match="Cannot hold t at 0 in x: division by zero"):
        dz.Model({"x": "x/t"}).frozen(t=0)


@pytest.mark.parametrize(
    ("threshold", "time"),
    [("x > 1 and t > 2", 2), ("x > 1 or t > 2", 1), ("not x < 1.5", 1.5), ("-x == -2", 2)],
)
def test_a_threshold_fires_as_its_condition_becomes_true(threshold, time):
    assert dz.simulate(dz.Model({"x": 1}, threshold=threshold), 3).spike_times == pytest.approx([time])


def test_states_and_times_broadcast():
    rates = dz.Model({"x": "x*t", "y": "y"}).rhs({"x": [[1], [2]], "y": 5}, t=[1, 2, 3])
    np.testing.assert_array_equal(rates[..., 0], [[1, 2, 3], [2, 4, 6]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(equations={}), "at least one equation"),
        (dict(equations=["x"]), "mapping"),
        (dict(parameters={"x": 1}), "both a state and a parameter"),
        (dict(parameters={"t": 1}), "both time and"),
        (dict(parameters={"a b": 1}), "cannot be the name"),
        (dict(parameters={"a": np.nan}), "finite number"),
        (dict(definitions={"p": "q", "q": "p"}), "circle"),
        (dict(initial={"X": 1}), "Did you mean 'x'"),
        (dict(reset={"x": 0}), "needs a threshold"),
        (dict(threshold="x > 1", reset={"y": 0}), "'y' is not one"),
        (dict(threshold="x > 1", refractory=-1), "negative"),
        (dict(events=["x > 1"]), "Give each event as"),
        (dict(equations={f"x{n}": 0 for n in range(MAX_STATES + 1)}), "limit of 20000"),
    ],
)
def test_bad_definitions(arguments, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        dz.Model(**({"equations": {"x": "-x"}} | arguments))
