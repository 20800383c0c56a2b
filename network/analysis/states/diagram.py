"""`diagram`: both states of a network, with simulations of the real one on top."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynalyze.bifurcation.system import Span, checked_span
from dynalyze.errors import DynalyzeError, DynalyzeWarning
from dynalyze.files import PathLike
from dynalyze.tables import Table
from network.analysis.states.asynchronous import asynchronous
from network.analysis.states.checking import Simulation, disagreement, simulated
from network.analysis.states.results import NetworkPoint, NetworkResult, State, States
from network.analysis.states.settings import Driven
from network.analysis.states.synchronous import synchronous
from network.simulator.circuits import Network
from network.simulator.schedule import DivergenceError
from network.simulator.values import count, number

_MOST_SIMULATIONS, _SHORTEST = 1000, 100.0


@dataclass(eq=False, repr=False)
class NetworkDiagram(NetworkResult):
    """A network's bifurcation diagram. A state beyond its theory's reach is None, and `notes` says why."""

    parameter: str
    span: Span
    asynchronous: States | None
    synchronous: States | None
    simulations: list[Simulation]
    notes: list[str]

    @property
    def states(self) -> list[States]:
        return [found for found in (self.asynchronous, self.synchronous) if found is not None]

    @property
    def points(self) -> list[NetworkPoint]:
        """Those of both states."""
        return sorted((point for found in self.states for point in found.points), key=lambda p: p.value)

    @property
    def disagreements(self) -> list[str]:
        """Where the finite network contradicts the theory."""
        odd = [each for each in self.simulations if each.disagreement]
        return [f"At {self.parameter}={each.value:.4g} the simulation {each.disagreement}." for each in odd]

    def at(self, value: float) -> list[State]:
        """The asynchronous states at a value, and then the synchronous ones, which have a `period`."""
        return [state for found in self.states for state in found.at(value)]

    def to_html(self, path: PathLike | None = None) -> Any:
        """An interactive page that works offline, written to `path` if one is given."""
        from network.analysis.states.page import to_html

        return to_html(self, path)

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain data, ready for JSON."""
        runs = [{k: v for k, v in vars(each).items() if k != "spikes"} for each in self.simulations]
        found = {states.kind: states.to_dict() for states in self.states}
        return dict(parameter=self.parameter, span=self.span, **found, simulations=runs, notes=self.notes)

    def tables(self) -> list[Table]:
        tables = [table for found in self.states for table in found.tables()]
        if self.simulations:
            names = list(self.simulations[0].rates)
            headings = [self.parameter, *(f"{n} (Hz)" for n in names), *(f"synchrony of {n}" for n in names)]
            rows = [
                [
                    f"{each.value:.4g}",
                    *(f"{rate:.3g}" for rate in each.rates.values()),
                    *(f"{level:.2f}" for level in each.synchrony.values()),
                    f"{each.frequency:.3g} Hz" if each.frequency else "none",
                    "disagrees" if each.disagreement else "",
                ]
                for each in self.simulations
            ]
            tables.append(Table("Simulations of the real network", [*headings, "rhythm", ""], rows))
        remarks = [*self.disagreements, *self.notes]
        return tables + [Table("\n".join(remarks), [], [])] * bool(remarks)


def _values(found: Sequence[States], span: Span, number: int) -> list[float]:
    """Even steps over the range, and the middle of each interval between points that those would miss."""
    values = list(span[0] + (np.arange(number) + 0.5) / max(number, 1) * (span[1] - span[0]))
    for states in found if number else ():
        ends = np.unique([*span, *(end for stable in states.stable_ranges() for end in stable)])
        for low, high in itertools.pairwise(ends):
            if high - low > 5e-3 * np.ptp(span) and not any(low < value < high for value in values):
                values.append((low + high) / 2)
    return sorted(map(float, values))


def diagram(
    net: Network,
    parameter: str,
    span: Sequence[float],
    *,
    drive: float = 0.0,
    simulations: int = 8,
    duration: float = 1000.0,
    dt: float | None = None,
    seed: int = 0,
    progress: Callable[[float], object] | None = None,
) -> NetworkDiagram:
    """The asynchronous and the synchronous state, checked by simulations of the network as it is.

    Args:
        parameter, span, drive: As for `asynchronous`.
        simulations: How many to spread over the range. One is added in each regime that they miss.
        duration: Of each, in ms. Its second half is measured.
        dt, seed: As for `Network.run`.
        progress: Is called with the fraction done.
    """
    driven, span, report = Driven(net, drive), checked_span(parameter, span), progress or (lambda done: None)
    driven.value(parameter)
    count(seed, "The seed", 0)
    number(duration, "The duration", _SHORTEST)
    if count(simulations, "The number of simulations", 0) > _MOST_SIMULATIONS:
        raise DynalyzeError(f"{simulations} simulations are past the limit of {_MOST_SIMULATIONS}.")
    found, notes = list[States | None](), []
    for follow in (asynchronous, synchronous):
        try:
            found.append(follow(net, parameter, span, drive=drive))
        except DynalyzeError as error:
            found.append(None)
            notes.append(f"No {follow.__name__} state is drawn. {getattr(error, 'cause', error)}")
        report(0.1 * len(found))
    if not any(found):
        raise DynalyzeError(f"Neither theory reaches this network. {' '.join(notes)}")
    result = NetworkDiagram(parameter, span, found[0], found[1], [], notes)
    for done, value in enumerate(values := _values(result.states, span, int(simulations)), 1):
        try:
            run = simulated(driven.at({parameter: value}), value, float(duration), seed, dt)
        except DivergenceError as error:
            notes.append(f"At {parameter}={value:.4g} the simulation failed. {error}")
            warnings.warn(notes[-1], DynalyzeWarning, stacklevel=2)
            continue
        apart, together = (states.near(value) if states else [] for states in found)
        result.simulations.append(replace(run, disagreement=disagreement(run, apart, together)))
        report(0.2 + 0.8 * done / len(values))
    return result
