"""One periodic orbit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.spectrum import Spectrum
from dynalyze.continuation.problem import Array
from dynalyze.symbolic.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """A periodic orbit. `orbit["V"]` gives a state, a definition or an expression at the times `orbit.t`.

    Attributes:
        model: The model, with the parameter values of this orbit.
        parameter: The name of the continued parameter.
        period: In the model's unit of time.
        multipliers: The Floquet multipliers: the trivial one as computed, then the rest by falling size.
        stable: True, False, or None where the multipliers do not decide or cannot be trusted.
        mesh, pieces: The collocation mesh on [0, 1], and the states at the left end and the four Gauss
            points of each interval.
        ranges: The range of each parameter that was varied.
    """

    model: Model
    parameter: str
    period: float
    multipliers: Spectrum
    stable: bool | None
    mesh: Array
    pieces: Array
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def value(self) -> float:
        """The continued parameter's value."""
        return self.model.parameters[self.parameter]

    @property
    def state(self) -> dict[str, float]:
        """The state at t = 0."""
        return dict(zip(self.model.states, self.pieces[0, 0].tolist(), strict=True))

    def sample(self, t: Array) -> Array:
        """The states at any times, shape (*t.shape, states)."""
        return meshes.evaluate(self.mesh, self.pieces, np.asarray(t, dtype=float) / self.period % 1)

    @property
    def t(self) -> Array:
        """Times from 0 to the period, dense where the orbit is fast."""
        return meshes.subdivided(self.mesh, 6) * self.period

    @property
    def x(self) -> Array:
        """The states at `t`, shape (times, states)."""
        return self.sample(self.t)

    @property
    def profile(self) -> dict[str, Array]:
        """Each state at `t`."""
        return dict(zip(self.model.states, self.x.T, strict=True))

    def _quantity(self, quantity: str, x: Array) -> Array:
        states = self.model.states
        return x[..., states.index(quantity)] if quantity in states else self.model.evaluate(quantity, x)

    def __getitem__(self, quantity: str) -> Array:
        return self._quantity(quantity, self.x)

    def peak_time(self, quantity: str, sign: int = 1) -> float:
        """When a quantity is largest, or with sign=-1 smallest."""
        t = self.t
        index = int(np.argmax(sign * self._quantity(quantity, self.sample(t[:-1]))))
        near = np.linspace(t[index - 1] if index else t[-2] - self.period, t[index + 1], 201)
        return float(near[np.argmax(sign * self._quantity(quantity, self.sample(near)))] % self.period)

    def extrema(self, quantity: str) -> tuple[float, float]:
        """The minimum and the maximum of a state, a definition or an expression."""
        low, high = self._quantity(
            quantity, self.sample(np.array([self.peak_time(quantity, s) for s in (-1, 1)]))
        )
        return float(low), float(high)

    @cached_property
    def _extrema(self) -> dict[str, tuple[float, float]]:
        return {name: self.extrema(name) for name in self.model.states}

    @property
    def minima(self) -> dict[str, float]:
        """Each state's minimum."""
        return {name: low for name, (low, _) in self._extrema.items()}

    @property
    def maxima(self) -> dict[str, float]:
        """Each state's maximum."""
        return {name: high for name, (_, high) in self._extrema.items()}

    def __repr__(self) -> str:
        stability = {True: "stable", False: "unstable", None: "stability unknown"}[self.stable]
        return f"<Orbit {self.parameter}={self.value:.8g}, period {self.period:.8g}, {stability}>"
