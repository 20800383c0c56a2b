"""The auditory cortex of Feng and Li (2025), Eqs. 4 to 13, written with the public simulator."""

from dynalyze import cells
from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.symbolic.model import Model
from dynalyze.symbolic.roles import voltage_state
from network.simulator.circuits import Network
from network.simulator.populations import require_model
from network.simulator.projections import PopulationRate
from network.simulator.values import Normal, Uniform, count, number

# Each preset's g_I in mS/cm².
PRESETS = {"paper": 0.004, "strong-inhibition": 0.5}
WEIGHTS = ("uniform", "rate")


class AuditoryCortex(Network):
    """A `Network` of pyramidal cells "E" and interneurons "I"."""

    @property
    def pyramidal(self) -> Model:
        """The E cell."""
        return self.models["E"]

    @property
    def interneuron(self) -> Model:
        """The I cell."""
        return self.models["I"]


def _changed(synapse: Model, **values: float | None) -> Model:
    return synapse.with_parameters(**{name: value for name, value in values.items() if value is not None})


def auditory_cortex(
    g_E: float = 0.1,
    *,
    n_E: int = 200,
    n_I: int = 50,
    g_I: float | None = None,
    g_autapse: float = 0.1,
    A_E: float = 5.0,
    A_I: float = 2.0,
    gain_spread: float = 0.05,
    voltage_spread: float = 5.0,
    noise: float = 0.0,
    V_AMPA: float | None = None,
    V_GABA: float | None = None,
    tau_GABA: float | None = None,
    weights: str = "uniform",
    weight_scale: float = 1.0,
    tau_rate: float = 20.0,
    preset: str = "paper",
    settle: float = 200.0,
    pyramidal: Model | None = None,
    interneuron: Model | None = None,
) -> AuditoryCortex:
    """The all-to-all network of pyramidal cells and interneurons that the thalamus drives.

    Args:
        g_E: The AMPA conductance, in mS/cm².
        n_E: The number of pyramidal cells.
        n_I: The number of interneurons.
        g_I: The GABA conductance, in mS/cm². By default the preset's.
        g_autapse: The conductance of each interneuron's synapse on itself, in mS/cm².
        A_E: The thalamic current into a pyramidal cell at a drive of 1, in µA/cm².
        A_I: The same for an interneuron.
        gain_spread: The standard deviation of the cells' thalamic gains, whose mean is 1.
        voltage_spread: Cells start up to this many mV from their model's initial voltage.
        noise: White noise on each cell's voltage, in mV/√ms.
        V_AMPA: The reversal potential, if not the 0 mV of `cells.ampa()`.
        V_GABA: The reversal potential, if not the -75 mV of `cells.gaba()`.
        tau_GABA: The GABA gate's decay time, if not the 1/0.18 ms of `cells.gaba()`.
        weights: The weights between E and I. "uniform" is 1/N. "rate" is the presynaptic population's
            rate in spikes per ms, low-passed at `tau_rate` ms.
        weight_scale: A factor on those weights. With "rate", 1000 gives the rate in Hz.
        preset: "paper" (g_I = 0.004) or "strong-inhibition" (g_I = 0.5).
        settle: The silent time before the sound, in ms.
        pyramidal: The E cell, if not `cells.pyramidal()`.
        interneuron: The I cell, if not `cells.interneuron()`.
    """
    for value, known, role in ((preset, PRESETS, "preset"), (weights, WEIGHTS, "weights")):
        if value not in known:
            raise DynalyzeError(f"Unknown {role} {value!r}.{suggestion(value, known)}")
    sizes = {"E": count(n_E, "n_E"), "I": count(n_I, "n_I")}
    conductances = dict(g_E=g_E, g_I=PRESETS[preset] if g_I is None else g_I, g_autapse=g_autapse)
    notes = dict(
        gain_spread=gain_spread, voltage_spread=voltage_spread, noise=noise, weight_scale=weight_scale
    )
    for name, amount in (conductances | notes).items():
        number(amount, name, 0)
    decay = None if tau_GABA is None else 1 / number(tau_GABA, "tau_GABA", positive=True)
    ampa, gaba = _changed(cells.ampa(), V_rev=V_AMPA), _changed(cells.gaba(), V_rev=V_GABA, beta=decay)
    notes |= dict(V_AMPA=ampa.parameters["V_rev"], V_GABA=gaba.parameters["V_rev"])
    notes |= dict(tau_GABA=1 / gaba.parameters["beta"], tau_rate=tau_rate, n_E=n_E, n_I=n_I)
    cortex = AuditoryCortex(
        conductances | dict(A_E=A_E, A_I=A_I),
        settle=settle,
        notes={**notes, "weights": weights, "preset": preset},
    )

    for name, model in (("E", pyramidal or cells.pyramidal()), ("I", interneuron or cells.interneuron())):
        require_model(model, f"The cell of {name}")
        voltage = voltage_state(model)
        rest = model.initial[voltage]
        start = {voltage: Uniform(rest - voltage_spread, rest + voltage_spread)}
        cortex.add(name, model, sizes[name], initial=start, noise={voltage: noise} if noise else None)
        cortex.stimulate(name, f"A_{name}*drive", gain=Normal(1, gain_spread))  # Eqs. 4 and 5

    def between(source: str) -> float | PopulationRate:
        return PopulationRate(tau_rate, weight_scale) if weights == "rate" else weight_scale / sizes[source]

    # Eq. 9
    cortex.connect("E", "E", ampa, g="g_E", weight=1 / sizes["E"], kind="excitatory")
    cortex.connect("I", "E", gaba, g="g_I", weight=between("I"), kind="inhibitory")
    # Eq. 13
    cortex.connect("E", "I", ampa, g="g_E", weight=between("E"), kind="excitatory")
    cortex.connect("I", "I", gaba, g="g_I", weight=1 / sizes["I"], kind="inhibitory")
    cortex.connect("I", "I", gaba, g="g_autapse", connections="one-to-one", kind="inhibitory")
    return cortex
