"""What the driver needs to know of a curve G(u) = 0 with one more unknown than equations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from dynalyze.continuation.stops import Stop
from dynalyze.linalg.basics import Array as Array

if TYPE_CHECKING:
    from dynalyze.continuation.step import Step

Detail = TypeVar("Detail")

# A step goes this fraction of the way to a signal's predicted zero; or, from near enough, past it.
SHORT_OF_ZERO, _PAST_ZERO, _NEAR_ZERO = 0.9, 1.3, 0.1


@dataclass(slots=True)
class Node(Generic[Detail]):
    """A solution on the curve."""

    u: Array
    tangent: Array  # in the units of u, with length 1 in the problem's scaled norm
    signals: Sequence[float] = ()  # functions whose zeros are special points
    strain: float = 0.0  # of the step that led here: over 1 is too long
    distance: float = 0.0  # along the step that led here
    uncertainty: float = 0.0  # of that distance, for a located node
    detail: Detail = cast(Any, None)  # noqa: RUF009 - the problem's own, such as eigenvalues
    special: list[Any] = field(default_factory=list)  # the special points here


class Problem(ABC):
    """A curve. Lengths are in scaled variables, in which each unknown's size is 1."""

    first_step = 1e-3
    largest_step = 0.04
    fine_step = 1e-6  # below this, special points are not told apart by shortening the step
    smallest_step = 1e-10
    most_steps = 5000
    location_tolerance = 1e-14

    @abstractmethod
    def correct(self, origin: Node, guess: Array) -> Node:
        """The solution in the plane through `guess` normal to the origin's tangent. Raises `Rejected`."""

    @abstractmethod
    def describe(self, node: Node) -> str:
        """Where the node is, in the user's words: "I=0.16"."""

    def coast(self, a: Node, start: Node, length: float, slopes: Sequence[float], most: int) -> list[Node]:
        """The nodes of the next steps, while nothing happens in them, if there is a quick way to those."""
        return []

    def special_nodes(self, step: "Step") -> list[Node]:
        """The special points within a step. Raises `Rejected` if something in it is unexplained."""
        return []

    def next_length(self, step: "Step", slopes: Sequence[float], proposed: float) -> float:
        """Close in on the first zero that the signals are heading for, so that no pair of zeros is jumped."""
        nearest = math.inf
        for signal, slope in zip(step.b.signals, slopes, strict=False):
            if signal * slope < 0 and -signal / slope < nearest:
                nearest = -signal / slope
        is_close = nearest < _NEAR_ZERO * self.largest_step
        return min(proposed, max((_PAST_ZERO if is_close else SHORT_OF_ZERO) * nearest, self.fine_step))

    def may_hide_zeros(self, step: "Step") -> bool:
        """Whether a signal may have crossed zero and come back."""
        return bool(step.overdue())

    def walls(self, node: Node) -> Sequence[float]:
        """Functions that are not negative where the curve may go."""
        return ()

    def at_wall(self, wall: int, node: Node, step: "Step") -> tuple[Node, Node | Stop]:
        """The last node before a wall, and either the end or the node from which to go on."""
        raise NotImplementedError

    def image(self, start: Node, near: Node) -> Node:
        """The start, or the copy of it nearest a node where the unknowns hold angles."""
        return start

    def closure(self, step: "Step", start: Node) -> float | None:
        """The distance along the step at which the curve is back at its start, if it is."""
        return None

    def accept(self, node: Node) -> Node | Stop:
        """The origin of the next step, after adapting scales or meshes; or the end."""
        return node

    def reach(self, node: Node) -> float:
        """The longest step that may be taken from here."""
        return self.largest_step
