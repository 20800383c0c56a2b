"""Textbook models. Each takes its input as `I`."""

from functools import cache

from dynalyze.symbolic.model import Model

_UNITS = {"t": "ms", "V": "mV", "I": "µA/cm²", "g_L": "mS/cm²", "g_K": "mS/cm²"}


@cache
def hodgkin_huxley() -> Model:
    """The squid axon of Hodgkin and Huxley (1952) at 6.3 °C, with rest near -65 mV."""
    return Model(
        {
            "V": "(I - g_Na*m**3*h*(V - V_Na) - g_K*n**4*(V - V_K) - g_L*(V - V_L))/C_m",
            **{gate: f"alpha_{gate}*(1 - {gate}) - beta_{gate}*{gate}" for gate in "mhn"},
        },
        definitions={
            "alpha_m": "0.1*(V + 40)/(1 - exp(-(V + 40)/10))",
            "beta_m": "4*exp(-(V + 65)/18)",
            "alpha_h": "0.07*exp(-(V + 65)/20)",
            "beta_h": "1/(1 + exp(-(V + 35)/10))",
            "alpha_n": "0.01*(V + 55)/(1 - exp(-(V + 55)/10))",
            "beta_n": "0.125*exp(-(V + 65)/80)",
        },
        parameters=dict(I=0, C_m=1, g_Na=120, g_K=36, g_L=0.3, V_Na=50, V_K=-77, V_L=-54.4),
        initial={"V": -65.0, "m": 0.053, "h": 0.596, "n": 0.318},
        name="hodgkin-huxley",
        units=_UNITS | {"g_Na": "mS/cm²"},
    )


@cache
def morris_lecar() -> Model:
    """Morris and Lecar (1981), with the values that start firing at a Hopf point.

    With g_Ca=4, V3=12, V4=17.4 and phi=0.067 it starts at a SNIC; with phi=0.23, at a homoclinic orbit.
    """
    return Model(
        {
            "V": "(I - g_L*(V - V_L) - g_K*w*(V - V_K) - g_Ca*m_inf*(V - V_Ca))/C_m",
            "w": "phi*(w_inf - w)*cosh((V - V3)/(2*V4))",
        },
        definitions={"m_inf": "(1 + tanh((V - V1)/V2))/2", "w_inf": "(1 + tanh((V - V3)/V4))/2"},
        parameters=dict(I=0, C_m=20, g_L=2, g_K=8, g_Ca=4.4, V_L=-60, V_K=-84, V_Ca=120)
        | dict(V1=-1.2, V2=18, V3=2, V4=30, phi=0.04),
        initial={"V": -60.9, "w": 0.015},
        name="morris-lecar",
        units=_UNITS | {"g_Ca": "mS/cm²"},
    )


@cache
def fitzhugh_nagumo() -> Model:
    """FitzHugh (1961) and Nagumo, Arimoto and Yoshizawa (1962), without units."""
    return Model(
        {"v": "v - v**3/3 - w + I", "w": "eps*(v + a - b*w)"},
        parameters=dict(I=0, a=0.7, b=0.8, eps=0.08),
        initial={"v": -1.2, "w": -0.6},
        name="fitzhugh-nagumo",
    )
