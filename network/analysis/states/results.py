"""A network's states along a parameter, and the points at which they change."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dynalyze.bifurcation.equilibria.branch import crossings
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.points import Kind
from dynalyze.bifurcation.results import checked_value
from dynalyze.bifurcation.system import Span
from dynalyze.continuation.stops import Stop
from dynalyze.errors import DynalyzeError
from dynalyze.files import PathLike
from dynalyze.tables import Table, Tabulated
from network.simulator.values import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERDICTS = {True: "stable", False: "unstable", None: "unknown"}


def hertz(omega: float) -> float:
    """From rad/ms."""
    return 1e3 * omega / (2 * np.pi)


@dataclass(frozen=True, eq=False)
class State:
    """An asynchronous or a synchronous state. What its kind lacks is None or empty.

    Attributes:
        rates: Each population's mean rate, in Hz.
        stable: None where it cannot be told, as at a bifurcation.
        silent: Asynchronous: the fraction of each population that rests.
        period: Synchronous: in ms.
        transverse: Synchronous: the modulus of each population's leading transverse multiplier.
        orbit: Synchronous: the orbit of `reduced()`.
        outputs: Asynchronous: the self-consistent means of the gates and rates.
    """

    value: float
    rates: Mapping[str, float]
    stable: bool | None
    silent: Mapping[str, float] = field(default_factory=dict, repr=False)
    period: float | None = None
    transverse: Mapping[str, float] = field(default_factory=dict)
    orbit: Orbit | None = field(default=None, repr=False)
    outputs: Array | None = field(default=None, repr=False)

    def __repr__(self) -> str:
        words = [f"{name} {rate:.5g} Hz" for name, rate in self.rates.items()]
        words += [f"period {self.period:.6g} ms"] if self.period else []
        return f"<State at {self.value:.6g}: {', '.join(words)}, {VERDICTS[self.stable]}>"


@dataclass(frozen=True, eq=False)
class NetworkPoint:
    """A bifurcation of a network's state. `dz.curve` follows it in a second parameter.

    Attributes:
        parameters: The values of the parameters that were varied.
        omega: The angular frequency in rad/ms of the rhythm that a Hopf point starts, or of an orbit.
        population: At a transverse point, the one whose cells fall out of step.
    """

    kind: Kind
    parameter: str
    parameters: Mapping[str, float]
    rates: Mapping[str, float]
    omega: float | None = None
    population: str | None = None
    follower: Callable[..., Any] | None = None

    @property
    def value(self) -> float:
        return self.parameters[self.parameter]

    @property
    def frequency(self) -> float | None:
        """In Hz."""
        return self.omega and hertz(self.omega)

    @property
    def period(self) -> float | None:
        """In ms."""
        return self.omega and 2 * np.pi / self.omega

    @property
    def remarks(self) -> list[str]:
        words = [f"rhythm {self.frequency:.4g} Hz"] if self.omega else []
        words += [f"{self.population} leaves synchrony"] if self.population else []
        return words + [f"{name} fires at {rate:.4g} Hz" for name, rate in self.rates.items()]

    def follow(self, second: str | None, span: Sequence[float] | None, **options: Any) -> Any:
        """What `dz.curve` does."""
        if self.follower is None:
            raise DynalyzeError(
                "A file holds a network's states and not the network. Compute the point again to follow it."
            )
        if second is None or second == self.parameter or span is None:
            raise DynalyzeError(f"Name a second parameter, other than {self.parameter}, and give its range.")
        return self.follower(second, span, **options)

    def to_dict(self) -> dict[str, Any]:
        """The point as plain data, ready for JSON."""
        plain = {name: getattr(self, name) for name in ("parameter", "value", "omega", "population")}
        return {"kind": self.kind.value, **plain, "parameters": {**self.parameters}, "rates": {**self.rates}}

    def __repr__(self) -> str:
        places = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"<{self.kind.label} {places}, {', '.join(self.remarks)}>"


class NetworkResult(Tabulated):
    """A result about a whole network."""

    def plot(self) -> "Figure":
        """Draw it."""
        from network.analysis.states.figures import draw

        return draw(self)

    def save(self, path: PathLike) -> Path:
        """Write NetCDF, which `dz.open` restores."""
        from network.analysis.states.storage import save

        return save(self, path)


def stabilities(line: Sequence[State]) -> list[bool | None]:
    """That of each step along a line. A special point takes its neighbour's."""
    verdicts = [{a.stable, b.stable} - {None} for a, b in itertools.pairwise(line)]
    return [known.pop() if len(known) == 1 else None for known in verdicts]


