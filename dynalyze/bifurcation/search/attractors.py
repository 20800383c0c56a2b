"""What a diagram records of attractors, and of the simulations that looked for them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.continuation.problem import Array
from dynalyze.tables import facts_html


class Behaviour(StrEnum):
    """What a model does in the long run."""

    REST = "rest"
    PERIODIC = "periodic"
    IRREGULAR = "irregular"


@dataclass(frozen=True, eq=False)
class Attractor:
    """What some trajectories settle on, at one value of the parameter.

    Attributes:
        kind: "rest", "periodic" or "irregular".
        state: The equilibrium, or a state on the attractor.
        period: Of a periodic one. That of a burst is the whole burst's.
        exponent: The largest Lyapunov exponent of an irregular one, per unit of time: positive for chaos,
            and 0 where no growth could be measured, as on a torus.
        samples: States that cover it, its extremes among them. Shape (samples, states).
        is_continued: Whether it lies on one of the diagram's branches, or was only simulated.
        orbit: The exact orbit, where there is one.
    """

    kind: str
    value: float
    state: Mapping[str, float]
    period: float | None
    exponent: float | None
    samples: Array = field(repr=False)
    is_continued: bool = False
    orbit: Orbit | None = field(default=None, repr=False)

    def _repr_html_(self) -> str:
        title = (
            f"Attractor at {self.value:.8g}: {self.kind}, {'continued' if self.is_continued else 'simulated'}"
        )
        return facts_html(
            title, {"its period": self.period, "Lyapunov exponent": self.exponent, **self.state}
        )


@dataclass(frozen=True)
class Tally:
    """How the trajectories that were started at one value ended, where that was not on an attractor.

    Attributes:
        starts: How many there were in all.
        escaped: They grew without bound, or left the bounds.
        failed: They came to where the equations are not defined, or cannot be integrated.
        neutral: They lasted, on a motion that does not attract, as in a conservative model.
        unsettled: They were still oscillating when the work ran out, and heading for no known attractor.
        drifting: The same, but without oscillating.
    """

    value: float
    starts: int
    escaped: int = 0
    failed: int = 0
    neutral: int = 0
    unsettled: int = 0
    drifting: int = 0
