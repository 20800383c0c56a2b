"""Where a population's numbers lie in memory, and its equations as a graph over them.

Cells lie in blocks of `lanes`. A block holds one row of `lanes` numbers for each state, each parameter
that differs between cells and so on, so that a loop over blocks needs one pointer and reads it in order.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from dynalyze.compile import jit
from dynalyze.compile.economy import economised
from dynalyze.compile.graph import Node
from dynalyze.compile.routines import Value
from dynalyze.compile.uniform import CellGraph
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.sharing import SharingLowering
from dynalyze.symbolic.singularities import Regulariser
from network.simulator.native.schemes import FIRST_ORDER, LinearStep, reads
from network.simulator.systems import DRIVE, System

TILE = 256  # cells. Sums are taken tile by tile in one order, however the tiles are shared among threads.
PHASES = 3  # the start, middle and end of a step
_MOST_EXPONENTIALS, _MOST_STATES = 1, 12  # in a cell whose four stages are quicker in one loop than in four
NARROW = 8  # lanes: one register of AVX-512

# The signals of one phase: the time, the drive, the start of the step, and then each pooled input.
TIME, LEVEL, START, POOLED = range(4)


class Test(NamedTuple):
    """One event's nodes for one step of its trigger: whether it fires, and the memory's new values."""

    fires: Node
    memory: dict[int, Node]


class Layout:
    """The rows of one population's blocks, and the nodes of its expressions."""

    def __init__(self, system: System, recorded: Sequence[sp.Expr], lanes: int, method: str = "rk4") -> None:
        self.system, self.events = system, system.events
        self.states = list(system.equations)
        self.uniform = [name for name, value in system.parameters.items() if np.ndim(value) == 0]
        self.varying = [name for name in system.parameters if name not in self.uniform]
        self.pooled = [coupling for coupling in system.couplings if coupling.wiring is None]
        self.gathered = [coupling for coupling in system.couplings if coupling.wiring is not None]
        # Kicks that are due, and that nothing holds back or watches, go straight to their state.
        self.direct = [
            name
            for name in system.kicked
            if name in system.equations
            and not system.holders(name)
            and not any(
                k.learning or (k.state == name and (k.is_sent_ahead or not k.wiring)) for k in system.kicks
            )
        ]
        self.kicked = [name for name in system.kicked if name not in self.direct]
        self.arrivals = list(dict.fromkeys([*system.fed, *system.draws, *system.collected]))
        self.signals = POOLED + len(self.pooled)
        # A spike that changes nothing needs no second go at its step, unless jumps matter to it.
        self.has_resets = bool(system.population.model.events) or any(t.sees_passing for t in system.triggers)
        self.memory = sum(trigger.size for trigger in system.triggers)

        states, events = len(self.states), len(self.events)
        self._lower(recorded, method == "exponential_euler")
        self._choose_step(method)
        # Two registers hide each other's latency, but a linear step has none. Zen 4 takes a register in two
        # halves, which is enough unless one loop holds all four stages.
        has_halves = jit.host()[0] == "znver4" and (self.first_order or not self.is_whole)
        self.lanes = min(lanes, NARROW) if self.linear or has_halves else lanes
        # The cells in one call: more than a tile where no sum or array on the stack goes by tiles.
        self.span = TILE * (4 if self.is_whole and not (self.first_order or system.gates) else 1)
        # The rows that every step reads come first, and side by side.
        counts = dict(state=states) | (dict(until=events) if self.has_resets else dict(margin=events))
        counts |= dict(memory=self.memory, varying=len(self.varying))
        counts |= dict(gathered=PHASES * (len(self.gathered) + len(system.sampled)))
        counts |= dict(stage=states * (not self.is_whole or bool(self.first_order and self.has_resets)))
        counts |= dict(total=states * (not self.is_whole))
        self._first = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
        self.rows = sum(counts.values())

    def row(self, kind: str, index: int = 0) -> int:
        return self._first[kind] + index

    def at(self, kind: str, index: int = 0) -> int:
        """The offset of a row in its block."""
        return self.row(kind, index) * self.lanes

    def place(self, cell: Value) -> Value:
        """The offset of a cell's first number among the blocks."""
        return (cell & -self.lanes) * (self.rows - 1) + cell

    def split(self, node: Node) -> tuple[Node, Node]:
        """A factor that is the same for all cells and at all times, and the rest of a node."""
        factor, rest = self.graph.factors(node)
        return (factor, rest) if reads(self.graph, [factor]) <= {"parameter"} else (self.graph.one, node)

    def _lower(self, recorded: Sequence[sp.Expr], is_exponential: bool) -> None:
        self.graph = g = CellGraph()
        system = self.system
        inputs = {"t": g.input("signal", TIME), DRIVE: g.input("signal", LEVEL)}
        inputs |= {c.name: g.input("signal", POOLED + index) for index, c in enumerate(self.pooled)}
        gathered = [*(coupling.name for coupling in self.gathered), *system.sampled]
        arrays = dict(state=self.states, parameter=self.uniform, varying=self.varying, gathered=gathered)
        arrays |= dict(arrival=self.arrivals, memory=[f"@memory {k}" for k in range(self.memory)])
        for array, names in arrays.items():
            inputs |= {name: g.input(array, index) for index, name in enumerate(names)}
        free = [g.node("le", g.input("until", n), g.input("signal", START)) for n in range(len(self.events))]
        inputs |= {f"@free {n}": g.select(is_free, g.one, g.zero) for n, is_free in enumerate(free)}
        # What must stand still with the couplings reads a state under a name that is not differentiated.
        inputs |= {f"@still {name}": g.input("still", index) for index, name in enumerate(self.states)}
        still = {name: sp.Symbol(f"@still {name}") for name in self.states if is_exponential}
        regular = Regulariser(
            {k: substitute(v, still) if k in system.local else v for k, v in system.definitions.items()}
        )
        rates = [regular(rate) for rate in system.equations.values()]
        lowering = SharingLowering(g, inputs, [*regular.definitions.values(), *rates])
        lowering.define(regular.definitions)

        def lower(expression: sp.Expr) -> Node:
            return lowering(regular(sp.S(expression)))

        self.rates: list[Node] = list(map(lowering, rates))
        self._free = free
        self._unheld = list(self.rates)
        for index, state in enumerate(self.states):
            for event in system.holders(state):
                self.rates[index] = g.select(free[event], self.rates[index], g.zero)
        self.gates = list(map(lower, system.gates))
        self.recorded = economised(g, list(map(lower, recorded)))
        self.draws = {self.arrivals.index(name): lower(rate) for name, rate in system.draws.items()}
        self.increments = [(state, lower(change)) for state, change in system.increments]
        self.tallies = {self.varying.index(name): lower(value) for name, value in system.tallies.items()}
        self.rules = [
            (self.arrivals.index(name), {self.states.index(x): lower(value) for x, value in rule.items()})
            for name, rule in system.rules
        ]
        self._lower_events(lower, lowering)

    def _choose_step(self, method: str) -> None:
        """A step is whole, and stays in registers, if its stages need nothing from other cells and are cheap.

        It is `linear`, or `first_order`, or else by Runge-Kutta. The first two read further parameters: the
        entries of a matrix, and the step.
        """
        g, system, more = self.graph, self.system, len(self.uniform)
        exponentials = sum(g.nodes[n][0] == "exp" and not g.is_uniform[n] for n in g.needed(self.rates))
        self.is_cheap = is_cheap = exponentials <= _MOST_EXPONENTIALS and len(self.states) <= _MOST_STATES
        self.is_whole: bool = method in FIRST_ORDER or (is_cheap and not (system.gates or system.couplings))
        holders = {event for state in self.states for event in system.holders(state)}
        self.linear: LinearStep | None = None
        self.first_order: list[Node] | None = None
        if self.is_whole and is_cheap and len(holders) <= 1 and LinearStep.fits(g, self._unheld):
            held = [index for index, state in enumerate(self.states) if system.holders(state)]
            self.linear = LinearStep(g, self._unheld, held, self._free[min(holders)] if held else g.one, more)
        elif method in FIRST_ORDER:
            self.first_order = economised(g, FIRST_ORDER[method](g, self.rates, g.input("parameter", more)))
        self.rates = economised(g, self.rates)

    def _lower_events(self, lower: Callable[[sp.Expr], Node], lowering: SharingLowering) -> None:
        """`by_jump` and `by_flow` test each event after a jump of the states, and after integration."""
        self.by_jump, self.by_flow = list[Test](), list[Test]()
        self.at_start, self.after_reset = dict[int, Node](), list[dict[int, Node]]()
        self.margins = [lower(event.condition) for event in self.events]
        self.refractory = [lower(event.refractory) for event in self.events]
        self.resets = [
            [
                {self.states.index(x): lower(v) for x, v in stage.items()}
                for stage in event.stages(self.system.definitions)
            ]
            for event in self.events
        ]
        numbers, lowering.passes_nan = itertools.count(), False  # a state that is NaN is caught by itself
        for n, (event, trigger) in enumerate(zip(self.events, self.system.triggers, strict=True)):
            rows = list(itertools.islice(numbers, trigger.size))
            free = sp.Symbol(f"@free {n}") if event.refractory != 0 else 1
            for flow, tests in enumerate((self.by_jump, self.by_flow)):
                fires, memory = trigger.step([sp.Symbol(f"@memory {row}") for row in rows], free, flow)
                tests.append(
                    Test(self.graph.is_one(lower(fires)), dict(zip(rows, map(lower, memory), strict=True)))
                )
            self.at_start |= zip(rows, map(lower, trigger.start()), strict=True)
            self.after_reset.append(dict(zip(rows, map(lower, trigger.after_reset()), strict=True)))
