"""Steps in closed form, as nodes of a population's graph: exact ones, and those of first order."""

from collections.abc import Collection, Sequence

import numpy as np

from dynalyze.compile.derivatives import gradients
from dynalyze.compile.graph import Graph, Node
from network.simulator.values import Array

_LINEAR = ("constant", "input", "add", "sub", "neg", "mul", "div")


def _states(g: Graph, count: int) -> list[Node]:
    return [g.input("state", index) for index in range(count)]


def _jacobian(g: Graph, rates: Sequence[Node]) -> list[dict[int, Node]]:
    return gradients(g, rates, {state: {k: g.one} for k, state in enumerate(_states(g, len(rates)))})


def reads(g: Graph, nodes: Sequence[Node]) -> set[str]:
    return {g.nodes[node][1] for node in g.needed(nodes) if g.nodes[node][0] == "input"}


def euler(g: Graph, rates: Sequence[Node], dt: Node) -> list[Node]:
    return [g.add(state, g.mul(rate, dt)) for state, rate in zip(_states(g, len(rates)), rates, strict=True)]


def exponential_euler(g: Graph, rates: Sequence[Node], dt: Node) -> list[Node]:
    """Each state's exact step if the others stood still and its equation were linear in it."""
    new = []
    for k, (state, rate, row) in enumerate(
        zip(_states(g, len(rates)), rates, _jacobian(g, rates), strict=True)
    ):
        z, series = g.mul(row.get(k, g.zero), dt), g.constant(1 / 120)
        for coefficient in (1 / 24, 1 / 6, 1 / 2, 1):
            series = g.add(g.mul(series, z), g.constant(coefficient))
        if z != g.zero:  # (exp(z) - 1)/z, by its series where that would cancel
            is_small = g.node("lt", g.node("mul", z, z), g.constant(1e-4))
            series = g.select(is_small, series, g.node("div", g.sub(g.node("exp", z), g.one), z))
        new.append(g.add(state, g.mul(g.mul(rate, dt), series)))
    return new


FIRST_ORDER = {"euler": euler, "exponential_euler": exponential_euler}


class LinearStep:
    """The exact step x + F·f(x) of dx/dt = f(x) = A·x + b, where F is the integral of exp(A·s) over the step.

    The entries of F are further parameters, from the index `first` on. While `is_free` is false, the states
    in `held` stand still, and there is a second F.
    """

    def __init__(self, g: Graph, rates: Sequence[Node], held: Collection[int], is_free: Node, first: int):
        rows, self._held, self._size = _jacobian(g, rates), list(held), len(rates)
        self._places = [(i, j) for i, row in enumerate(rows) for j in row]
        self.slopes = [rows[i][j] for i, j in self._places]
        self._entries: list[tuple[bool, int, int]] = []

        def stepped(is_held: bool, i: int) -> Node:
            reached, terms = {i}, list[Node]()
            for _ in rows:
                reached |= {j for k in reached for j in rows[k] if not (is_held and j in held)}
            for j in sorted(reached):
                terms.append(g.mul(g.input("parameter", first + len(self._entries)), rates[j]))
                self._entries.append((is_held, i, j))
            return g.total([g.input("state", i), *terms])

        self.nodes = []
        for i in range(len(rates)):
            self.nodes.append(stepped(False, i))
            if i in held:
                self.nodes[i] = g.select(is_free, self.nodes[i], g.input("state", i))
            elif any(j in held for is_held, row, j in self._entries if row == i):
                self.nodes[i] = g.select(is_free, self.nodes[i], stepped(True, i))

    @staticmethod
    def fits(g: Graph, rates: Sequence[Node]) -> bool:
        """Whether A is the same for all cells, and neither it nor b changes in time."""
        if not reads(g, rates) <= {"state", "parameter", "varying"}:
            return False
        if any(g.nodes[node][0] not in _LINEAR and "state" in reads(g, [node]) for node in g.needed(rates)):
            return False
        return reads(g, [slope for row in _jacobian(g, rates) for slope in row.values()]) <= {"parameter"}

    def parameters(self, slopes: Array, dt: float) -> list[float]:
        """The entries of F, given the values of `slopes`."""
        from scipy.linalg import expm

        size, integrals = self._size, []
        matrix = np.eye(2 * size, k=size)
        for place, slope in zip(self._places, slopes, strict=True):
            matrix[place] = slope
        for still in ([], self._held):
            matrix[still, :size] = 0
            with np.errstate(all="ignore"):  # what is not finite shows as a divergence
                integrals.append(
                    expm(matrix * dt)[:size, size:] if np.isfinite(matrix).all() else matrix * np.nan
                )
        return [integrals[is_held][i, j] for is_held, i, j in self._entries]
