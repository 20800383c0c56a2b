import pytest

import dynalyze as dz
from dynalyze.formats.toml_models import from_toml, to_toml


@pytest.mark.parametrize(
    ("equations", "parameters", "voltage", "input"),
    [
        ({"n": "-n", "Vm": "I_stim - Vm"}, ["I_stim"], "Vm", "I_stim"),
        ({"s": "Iapp - s", "V_m": "s - V_m"}, ["Iapp"], "V_m", "Iapp"),
        ({"w": "x - w", "x": "i - x"}, ["i", "I_app"], "x", "i"),
        ({"Vs": "Vd - Vs", "Vd": "I - Vd"}, ["I"], "Vd", "I"),
        ({"u": "I - u", "v": "u"}, ["I"], "v", "I"),
        ({"a": "-k*a", "b": "a"}, ["k"], "a", None),
    ],
)
def test_guesses(equations, parameters, voltage, input):
    model = dz.Model(equations, dict.fromkeys(parameters, 1))
    assert (model.voltage, model.input) == (voltage, input)


def test_roles_survive_every_derivation():
    equations = {"v": "I - v", "u": "drive + k - u + t", "w": "-w"}
    model = dz.Model(equations, {"I": 0, "drive": 1, "k": 0}, voltage="u", input="drive")
    for derived in (
        model.with_parameters(I=1).with_initial(v=2),
        model.with_inputs({"k": "sin(t)"}),
        model.frozen("w", t=0),
        model.replace(name="other"),
        from_toml(to_toml(model)),
    ):
        assert (derived.voltage, derived.input) == ("u", "drive")
    assert model.frozen("u").voltage == "v"
    assert from_toml(to_toml(model.replace(input=""))).frozen("w").input is None


def test_an_input_that_is_gone_is_guessed_again():
    model = dz.Model({"w": "-w", "x": "I - x"}, {"I": 0})
    assert model.with_inputs({"I": "sin(t)"}).voltage == "x"
    pulsed = model.with_inputs({"I": "I0*(t > 1)"}, I0=1)
    assert (pulsed.input, pulsed.frozen(I=0).input) == ("I0", "I")


def test_spikes_are_those_of_the_voltage():
    model = dz.Model({"phase": "1"}, definitions={"wave": "-cos(phase)"}, voltage="wave")
    assert dz.simulate(model, 10).spike_times == pytest.approx([1.5707963268, 7.8539816340])


@pytest.mark.parametrize("role", [{"voltage": "I"}, {"input": "v"}, {"input": 3}, {"voltage": ["v"]}])
def test_a_wrong_role_is_refused(role):
    with pytest.raises(dz.DynalyzeError, match=f"The {next(iter(role))} must be"):
        dz.Model({"v": "I"}, {"I": 0}, **role)