def _between(a: State, b: State, value: float) -> State:
    share = (value - a.value) / (b.value - a.value)

    def mixed(name: str) -> dict[str, float]:
        return {key: old + share * (getattr(b, name)[key] - old) for key, old in getattr(a, name).items()}

    period = a.period and b.period and a.period + share * (b.period - a.period)
    (stable,) = stabilities([a, b])
    return State(value, mixed("rates"), stable, mixed("silent"), period, mixed("transverse"))


@dataclass(eq=False, repr=False)
class States(NetworkResult):
    """The states of one kind over a range.

    Attributes:
        kind: "asynchronous" or "synchronous".
        lines: The states in order along each branch. The special points are among them.
        stops: Why the branches end.
        notes: Where the theory simplifies the network, or is less sure.
        solve: Gives the states at any value. A result from a file has none, and interpolates.
    """

    kind: str
    parameter: str
    span: Span
    lines: list[list[State]]
    points: list[NetworkPoint]
    stops: list[Stop]
    notes: list[str]
    solve: Callable[[float], list[State]] | None = None

    def near(self, value: float) -> list[State]:
        """The states at a value, interpolated between those that were computed."""
        return [
            replace(line[row]) if is_exact else _between(line[row], line[row + 1], value)
            for line in self.lines
            for row, is_exact in crossings(np.array([state.value for state in line]), value)
        ]

    def at(self, value: float) -> list[State]:
        """Every state at exactly this value of the parameter, in order along the branches."""
        return (self.solve or self.near)(checked_value(value, self.parameter, self.span))

    def stable_ranges(self) -> list[Span]:
        """The intervals over which a branch is stable."""
        ranges = []
        for line in self.lines:
            marks = [stable is True for stable in stabilities(line)]
            for first, last in np.flatnonzero(np.diff([0, *marks, 0])).reshape(-1, 2):
                values = [state.value for state in line[first : last + 1]]
                ranges.append((min(values), max(values)))
        return sorted(ranges)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, ready for JSON."""
        points = [point.to_dict() for point in self.points]
        return dict(points=points, stable=self.stable_ranges(), notes=self.remarks)

    @property
    def remarks(self) -> list[str]:
        """The notes, and the ends at which a branch was cut short."""
        return list(dict.fromkeys([*self.notes, *(s.message for s in self.stops if s.is_premature)]))

    def tables(self) -> list[Table]:
        stable = ", and ".join(f"from {low:.6g} to {high:.6g}" for low, high in self.stable_ranges())
        verdict = f"stable {stable or 'nowhere'}" if self.lines else "none was found"
        title = (
            f"The {self.kind} state, {self.parameter} from {self.span[0]:g} to {self.span[1]:g}: {verdict}"
        )
        rows = [[p.kind.label, f"{p.value:.6g}", ", ".join(p.remarks)] for p in self.points]
        notes = [Table("\n".join(self.remarks), [], [])] if self.remarks else []
        return [Table(title, ["point", self.parameter, ""], rows), *notes]


@dataclass(eq=False, repr=False)
class NetworkCurve(NetworkResult):
    """A network's bifurcation in two parameters. `curve["g_I"]` gives a parameter along it.

    Attributes:
        rows: The points, in order.
        stops: Why it ends at its first row and at its last.
    """

    parameter: str
    second: str
    rows: list[NetworkPoint]
    stops: list[Stop]
    notes: list[str]

    @property
    def kind(self) -> Kind:
        return self.rows[0].kind

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Array:
        if name not in (self.parameter, self.second):
            raise DynalyzeError(f"The curve lies in {self.parameter} and {self.second}, not in {name!r}.")
        return np.array([row.parameters[name] for row in self.rows])

    @property
    def frequencies(self) -> Array:
        """Of the rhythm in Hz, or NaN."""
        return np.array([row.frequency or np.nan for row in self.rows])

    def tables(self) -> list[Table]:
        shown = [self.rows[row] for row in np.unique(np.linspace(0, len(self) - 1, 9).round().astype(int))]
        names = [self.parameter, self.second]
        rows = [[*(f"{p.parameters[name]:.6g}" for name in names), ", ".join(p.remarks)] for p in shown]
        ends = "\n".join(dict.fromkeys([*(stop.message for stop in self.stops), *self.notes]))
        return [Table(f"The network's {self.kind.label} curve", [*names, ""], rows), Table(ends, [], [])]
