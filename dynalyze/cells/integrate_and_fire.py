"""Integrate-and-fire cells. Each takes its input as `I`."""

from functools import cache

from dynalyze.symbolic.model import Model

_LEAKY = dict(I=0, R=10, tau=20, v_rest=-70, v_reset=-70, v_th=-50, t_ref=5)
_UNITS = {"t": "ms", "tau": "ms", "t_ref": "ms", "I": "nA", "R": "MΩ"}
_UNITS |= dict.fromkeys(["v", "v_rest", "v_reset", "v_th"], "mV")


@cache
def lif() -> Model:
    """The leaky integrate-and-fire neuron. It fires above I = 2 nA."""
    return Model(
        {"v": "(-(v - v_rest) + R*I)/tau"},
        parameters=_LEAKY,
        initial={"v": -70},
        threshold="v > v_th",
        reset={"v": "v_reset"},
        refractory="t_ref",
        name="lif",
        units=_UNITS,
    )


@cache
def pl_lif() -> Model:
    """The phase-locked leaky neuron of Saleh and Di Tomasso (2017), with the values of Verma's slides.

    Its membrane is driven by an oscillation of amplitude `a`, frequency `f` in Hz and phase `b` at t = 0.
    """
    return lif().replace(
        equations={"v": "(-(v - v_rest) + R*I + oscillation)/tau"},
        definitions={"oscillation": "a*sin(2*pi*f*t/1000 + b)"},
        parameters=_LEAKY | dict(a=10, f=5, b=0),
        name="pl-lif",
        units=_UNITS | {"a": "mV", "oscillation": "mV", "f": "Hz", "b": "rad"},
    )


@cache
def adex() -> Model:
    """The adaptive exponential neuron, with the regular-spiking values of Brette and Gerstner (2005)."""
    return Model(
        {
            "v": "(-g_L*(v - E_L) + g_L*Delta_T*exp((v - V_T)/Delta_T) - w + I)/C",
            "w": "(a*(v - E_L) - w)/tau_w",
        },
        parameters=dict(I=0, C=281, g_L=30, E_L=-70.6, V_T=-50.4, Delta_T=2, tau_w=144, a=4, b=80.5)
        | dict(v_reset=-70.6, v_peak=-40.4),
        initial={"v": -70.6, "w": 0},
        threshold="v > v_peak",
        reset={"v": "v_reset", "w": "w + b"},
        name="adex",
        units={"t": "ms", "tau_w": "ms", "C": "pF", "g_L": "nS", "a": "nS"}
        | dict.fromkeys(["I", "w", "b"], "pA")
        | dict.fromkeys(["v", "E_L", "V_T", "Delta_T", "v_reset", "v_peak"], "mV"),
    )


@cache
def izhikevich() -> Model:
    """The regular-spiking neuron of Izhikevich (2003). It fires from about I = 4."""
    return Model(
        {"v": "0.04*v**2 + 5*v + 140 - u + I", "u": "a*(b*v - u)"},
        parameters=dict(I=0, a=0.02, b=0.2, c=-65, d=8, v_peak=30),
        initial={"v": -70, "u": -14},
        threshold="v >= v_peak",
        reset={"v": "c", "u": "u + d"},
        name="izhikevich",
        units={"t": "ms", "v": "mV", "c": "mV", "v_peak": "mV"},
    )
