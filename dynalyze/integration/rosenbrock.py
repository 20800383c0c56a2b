"""Machine code that steps many trajectories at once, each in its own lane and with its own step length.

The scheme is Rodas (Hairer and Wanner 1996, section IV.7): order 4, and L-stable, so that one scheme serves
stiff and other models alike. Its linear systems are solved without pivoting, which lanes could not do
together; a poor pivot only fails the error test, and a shorter step mends it.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dynalyze.compile.graph import Graph, Node
from dynalyze.compile.routines import INTEGER, POINTER, REAL, Routine, Value, module_text
from dynalyze.compile.vectors import VectorEmitter, vector_of

_GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895]
# The weights of the earlier stages in each stage's state. The last row gives the step's result.
_STATES = [
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1.0],
    [*_LAST, 1.0, 1.0],
]
# Their weights in each stage's right-hand side.
_CARRIED = [
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
]
_STAGES = len(_CARRIED)
_SMALLEST = 1e-6  # of a state's peak: below this, its error is no longer relative
_SHORTEST_STEP = 1e-200

Indices = NDArray[np.int64]


def _elimination(size: int, entries: Sequence[tuple[int, int]]) -> tuple[dict[tuple[int, int], int], Indices]:
    """A slot for each entry of the sparse factors, and the operations that factor and then solve.

    An operation (t, a, b) is slot[t] -= slot[a]·slot[b], or slot[t] /= slot[a] if b is -1. The right-hand
    side is in the first slots and the diagonal in the next. The first row holds where each list ends.
    """
    slots = {(i, i): size + i for i in range(size)}

    def slot(i: int, j: int) -> int:
        return slots.setdefault((i, j), size + len(slots))

    below: dict[int, set[int]] = {i: set() for i in range(size)}
    right: dict[int, set[int]] = {i: set() for i in range(size)}
    for i, j in entries:
        if slot(i, j) >= 2 * size:
            below[j].add(i)
            right[i].add(j)
    factor, forward, backward = [], [], []  # type: list, list, list
    while below:
        k = min(below, key=lambda k: len(below[k]) * len(right[k]))  # Markowitz's order keeps the fill small
        rows, columns = sorted(below.pop(k)), sorted(right.pop(k))
        for j in columns:
            below[j] = (below[j] | set(rows)) - {j, k}
        for i in rows:
            right[i] = (right[i] | set(columns)) - {i, k}
            factor += [(slot(i, k), slot(k, k), -1), *((slot(i, j), slot(i, k), slot(k, j)) for j in columns)]
            forward.append((i, slot(i, k), k))
        backward[:0] = [*((k, slot(k, j), j) for j in columns), (k, slot(k, k), -1)]
    operations = [*factor, *forward, *backward]
    return slots, np.array([(1 + len(factor), 1 + len(operations), 0), *operations], dtype=np.int64)


class Rodas:
    """The IR of `advance(block, p, operations, steps, is_paired, rtol, out)`, for one model.

    A block has `rows` rows of `lanes` numbers, and begins with the states, the absolute tolerances, the
    peaks of the states, the next and the longest step, and the free parameter. Each attempted step writes
    the time gained (0 if it was refused) and the states into `out`. If `is_paired`, lanes 2k and 2k + 1 take
    the same steps.

    Args:
        graph: Reads the arrays "x" and "p".
        field: The right-hand side.
        jacobian: (row, column, node) for each entry that is not always zero.
        free: The index in `p` of the parameter that differs between lanes.
    """

    def __init__(
        self,
        graph: Graph,
        field: Sequence[Node],
        jacobian: Sequence[tuple[int, int, Node]],
        free: int,
        lanes: int,
    ) -> None:
        self.size, self.lanes, self._type = len(field), lanes, vector_of(lanes)
        n, self._graph, self._free = self.size, graph, free
        slots, self.operations = _elimination(n, [(i, j) for i, j, _ in jacobian])
        self.x, self.atol, self.peak = 0, n, 2 * n
        self.step, self.longest, self.value, self._point = range(3 * n, 3 * n + 4)
        self._stages = self._point + n
        self._system = self._stages + _STAGES * n
        self.rows = self._system + n + len(slots)
        matrix = dict.fromkeys(slots.values(), graph.zero) | {
            slots[i, j]: graph.neg(e) for i, j, e in jacobian
        }
        self._module: list[Routine] = []
        self._field = self._kernel("field", self._point, dict(enumerate(field)))
        self._linearise = self._kernel("linearise", self.x, dict(enumerate(field)) | matrix)
        self._operate = self._interpreter()
        self._advance()
        self.source = module_text(self._module)

    def _load(self, block: Value, row: Value | int) -> Value:
        return block.load(row * self.lanes, self._type)

    def _store(self, block: Value, row: Value | int, value: Value) -> None:
        block.store(row * self.lanes, value)

    def _kernel(self, name: str, states: int, outputs: dict[int, Node]) -> Routine:
        """Evaluates nodes into slots of the linear system, at the states that start in a given row."""
        routine = Routine(self._module, name, [POINTER, POINTER])
        block, p = routine.arguments

        def read(array: str, index: int) -> Value:
            if array == "p" and index != self._free:
                return p.load(index).splat(self.lanes)
            return self._load(block, self.value if array == "p" else states + index)

        values = VectorEmitter(self._graph, routine, self.lanes, read).evaluate(list(outputs.values()))
        for slot, value in zip(outputs, values, strict=True):
            self._store(block, self._system + slot, value)
        return routine

    def _interpreter(self) -> Routine:
        routine = Routine(self._module, "operate", [POINTER, POINTER, INTEGER, INTEGER])
        slots, operations, start, stop = routine.arguments
        with routine.loop(start, stop) as index:
            t, a, b = (operations.load(index * 3 + k, INTEGER) for k in range(3))
            target, other = self._load(slots, t), self._load(slots, a)
            with routine.when(b < 0):
                self._store(slots, t, target / other)
            with routine.when(b >= 0):
                self._store(slots, t, target - other * self._load(slots, b))
        return routine

    def _combination(self, block: Value, state: Value, weights: Sequence[float]) -> Value:
        terms = (self._load(block, state + (self._stages + k * self.size)) * w for k, w in enumerate(weights))
        return functools.reduce(operator.add, terms)

    def _attempt(self, routine: Routine, block: Value, p: Value, operations: Value, h: Value) -> Value:
        """Leave the step's result in the point's rows. Returns the sign of the matrix's determinant."""
        n, system, rate = self.size, block + self._system * self.lanes, h.like(1.0) / h
        factored, solved = operations.load(0, INTEGER), operations.load(1, INTEGER)
        routine.call(self._linearise, block, p)
        with routine.loop(n, 2 * n) as slot:
            self._store(system, slot, self._load(system, slot) + rate * (1 / _GAMMA))
        routine.call(self._operate, system, operations, routine.constant(1), factored)
        for stage, carried in enumerate(_CARRIED):
            if carried:
                routine.call(self._field, block, p)
                with routine.loop(0, n) as i:
                    self._store(
                        system, i, self._load(system, i) + rate * self._combination(block, i, carried)
                    )
            routine.call(self._operate, system, operations, factored, solved)
            with routine.loop(0, n) as i:
                self._store(block, i + (self._stages + stage * n), self._load(system, i))
                moved = self._load(block, i) + self._combination(block, i, _STATES[stage + 1])
                self._store(block, i + self._point, moved)
        sign = routine.variable(h.like(1.0))
        with routine.loop(n, 2 * n) as slot:
            sign.set((self._load(system, slot) < 0.0).select(sign.get() * -1.0, sign.get()))
        return sign.get()

    def _advance(self) -> None:
        routine = Routine(self._module, "advance", [*[POINTER] * 3, INTEGER, INTEGER, REAL, POINTER])
        block, p, operations, steps, is_paired, tolerance, out = routine.arguments
        n, rtol = self.size, tolerance.splat(self.lanes)

        def size(x: Value) -> Value:
            return routine.intrinsic("fabs", self._type, x)

        def larger(a: Value, b: Value | float) -> Value:
            return (a > b).select(a, b)

        with routine.loop(0, steps) as step:
            h = self._load(block, self.step)
            # An implicit step much longer than a saddle's time would hold a trajectory on it.
            error = routine.variable(
                (self._attempt(routine, block, p, operations, h) < 0.0).select(h.like(16), 0)
            )
            with routine.loop(0, n) as i:
                new = size(self._load(block, i + self._point))
                known = larger(size(self._load(block, i)), new) + self._load(block, i + self.peak) * _SMALLEST
                estimate = self._load(block, i + (self._stages + (_STAGES - 1) * n))
                ratio = size(estimate) / (self._load(block, i + self.atol) + rtol * known)
                error.set(larger(error.get(), ((ratio < 1e4) & (new < 1e300)).select(ratio, 1e4)))
            with routine.when(is_paired > 0):
                own, partners = error.get(), ", ".join(f"i32 {lane ^ 1}" for lane in range(self.lanes))
                swapped = routine.value(
                    own.type, f"shufflevector {own}, {own}, <{self.lanes} x i32> <{partners}>"
                )
                error.set(larger(own, swapped))
            is_taken, row = error.get() <= 1.0, out + step * ((n + 1) * self.lanes)
            self._store(row, 0, is_taken.select(h, 0.0))
            with routine.loop(0, n) as i:
                x = is_taken.select(self._load(block, i + self._point), self._load(block, i))
                self._store(block, i, x)
                self._store(row, i + 1, x)
                self._store(block, i + self.peak, larger(size(x), self._load(block, i + self.peak)))
            root = larger(error.get(), 1e-3)
            for _ in range(2):
                root = routine.intrinsic("sqrt", self._type, root)
            self._store(
                block,
                self.step,
                larger(h * 0.85 / root, _SHORTEST_STEP).minimum(self._load(block, self.longest)),
            )
