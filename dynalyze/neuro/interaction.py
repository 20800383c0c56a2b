"""Two like oscillators with a weak coupling, as two phases (Ermentrout and Terman 2010, chapter 8)."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.errors import DynalyzeError, ModelError, suggestion
from dynalyze.linalg.basics import Array
from dynalyze.neuro.phase_response import adjoint
from dynalyze.symbolic.expressions import Expression, as_expression
from dynalyze.symbolic.model import Model

_OTHER = "_other"
_PHASES = 200
_NUDGE = 1e-4  # of the period, for the slope at a locked phase
_FLAT = 1e-5  # of H's size: an odd part that is no larger locks no phase


class Lock(NamedTuple):
    """A lead that two cells keep, as a fraction of the period. A small offset from it grows at `rate`."""

    phase: float
    rate: float

    @property
    def stable(self) -> bool:
        return self.rate < 0


@dataclass(frozen=True, eq=False, repr=False)
class Interaction:
    """Each cell's phase, in units of time, moves at 1 + H(the other's lead).

    Attributes:
        orbit: That of one cell alone.
        phase: The other cell's lead, as a fraction of the period, from 0 to 1.
        H: The interaction function at `phase`.
        locks: The zeros of H(-phase) - H(phase), from 0 up to 1.
    """

    orbit: Orbit
    phase: Array
    H: Array
    locks: list[Lock]

    def __repr__(self) -> str:
        stable = ", ".join(f"{lock.phase:.4g}" for lock in self.locks if lock.stable) or "no phase"
        return f"<Interaction on {self.orbit!r}, stable at {stable}>"


def _averaged(orbit: Orbit, coupling: Mapping[str, Expression]) -> Callable[[float], float]:
    """H, as the mean over one period of the response times the coupling."""
    (mesh, response), model = adjoint(orbit), orbit.model
    if not (isinstance(coupling, Mapping) and coupling):
        raise DynalyzeError(
            'Give the coupling as what it adds to each equation: {"V": "0.01*(V_other - V)"}.'
        )
    for name in coupling.keys() - model.states:
        raise ModelError(
            f"A coupling adds to states, and {name!r} is not one.{suggestion(name, model.states)}"
        )
    own = {*model.states, *model.parameters, *model.definitions}
    terms = {
        name: as_expression(term, own | {n + _OTHER for n in own}, "the coupling")
        for name, term in coupling.items()
    }
    used = sorted(
        {symbol.name for term in terms.values() for symbol in term.free_symbols} | {model.states[0]}
    )
    pair = Model(dict.fromkeys(used, 0))

    def at(phase: float) -> float:
        # Both cells' fast parts are resolved, wherever they fall.
        edges = np.union1d(mesh, (mesh - phase) % 1)
        t, weights = (
            meshes.times(edges, meshes.GAUSS).ravel(),
            meshes.quadrature(meshes.widths(edges)).ravel(),
        )
        z, here, there = response(t), orbit.sample(t * orbit.period), orbit.sample((t + phase) * orbit.period)
        x = np.column_stack(
            [
                np.broadcast_to(
                    model.evaluate(name, here)
                    if name in own
                    else model.evaluate(name.removesuffix(_OTHER), there),
                    t.shape,
                )
                for name in used
            ]
        )
        return float(
            sum(
                weights @ (z[:, model.states.index(name)] * pair.evaluate(term, x))
                for name, term in terms.items()
            )
        )

    return at


def interaction(orbit: Orbit, coupling: Mapping[str, Expression]) -> Interaction:
    """The interaction function of two copies of an oscillator, and the phases at which they lock.

    `coupling` is what each cell adds to the other's equations, such as {"V": "0.01*(V_other - V)"}. A name
    that ends in _other is the other cell's. The result holds to first order in the coupling.
    """
    from scipy.optimize import brentq

    H = _averaged(orbit, coupling)

    def drift(phase: float) -> float:
        return H(-phase) - H(phase)

    phases = np.linspace(0, 1, _PHASES + 1)
    values = np.array([H(phase) for phase in phases])
    odd, zeros = values[::-1] - values, []
    if np.abs(odd).max() > _FLAT * np.abs(values).max():
        # By symmetry 0 and a half are locked, and the others come in pairs.
        inner = [
            (_NUDGE, drift(_NUDGE)),
            *zip(phases[1 : _PHASES // 2], odd[1:], strict=False),
            (0.5 - _NUDGE, drift(0.5 - _NUDGE)),
        ]
        zeros = [
            brentq(drift, a, b, xtol=1e-9)
            for (a, left), (b, right) in itertools.pairwise(inner)
            if left * right < 0
        ]
        zeros = [0.0, *zeros, 0.5, *(1 - zero for zero in zeros[::-1])]
    rates = [(drift(zero + _NUDGE) - drift(zero - _NUDGE)) / (2 * _NUDGE * orbit.period) for zero in zeros]
    return Interaction(orbit, phases, values, list(map(Lock, zeros, rates)))
