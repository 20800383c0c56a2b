"""Where to look for a tongue, when the user has not said."""

import numpy as np
from scipy.optimize import brentq

from dynalyze.bifurcation.system import Span
from dynalyze.errors import DynalyzeError
from dynalyze.integration.simulation import positive, simulate
from dynalyze.neuro.locking import second
from dynalyze.neuro.window import current_parameter
from dynalyze.symbolic.model import Model

_DOUBLINGS = 12


def own_rate(model: Model, spike_level: float = 0.0) -> float:
    """The unforced firing rate, in the unit of a forcing's frequency; 0 at rest."""
    duration = 2 * second(model) if model.units.get("t") in ("ms", "s") else 2000
    spikes = simulate(model, duration, dt=duration, spike_level=spike_level, rtol=1e-8).spike_times
    late = spikes[spikes > duration / 2]
    return second(model) / float(np.diff(late).mean()) if len(late) > 1 else 0.0


def firing_at(model: Model, rate: float, spike_level: float = 0.0) -> Model:
    """The model with the input current at which it fires at this rate."""
    name, rate = current_parameter(model), positive(rate, "The rate")

    def excess(value: float) -> float:
        return own_rate(model.with_parameters(**{name: value}), spike_level) - rate

    near = model.parameters[name]
    direction = 1 if excess(near) < 0 else -1
    step = direction * (abs(near) or 1.0) / 4
    for _ in range(_DOUBLINGS):
        try:
            has_passed = direction * excess(near + step) >= 0
        except DynalyzeError:  # far past its firing window a model may blow up
            break
        if has_passed:
            value = brentq(excess, near, near + step, xtol=1e-8 * abs(step))
            if abs(excess(value)) < 1e-3 * rate:
                return model.with_parameters(**{name: value})
            break
        near, step = near + step, 2 * step
    raise DynalyzeError(
        f"No {name} was found at which {model.name} fires at a rate of {rate:g}. Choose another rate or "
        "spike level, or set the current and give both ranges."
    )


def usual_ranges(model: Model, rate: float, ratio: tuple[int, int]) -> tuple[Span, Span]:
    """Frequencies within 40% of the tongue's tip, and amplitudes up to the mean current."""
    tip = rate * ratio[1] / ratio[0]
    return (0.6 * tip, 1.4 * tip), (0.0, float(f"{abs(model.parameters[current_parameter(model)]) or 1:.2g}"))
