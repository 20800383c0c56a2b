"""Special points, and the solutions that `at` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dynalyze.symbolic.model import Model
from dynalyze.tables import facts_html

if TYPE_CHECKING:
    from dynalyze.bifurcation.orbits.orbit import Orbit

_PER_SECOND = {"ms": 1e3, "s": 1.0}


class Kind(StrEnum):
    """What happens at a special point."""

    FOLD = "fold"
    HOPF = "hopf"
    BRANCH = "branch"
    CYCLE_FOLD = "cycle_fold"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"
    SNIC = "snic"
    HOMOCLINIC = "homoclinic"
    CUSP = "cusp"
    BOGDANOV_TAKENS = "bogdanov_takens"
    GENERALIZED_HOPF = "generalized_hopf"
    ZERO_HOPF = "zero_hopf"
    DOUBLE_HOPF = "double_hopf"
    CORNER = "corner"
    GRAZING = "grazing"
    SADDLE_NODE_LOOP = "saddle_node_loop"
    NEUTRAL_SADDLE = "neutral_saddle"
    CYCLE_CUSP = "cycle_cusp"
    RESONANCE = "resonance"
    TRANSVERSE = "transverse"

    @property
    def label(self) -> str:
        """The kind in words."""
        return _LABELS.get(self, self.value.replace("_", " "))


_LABELS = {
    Kind.HOPF: "Hopf",
    Kind.BRANCH: "branch point",
    Kind.CYCLE_FOLD: "fold of cycles",
    Kind.SNIC: "SNIC",
    Kind.SADDLE_NODE_LOOP: "saddle-node loop",
    Kind.CYCLE_CUSP: "cusp of cycles",
    Kind.BOGDANOV_TAKENS: "Bogdanov-Takens",
    Kind.GENERALIZED_HOPF: "generalised Hopf",
    Kind.ZERO_HOPF: "zero-Hopf",
    Kind.DOUBLE_HOPF: "double Hopf",
}


def rate_unit(model: Model) -> tuple[float, str]:
    """The factor from 1/period to a rate, and the rate's unit: Hz where the unit of time is known."""
    factor = _PER_SECOND.get(model.units.get("t", ""))
    return (factor, "Hz") if factor else (1.0, "per unit time")


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A bifurcation.

    Attributes:
        kind: What happens here.
        model: The model, with the parameter values of this point.
        parameter: The name of the continued parameter.
        state: The equilibrium, or a point of the orbit.
        error: An estimate of the absolute error of `value`.
        omega: The angular frequency at a Hopf point, in radians per unit of time.
        period: That of the orbit, or of the orbits born at a Hopf point.
        criticality: "supercritical", "subcritical" or "degenerate", at a Hopf point.
        orbit: The orbit, for a bifurcation of cycles.
        second: The other parameter, for a point on a two-parameter curve.
        ranges: The range of each parameter that was varied. Work that starts here keeps to them.
        is_confirmed: False for a bifurcation of cycles whose multipliers do not show its kind, as at a turn
            of a very unstable branch.
        lyapunov: The first Lyapunov coefficient at a Hopf point, for an eigenvector of length 1.
    """

    kind: Kind
    model: Model
    parameter: str
    state: Mapping[str, float]
    error: float
    omega: float | None = None
    period: float | None = None
    criticality: str | None = None
    orbit: "Orbit | None" = None
    second: str | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    is_confirmed: bool = True
    lyapunov: float | None = None

    @property
    def value(self) -> float:
        """The continued parameter's value."""
        return self.model.parameters[self.parameter]

    @property
    def parameters(self) -> Mapping[str, float]:
        """Every parameter's value."""
        return self.model.parameters

    @property
    def remarks(self) -> list[str]:
        """The frequency or period, and the criticality, in words."""
        factor, unit = rate_unit(self.model)
        words = []
        if self.period is not None and math.isfinite(self.period):
            in_time = f"ω={self.omega:.6g}" if self.omega else f"period {self.period:.6g}"
            words.append(f"{factor / self.period:.4g} Hz" if unit == "Hz" else in_time)
        words += [self.criticality] if self.criticality else []
        return words + ([] if self.is_confirmed else ["not confirmed by the multipliers"])

    def to_dict(self) -> dict[str, Any]:
        """The point as plain data, ready for JSON."""
        fields = (
            "parameter",
            "value",
            "error",
            "omega",
            "period",
            "criticality",
            "second",
            "is_confirmed",
            "lyapunov",
        )
        plain = {"kind": self.kind.value} | {name: getattr(self, name) for name in fields}
        return plain | {"state": dict(self.state), "parameters": dict(self.parameters)}

    def _repr_html_(self) -> str:
        return facts_html(repr(self)[1:-1], self.state)

    def __repr__(self) -> str:
        place = f"{self.kind.label} {self.parameter}={self.value:.10g} ±{self.error:.0e}"
        other = [f"{self.second}={self.parameters[self.second]:.10g}"] if self.second else []
        return f"<{', '.join([place, *other, *self.remarks])}>"


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """An equilibrium. `stable` is None where the eigenvalues do not decide, as at a bifurcation."""

    value: float
    state: Mapping[str, float]
    stable: bool | None
    eigenvalues: NDArray[np.complex128] = field(repr=False)
    model: Model = field(repr=False)

    def _repr_html_(self) -> str:
        stability = {True: "stable", False: "unstable", None: "stability unknown"}[self.stable]
        leading = ", ".join(f"{value:.4g}" for value in np.real_if_close(self.eigenvalues[:6]))
        facts = {**self.state, "leading eigenvalues": leading}
        return facts_html(f"Equilibrium at {self.value:.8g}, {stability}", facts)
