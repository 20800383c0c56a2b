"""One periodic orbit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dynalyze.bifurcation.delays import evaluate_along
from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.spectrum import Spectrum
from dynalyze.continuation.problem import Array
from dynalyze.files import PathLike
from dynalyze.symbolic.model import Model
from dynalyze.tables import Columns, facts_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Extremes(dict[str, float]):
    """One end of each state's range. A definition or an expression is worked out when it is asked for."""

    def __init__(self, orbit: "Orbit", end: int) -> None:
        super().__init__({name: ends[end] for name, ends in orbit._extrema.items()})
        self._orbit, self._end = orbit, end

    def __missing__(self, quantity: str) -> float:
        return self._orbit.extrema(quantity)[self._end]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


INSTANT = 1e-12  # of the period: how far on each side of a reset it is sampled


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
        start_time: The time at which the mesh begins, in a forced model.
        winding: What each state gains in a period, if an angle turns.
        actions: Pairs of an interval and what happens at its end: k + 1 if the model's kth reset fires, and
            -(k + 1) if its refractory time ends.
        forcing_period: In the model's parameters. The period is a whole multiple of it.
    """

    model: Model
    parameter: str
    period: float
    multipliers: Spectrum
    stable: bool | None
    mesh: Array
    pieces: Array
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    start_time: float = 0.0
    winding: Sequence[float] = ()
    actions: Sequence[tuple[int, int]] = ()
    forcing_period: str | None = None

    @property
    def value(self) -> float:
        """The continued parameter's value."""
        return self.model.parameters[self.parameter]

    @property
    def state(self) -> dict[str, float]:
        """The state at t = 0."""
        return dict(zip(self.model.states, self.sample(np.zeros(1))[0].tolist(), strict=True))

    def sample(self, t: Array) -> Array:
        """The states at any times, shape (*t.shape, states)."""
        turns, phase = np.divmod((np.asarray(t, dtype=float) - self.start_time) / self.period, 1)
        x = meshes.evaluate(self.mesh, self.pieces, phase)
        return x + np.multiply.outer(turns, self.winding) if len(self.winding) else x

    @property
    def t(self) -> Array:
        """Times from 0 to the period, dense where the orbit is fast, and on both sides of each reset."""
        phases = meshes.subdivided(self.mesh, 6)
        if not (self.start_time or self.actions):
            return phases * self.period
        jumps = self.mesh[[interval + 1 for interval, _ in self.actions]]
        phases = np.concatenate([np.setdiff1d(phases[1:], jumps), jumps - INSTANT, jumps + INSTANT])
        return np.union1d((phases + self.start_time / self.period) % 1, [0, 1]) * self.period

    @property
    def spike_times(self) -> Array:
        """When, within the period, the model's first reset fires."""
        phases = self.mesh[[interval + 1 for interval, action in self.actions if action == 1]]
        return np.sort((phases + self.start_time / self.period) % 1 * self.period)

    @property
    def shape(self) -> Array:
        """The pieces, with each angle that turns replaced by its sine, which is periodic."""
        if not len(self.winding):
            return self.pieces
        winding = np.array(self.winding)
        radians = np.where(winding % 1, 1.0, 2 * np.pi)  # a turn is 2π or 1
        return np.where(winding != 0, np.sin(radians * self.pieces), self.pieces)

    @property
    def x(self) -> Array:
        """The states at `t`, shape (times, states)."""
        return self.sample(self.t)

    @property
    def profile(self) -> dict[str, Array]:
        """Each state at `t`."""
        return dict(zip(self.model.states, self.x.T, strict=True))

    @property
    def _turning(self) -> list[str]:
        return [name for name, gain in zip(self.model.states, self.winding, strict=False) if gain]

    def _quantity(self, quantity: str, t: Array) -> Array:
        states, x = self.model.states, self.sample(t)
        if self.model.structure.delays and quantity not in states:
            return evaluate_along(self.model, quantity, self.sample, t)
        return x[..., states.index(quantity)] if quantity in states else self.model.evaluate(quantity, x, t)

    def __getitem__(self, quantity: str) -> Array:
        return self._quantity(quantity, self.t)

    def peak_time(self, quantity: str, sign: int = 1) -> float:
        """When a quantity is largest, or with sign=-1 smallest."""
        t = self.t
        if self.actions or quantity in self._turning:  # the extreme may lie at a jump
            t = np.append(np.union1d(meshes.subdivided(t, 4)[:-1], self.period * (1 - INSTANT)), self.period)
            return float(t[np.argmax(sign * self._quantity(quantity, t[:-1]))])
        index = int(np.argmax(sign * self._quantity(quantity, t[:-1])))
        near = np.linspace(t[index - 1] if index else t[-2] - self.period, t[index + 1], 201)
        return float(near[np.argmax(sign * self._quantity(quantity, near))] % self.period)

    def extrema(self, quantity: str) -> tuple[float, float]:
        """The minimum and the maximum of a state, a definition or an expression."""
        low, high = self._quantity(quantity, np.array([self.peak_time(quantity, s) for s in (-1, 1)]))
        return float(low), float(high)

    @cached_property
    def _extrema(self) -> dict[str, tuple[float, float]]:
        return {name: self.extrema(name) for name in self.model.states}

    @property
    def minima(self) -> dict[str, float]:
        """Each state's minimum. A definition or an expression works as a key too."""
        return _Extremes(self, 0)

    @property
    def maxima(self) -> dict[str, float]:
        """Each state's maximum. A definition or an expression works as a key too."""
        return _Extremes(self, 1)

    def plot(self, *quantities: str, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the quantities over one period; by default, the voltage."""
        from dynalyze.plotting.trajectory import plot_orbit

        return plot_orbit(self, *quantities, ax=ax, **style)

    def save(self, path: PathLike, columns: Columns = ()) -> Path:
        """Write NetCDF (.nc), which `dz.open` restores, or a table of one period (.csv), with `columns`."""
        from dynalyze.formats.results import save_orbit

        return save_orbit(self, path, columns)

    def _repr_html_(self) -> str:
        ranges = {name: f"{low:.6g} to {high:.6g}" for name, (low, high) in list(self._extrema.items())[:12]}
        multipliers = ", ".join(f"{value:.4g}" for value in np.real_if_close(self.multipliers[:6]))
        return facts_html(repr(self)[1:-1], {"Floquet multipliers": multipliers, **ranges})

    def __repr__(self) -> str:
        stability = {True: "stable", False: "unstable", None: "stability unknown"}[self.stable]
        return f"<Orbit {self.parameter}={self.value:.8g}, period {self.period:.8g}, {stability}>"
