"""A periodic forcing, and the weak-forcing theory of its tongues."""

import math
from dataclasses import dataclass

import numpy as np

from dynalyze.bifurcation.orbits.follow import cycles
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.continuation.problem import Array
from dynalyze.errors import DynalyzeError
from dynalyze.integration.simulation import simulate
from dynalyze.neuro.firing import spikes_per_period
from dynalyze.neuro.phase_response import phase_response
from dynalyze.symbolic.model import Model

_SAMPLES, _PHASES = 2048, 256


@dataclass(frozen=True, eq=False)
class Forcing:
    """A forced model, the names of its frequency and amplitude, and its period in the model's names."""

    model: Model
    frequency: str
    amplitude: str
    period: str

    def at(self, frequency: float, amplitude: float) -> Model:
        """The model at one point of the map."""
        return self.model.with_parameters(**{self.frequency: frequency, self.amplitude: amplitude})

    def period_at(self, frequency: float) -> float:
        """In the model's unit of time."""
        return float(self.at(frequency, 0.0).evaluate(self.period))

    def _free_orbit(self, frequency: float, small: float) -> Orbit | None:
        """The orbit that the model settles on at an amplitude of 0, if there is one."""
        model, period = self.at(frequency, 0.0), self.period_at(frequency)
        run = simulate(model, 100 * period, rtol=1e-8)
        if not np.allclose(model.rhs(run.x, run.t), model.rhs(run.x, 0.0), rtol=1e-9, atol=0):
            return None
        # Time stops where the forcing is not 0, so that the amplitude remains a parameter to start orbits in.
        alone = simulate(
            model.frozen(t=round(period / math.e**2, 12)).with_initial(**run.final), 30 * period, rtol=1e-8
        )
        try:
            # The orbit is all that is wanted of this branch, so its range is tiny.
            return cycles(alone, self.amplitude, (0, small)).at(0.0)[0]
        except DynalyzeError:
            return None

    def weak_tongue(
        self, frequency: float, small: float, spikes: int, periods: int
    ) -> tuple[float, Array] | None:
        """The tongue's tip, and the slope in frequency per amplitude of each edge, by the phase response.

        To first order the phase gains amplitude·H(φ) in each unit of time, where H is the mean of z·∂f/∂A at
        the phase difference φ. Locking needs a detuning between the least and the greatest H. `frequency`
        is any near the tip, and `small` an amplitude at which the response is linear.
        """
        orbit = self._free_orbit(frequency, small)
        if orbit is None or spikes % spikes_per_period(orbit):
            return None
        length = orbit.period * spikes / spikes_per_period(orbit)
        tip = frequency * self.period_at(frequency) * periods / length
        if not math.isclose(self.period_at(tip) * periods, length, rel_tol=1e-9):
            return None  # the parameter is not proportional to a frequency
        response = phase_response(orbit)
        t = np.linspace(0, length, _SAMPLES * spikes, endpoint=False)
        x, z = (
            np.column_stack([np.interp(t % orbit.period, response.t, column) for column in values.T])
            for values in (response.x, response.z)
        )
        pushed, free = self.at(tip, small), self.at(tip, 0.0).rhs(x)
        shifts = np.linspace(0, length / periods, _PHASES, endpoint=False)
        gains = np.array([np.vdot(z, pushed.rhs(x, t + shift) - free) for shift in shifts]) / (small * len(t))
        return tip, tip * np.array([gains.min(), gains.max()])
