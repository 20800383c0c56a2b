import numpy as np
import pytest
from brian2 import Equations, cm, ms, msiemens, mV, nA, nS, pA, pF, uA, ufarad

import dynalyze as dz

INTERNEURON = """
dv/dt = (-gNa*m**3*h*(v-ENa) - gK*n**4*(v-EK)   # an equation may go on
         - gL*(v-EL) + Iapp)/Cm : volt
m = alpha_m/(alpha_m+beta_m) : 1
alpha_m = 0.1/mV*10*mV/exprel(-(v+35*mV)/(10*mV))/ms : Hz
beta_m = 4*exp(-(v+60*mV)/(18*mV))/ms : Hz
dh/dt = 5*(alpha_h*(1-h)-beta_h*h) : 1
alpha_h = 0.07*exp(-(v+58*mV)/(20*mV))/ms : Hz
beta_h = 1./(exp(-0.1/mV*(v+28*mV))+1)/ms : Hz
dn/dt = 5*(alpha_n*(1-n)-beta_n*n) : 1
alpha_n = -0.01/mV*(v+34*mV)/(exp(-0.1/mV*(v+34*mV))-1)/ms : Hz
beta_n = 0.125*exp(-(v+44*mV)/(80*mV))/ms : Hz
Iapp : amp/meter**2 (constant)
"""
NAMESPACE = dict(
    Cm=1 * ufarad / cm**2, EL=-65 * mV, ENa=55 * mV, EK=-90 * mV, Iapp=2 * uA / cm**2, unused=[1, 2]
)
NAMESPACE |= dict(gL=0.1 * msiemens / cm**2, gNa=35 * msiemens / cm**2, gK=9 * msiemens / cm**2)
STATES = np.array([[-64, 0.78, 0.09], [-35, 0.5, 0.3], [-34, 0.2, 0.6]])


@pytest.mark.parametrize("kind", [str, Equations])
def test_units_per_area_give_the_library_cell(kind):
    model = dz.Model.from_brian2(kind(INTERNEURON), NAMESPACE, initial={"v": "EL + 1*mV", "h": 0.78})
    order = [("v", "h", "n").index(name) for name in model.states]
    expected = dz.cells.interneuron().with_parameters(I_assemble=2).rhs(STATES)
    np.testing.assert_allclose(model.rhs(STATES[:, order]), expected[:, order], rtol=1e-12)
    assert model.parameters == dict(Cm=1, EL=-65, ENa=55, EK=-90, Iapp=2, gL=0.1, gNa=35, gK=9)
    assert (model.initial["v"], model.units["Iapp"], model.units["t"]) == (-64, "µA/cm²", "ms")


def test_si_units():
    model = dz.Model.from_brian2(INTERNEURON, NAMESPACE, units="si")
    expected = dz.cells.interneuron().with_parameters(I_assemble=2).rhs(STATES) * [1, 1e3, 1e3]
    np.testing.assert_allclose(model.rhs(STATES * [1e-3, 1, 1]), expected, rtol=1e-11)


def test_threshold_reset_and_refractory_time():
    model = dz.Model.from_brian2(
        "dv/dt = (g*(E - v) + I)/C : volt (unless refractory)\nI = 0.3*nA : amp\ncount : 1",
        dict(g=10 * nS, E=-70 * mV, C=200 * pF),
        initial={"v": -70 * mV},
        threshold="v > -50*mV",
        reset="v = E; count += 1",
        refractory=2 * ms,
    )
    run, rise = dz.simulate(model, 50), 20 * np.log(3)
    assert (model.parameters["I"], model.units["I"]) == (0.3 * nA / pA, "pA")
    assert run.spike_times == pytest.approx([rise, 2 * rise + 2])
    assert run.final["count"] == 2


def test_functions_and_noise():
    text = "dx/dt = (clip(x, 0, inf) + int(x > 1 and not x > 5) + x % 2 + x // 2 + e)/ms + randn()/ms : 1"
    with pytest.warns(dz.DynalyzeWarning, match="line 1: the noise"):
        model = dz.Model.from_brian2(text)
    assert model.rhs([[3], [-1]])[:, 0] == pytest.approx([6 + np.e, np.e])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("dv/dt = -v : volt", "has the unit V, but needs V/s"),
        ("dv/dt = (1 - v)/ms : volt", "units do not agree"),
        ("dv/dt = exp(v)*mV/ms : volt", "units do not agree"),
        ("dv/dt = -v/taw : volt", "Unknown name 'taw'"),
        ("dv/dt = -v/tau", "needs a unit"),
        ("dv/dt = -v/tau : volts", "Did you mean 'volt'"),
        ("dv/dt = -v/many : volt", "one number"),
        ("tau : volt", "has the unit s, but needs V"),
        ("y_post = x : 1 (summed)", "'summed' is not supported"),
        ("x : 1", "already taken"),
        ("y = __import__('os').getcwd() : 1", "unexpected character"),
    ],
)
def test_errors_carry_the_line(line, cause):
    with pytest.raises(dz.DynalyzeError, match=f"line 2: .*{cause}"):
        dz.Model.from_brian2(f"dx/dt = -x/ms : 1\n{line}\nz : 1", dict(tau=1 * ms, many=[1, 2] * ms))
