"""The two cells of Feng and Li's (2025) auditory cortex. Both take their input as `I_assemble`."""

from functools import cache

from dynalyze.errors import ModelError, suggestion
from dynalyze.symbolic.model import Model

_UNITS = {"t": "ms", "V": "mV", "I_assemble": "µA/cm²", "g_L": "mS/cm²", "g_Na": "mS/cm²", "g_K": "mS/cm²"}
_GATES = {
    "h": "theta_h*(alpha_h*(1 - h) - beta_h*h)",
    "n": "theta_n*(alpha_n*(1 - n) - beta_n*n)",
}
_SPIKE_CURRENTS = {
    "m": "alpha_m/(alpha_m + beta_m)",
    "I_Na": "g_Na*m**3*h*(V_Na - V)",
    "I_K": "g_K*n**4*(V_K - V)",
}

# The power of the calcium gate, and g_AHP.
PYRAMIDAL_VARIANTS = {"adapting": (2, 5.0), "table1": (2, 0.5), "printed": (1, 0.5)}


@cache
def interneuron() -> Model:
    """The fast-spiking cell of Wang and Buzsáki (1996): Eqs. A-17 to A-26 and Table 2 of Feng and Li."""
    return Model(
        {"V": "(I_Na + I_K + g_L*(V_L - V) + I_assemble)/C_m", **_GATES},
        definitions={
            "alpha_m": "-0.1*(V + 35)/(exp(-0.1*(V + 35)) - 1)",
            "beta_m": "4*exp(-(V + 60)/18)",
            "alpha_h": "0.07*exp(-(V + 58)/20)",
            "beta_h": "1/(exp(-0.1*(V + 28)) + 1)",
            "alpha_n": "-0.01*(V + 34)/(exp(-0.1*(V + 34)) - 1)",
            "beta_n": "0.125*exp(-(V + 44)/80)",
            **_SPIKE_CURRENTS,
        },
        parameters=dict(
            I_assemble=0, C_m=1, g_L=0.1, g_Na=35, g_K=9, V_L=-65, V_Na=55, V_K=-90, theta_h=5, theta_n=5
        ),
        initial={"V": -64.0, "h": 0.78, "n": 0.09},
        name="interneuron",
        units=_UNITS,
    )


@cache
def pyramidal(variant: str = "adapting") -> Model:
    """The two-compartment pyramidal cell: Eqs. A-1 to A-15 and Table 1 of Feng and Li.

    `V` is the soma and `Vd` the dendrite, which takes the input. As printed the cell cannot fire:

    - "adapting" squares the calcium gate and has g_AHP = 5, which gives the paper's firing rates;
    - "table1" squares the gate and keeps the table's g_AHP = 0.5;
    - "printed" is the appendix as it stands.
    """
    if variant not in PYRAMIDAL_VARIANTS:
        raise ModelError(f"Unknown pyramidal variant {variant!r}.{suggestion(variant, PYRAMIDAL_VARIANTS)}")
    gate_power, g_AHP = PYRAMIDAL_VARIANTS[variant]
    return Model(
        {
            "V": "(I_Na + I_K + g_L*(V_L - V) + g_c/p*(Vd - V))/C_m",
            "Vd": "(I_Ca + I_AHP + g_L*(V_L - Vd) + g_c/(1 - p)*(V - Vd) + I_assemble)/C_m",
            **_GATES,
            "Ca": "alpha*I_Ca - Ca/tau_Ca",
        },
        definitions={
            "alpha_m": "-0.1*(V + 33)/(exp(-0.1*(V + 33)) - 1)",
            "beta_m": "4*exp(-(V + 58)/12)",
            "alpha_h": "0.07*exp(-(V + 50)/10)",
            "beta_h": "1/(exp(-0.1*(V + 20)) + 1)",
            "alpha_n": "-0.01*(V + 34)/(exp(-0.1*(V + 34)) - 1)",
            "beta_n": "0.125*exp(-(V + 44)/25)",
            **_SPIKE_CURRENTS,
            "s": "1/(1 + exp(-(Vd + 20)/9))",
            "I_Ca": f"g_Ca*s**{gate_power}*(V_Ca - Vd)",
            "I_AHP": "g_AHP*Ca/(Ca + K_D)*(V_K - Vd)",
        },
        parameters=dict(I_assemble=0, C_m=1, g_L=0.1, g_Na=45, g_K=18, g_c=2, p=0.5, g_Ca=1, g_AHP=g_AHP)
        | dict(K_D=30, V_L=-65, V_Na=55, V_K=-80, V_Ca=120, theta_h=4, theta_n=4, alpha=0.002, tau_Ca=80),
        initial={"V": -64.8, "Vd": -64.8, "h": 0.965, "n": 0.049, "Ca": 0.0014},
        name="pyramidal" if variant == "adapting" else f"pyramidal-{variant}",
        units=_UNITS | {"Vd": "mV", "Ca": "µM", "g_Ca": "mS/cm²", "g_AHP": "mS/cm²", "g_c": "mS/cm²"},
    )
