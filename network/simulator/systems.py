"""Each population as one system of equations: its cell, its synapses, and the inputs that join them.

Both back ends and the synchronous reduction are generated from these. A linear event-driven synapse's states
live in the postsynaptic cell, and any other's in the presynaptic cell. A name that starts with "@" is the
network's, and so cannot be a user's.

After each step come, in this order: the kicks, the increments and the rules. The last two read arrivals,
which are named numbers that each cell gets once a step: noise, and counts of spikes.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy as sp
import xarray as xr

from dynalyze.symbolic.events import Event
from dynalyze.symbolic.expressions import Expression, as_expression, substitute
from dynalyze.symbolic.triggers import Trigger
from network.simulator.plasticity import Learning
from network.simulator.populations import Population
from network.simulator.sources import Spikes
from network.simulator.values import Array
from network.simulator.wiring import DELAY, WEIGHT, Wiring

DRIVE = "@drive"
SPIKES = "@own spikes"  # the arrival that counts a cell's own spikes
STEP_LENGTH = "@step length"
QUANTITIES = ("v", "epsc", "ipsc", "i_assemble", "i_drive", "g_exc", "g_inh")
GAP = "i_gap"  # a further quantity, of cells with gap junctions


@dataclass(frozen=True)
class Coupling:
    """The input `name`: a gate of another system, `delay` steps ago, summed over the wiring or over all.

    In a synchronous reduction the delay is `lag` instead: in ms, and in the source's names.
    """

    name: str
    source: int
    gate: int
    delay: int
    wiring: Wiring | None = None
    lag: sp.Expr = sp.S.Zero


@dataclass(frozen=True)
class Kick:
    """Each spike of the source adds `scale` times a connection's weight to `state`, after its delay.

    Attributes:
        state: A state, or an arrival. None where the connections only learn.
        values: The weight, the delay in steps, and what `learning` reads. Each is one number, or an array
            over the connections. Those that `learning` changes belong to this run.
        wiring: None if every cell reaches every cell, or with `skips_self` every other one.
        strength: `scale` in the system's names, where each value is its mean.
        lag: As for a `Coupling`.
    """

    source: int
    state: str | None
    values: dict[str, Any]
    wiring: Wiring | None
    scale: float = 1.0
    skips_self: bool = False
    learning: Learning | None = None
    strength: sp.Expr = sp.S.One
    lag: sp.Expr = sp.S.Zero

    @property
    def weight(self) -> Any:
        return self.values[WEIGHT]

    @property
    def delay(self) -> Any:
        return self.values[DELAY]

    @property
    def is_sent_ahead(self) -> bool:
        """Whether a spike is best spread at once over the steps to come. Otherwise it waits out its delay."""
        return self.learning is None and not isinstance(self.delay, int)

    @cached_property
    def longest(self) -> int:
        """The longest delay."""
        return self.delay if isinstance(self.delay, int) else int(self.delay.max(initial=0))


@dataclass
class System:
    """One population, ready to run. A parameter is one number or an array over the cells.

    Attributes:
        sampled: Inputs that are interpolated from samples.
        noise: Arrivals that are Wiener increments, each with a factor.
        draws: Arrivals that are Poisson counts, each with its rate in Hz.
        increments: Each adds an expression to a state. All are computed before any is added.
        rules: Assignments that run in order, once for each spike that an arrival counts.
        tallies: Parameters that each step sets to an expression in its arrivals, for the next to record.
        aliased: The values of the definitions that stand for a named parameter.
        local: Definitions that a back end must hold over a step if it holds the couplings.
    """

    population: Population
    equations: dict[str, sp.Expr] = field(default_factory=dict)
    definitions: dict[str, sp.Expr] = field(default_factory=dict)  # in order of use
    parameters: dict[str, float | Array] = field(default_factory=dict)
    initial: dict[str, float | Array] = field(default_factory=dict)
    sampled: dict[str, xr.DataArray] = field(default_factory=dict)
    gates: list[sp.Expr] = field(default_factory=list)
    couplings: list[Coupling] = field(default_factory=list)
    local: set[str] = field(default_factory=set)
    kicks: list[Kick] = field(default_factory=list)
    noise: dict[str, float | Array] = field(default_factory=dict)
    draws: dict[str, sp.Expr] = field(default_factory=dict)
    increments: list[tuple[str, sp.Expr]] = field(default_factory=list)
    rules: list[tuple[str, dict[str, sp.Expr]]] = field(default_factory=list)
    tallies: dict[str, sp.Expr] = field(default_factory=dict)
    aliased: dict[str, float | Array] = field(default_factory=dict)
    quantities: dict[str, sp.Expr] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return self.population.size

    @property
    def kicked(self) -> list[str]:
        return list(dict.fromkeys(kick.state for kick in self.kicks if kick.state))

    @property
    def collected(self) -> list[str]:
        """The arrivals that kicks add to."""
        return [name for name in self.kicked if name not in self.equations]

    @property
    def fed(self) -> list[str]:
        """The arrivals that are worked out ahead of the steps."""
        return [*self.noise, *[SPIKES] * isinstance(self.population.source, Spikes)]

    @property
    def events(self) -> list[Event]:
        """The first is the spike. It has no reset if the cell's own dynamics end the spike."""
        spike = [] if self.population.spike is None else [self.population.spike]
        return [*spike, *self.population.model.events]

    @cached_property
    def triggers(self) -> list[Trigger]:
        return [Trigger(event, self.definitions, self.equations) for event in self.events]

    def holders(self, state: str) -> list[int]:
        """The events that hold a state still during their refractory time."""
        return [
            n for n, event in enumerate(self.events) if event.refractory != 0 and state in (event.held or ())
        ]

    def expression(self, variable: Expression) -> sp.Expr:
        """A variable to record. The model's own names come before those of `QUANTITIES`."""
        own = {"t", *self.equations, *self.definitions, *self.parameters}
        free = {name: value for name, value in {GAP: sp.S.Zero, **self.quantities}.items() if name not in own}
        known = [*free, *sorted(name for name in own if not name.startswith("@"))]
        return substitute(as_expression(variable, known, f"a variable of {self.population.name}"), free)
