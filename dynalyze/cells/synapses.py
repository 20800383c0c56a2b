"""Kinetic synapses. Each is a model of one gate `y`, driven by the presynaptic voltage `V_pre`.

`V_rev` is the reversal potential of the current that the gate lets through.
"""

from functools import cache

from dynalyze.symbolic.model import Model

_UNITS = {"t": "ms", "V_pre": "mV", "V_rev": "mV"}


@cache
def ampa() -> Model:
    """Eqs. 10 and 11 of Feng and Li (2025)."""
    return Model(
        {"y": "alpha*T*(1 - y) - beta*y"},
        definitions={"T": "T_max/(1 + exp(-(V_pre - V_T)/K_p))"},
        parameters=dict(V_pre=-65, V_rev=0, alpha=1.1, beta=0.19, T_max=1, V_T=2, K_p=5),
        name="AMPA",
        units=_UNITS,
    )


@cache
def gaba() -> Model:
    """Eq. 12 of Feng and Li (2025). The gate decays with the time constant 1/beta."""
    return Model(
        {"y": "alpha*(1 - y)/(1 + exp(-V_pre/2)) - beta*y"},
        parameters=dict(V_pre=-65, V_rev=-75, alpha=5, beta=0.18),
        name="GABA",
        units=_UNITS,
    )
