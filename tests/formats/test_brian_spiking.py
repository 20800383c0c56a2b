"""Resets and refractoriness, against Brian2's own run of the same text."""

import brian2
import numpy as np
import pytest
from brian2 import mM, ms, mV

import dynalyze as dz
from dynalyze.formats.brian_writing import to_brian2

HELD = "dv/dt = (2 - v)/(2*ms) : 1 (unless refractory)\ndw/dt = -w/(2*ms) : 1"
FREE = HELD.replace(" (unless refractory)", "")
CASES = {
    "a condition holds the voltage": (HELD, "v = 0; w = 1", "w > 0.3"),
    "a condition holds nothing": (FREE, "w += 1", "w > 0.3"),
    "the threshold as the condition": (HELD, "w += 1", "v > 1"),
    "a time that is a state": (f"{HELD}\nwait = 4*ms*w : second", "v = 0; w += 1", "wait"),
    "a time that a reset sets": (f"{HELD}\nwait : second", "v = 0; wait += 1*ms", "wait"),
    "a time and no reset": (FREE, None, 2.1 * ms),
    "temporaries": (FREE, "old = v; v = w; w = old*0.5", None),
    "repeated assignments": (f"{FREE}\nu = 2*v : 1", "v -= 0.75; w += u; v *= 2; v = v**2", None),
    "lastspike": (FREE, "v = 0; w = 1", "t - lastspike < 2.5*ms"),
    "lastspike in a rate": ("dv/dt = clip(t - lastspike, 0*ms, 2*ms)/ms**2 : 1\nw : 1", "v = 0", 0 * ms),
    "not_refractory": (FREE.replace("-w/", "(int(not_refractory) - w)/"), "v = 0", 2 * ms),
    "the index and the size": (FREE, "v = (i + 0.5)/(N + 1)", None),
}


@pytest.mark.parametrize("case", CASES)
def test_brian2_runs_the_same(case, monkeypatch):
    text, reset, refractory = CASES[case]
    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")
    options = dict(threshold="v > 1", reset=reset)
    pause = False if refractory is None else refractory
    group = brian2.NeuronGroup(1, text, **options, refractory=pause, method="euler", dt=0.004 * ms)
    spikes = brian2.SpikeMonitor(group)
    brian2.Network(group, spikes).run(9 * ms, namespace={})
    run = dz.simulate(dz.Model.from_brian2(text, **options, refractory=refractory), 9)
    assert len(spikes.t)
    np.testing.assert_allclose(run.spike_times, spikes.t / ms, atol=0.04)
    assert [run["v"][-1], run["w"][-1]] == pytest.approx([group.v[0], group.w[0]], abs=0.04)


@pytest.mark.parametrize(
    ("reset", "refractory", "rule"),
    [
        ("v = 0", None, "level"),
        ("w += 1", 1 * ms, "level"),
        ("w += 1", None, "crossing"),
        (None, "v > 1", "onset"),
    ],
)
def test_the_rule_survives_export(reset, refractory, rule):
    model = dz.Model.from_brian2(FREE, threshold="v > 1", reset=reset, refractory=refractory)
    assert model.events[0].rule == rule
    assert dz.Model.from_brian2(to_brian2(model)).events == model.events


def test_logic_and_swaps_survive_export():
    swap = dz.Event("a >= 1 and not (b > 2 or b < 0)", {"a": "b", "b": "a"}, simultaneous=True)
    model = dz.Model({"a": "1", "b": "0"}, events=[swap])
    assert dz.Model.from_brian2(to_brian2(model)).events == model.events


@pytest.mark.parametrize("n", ["n", "half + 1.5", "late"])
def test_a_constant_power_of_a_quantity_with_units(n):
    text = f"dc/dt = (mM*c**({n})/(c**({n}) + K**({n})) - k*c**({n}))/ms : mmolar\nlate = 2*half : 1"
    namespace = dict(n=3, half=1.5, K=2 * mM, k=0.5 / mM**2)
    assert dz.Model.from_brian2(text, namespace).rhs([1]) == pytest.approx([1 / 9 - 0.5])


def test_open_ends_of_a_range_with_units():
    text = "dv/dt = (clip(v, 0*mV, inf*mV) + clip(v, -inf*volt, 2*mV))/ms : volt"
    assert dz.Model.from_brian2(text).rhs([[-3], [5]])[:, 0] == pytest.approx([-3, 7])


def test_the_index_is_not_taken_for_the_input():
    model = dz.Model.from_brian2("dv/dt = (i*mV/N - v)/ms : volt", {"N": 10}, initial={"i": 5, "v": 0 * mV})
    assert (model.parameters, model.input, model.rhs()[0]) == ({"i": 5, "N": 10}, None, 0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(reset="vv = 0"), "Unknown variable 'vv'. Did you mean 'v'"),
        (dict(reset="ms = 1"), "cannot be assigned"),
        (dict(reset="a = 1*ms; v = a"), "has the unit s"),
        (dict(reset="v = v*v + v;" * 40), "limit"),
        (dict(reset="v = xi*ms**0.5"), "xi"),
        (dict(reset="v = (2*ms)**w/ms"), "exponent must be constant"),
        (dict(refractory="w"), "needs s"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(dz.DynalyzeError, match=cause):
        dz.Model.from_brian2(FREE, threshold="v > 1", **options)


def test_exported_inverse_hyperbolic_functions_keep_their_accuracy(monkeypatch):
    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")
    model = dz.Model(
        dict.fromkeys("xyz", "0"), definitions={"a": "asinh(x)", "b": "atanh(y)", "c": "acosh(z)"}
    )
    group = brian2.NeuronGroup(2, to_brian2(model), namespace={})
    group.x, group.y, group.z = x, y, z = [-1e9, 1e-20], [1e-20, -0.5], [1e200, 1.5]
    brian2.Network(group).run(0 * ms)
    found = [group.a[:], group.b[:], group.c[:]]
    np.testing.assert_allclose(found, [np.arcsinh(x), np.arctanh(y), np.arccosh(z)], rtol=1e-14)
