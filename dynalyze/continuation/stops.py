"""Why a curve ends."""

from dataclasses import dataclass
from enum import StrEnum

from dynalyze.linalg.basics import Rejected as Rejected


class Reason(StrEnum):
    """The ways in which a curve can end, from the ordinary to those that leave it incomplete."""

    START = "start"  # the point from which it was born
    RANGE = "range"
    CLOSED = "closed"
    BIFURCATION = "bifurcation"
    BOUND = "bound"
    THRESHOLD = "threshold"
    UNBOUNDED = "unbounded"
    DISCONTINUITY = "discontinuity"
    DOMAIN = "domain"
    UNRESOLVED = "unresolved"
    STEP_TOO_SMALL = "step_too_small"
    TOO_MANY_STEPS = "too_many_steps"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Stop:
    """One end of a curve."""

    reason: Reason
    message: str

    @property
    def gravity(self) -> int:
        """Larger for an end that a user has more need to hear of."""
        return list(Reason).index(self.reason)

    @property
    def is_premature(self) -> bool:
        """Whether the curve goes on, and we could not follow it."""
        return self.gravity >= list(Reason).index(Reason.UNRESOLVED)

    def __str__(self) -> str:
        return self.message

    def __repr__(self) -> str:
        return f"<Stop.{self.reason.name}: {self.message}>"
