"""Expressions evaluated over arrays, outside the compiled step loop."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError
from dynalyze.symbolic.expressions import dependencies, substitute
from dynalyze.symbolic.model import Model
from network.simulator.values import Array

_CHUNK = 2**14


def number_of(expression: sp.Expr, parameters: Mapping[str, float]) -> float:
    """The value of an expression in the network's parameters."""
    value = expression.subs({sp.Symbol(name): value for name, value in parameters.items()})
    if not value.is_real:
        raise DynalyzeError(f"The value of {expression} is not a finite number.")
    return float(value)


class Formulas:
    """Expressions, compiled as the right-hand side of a model whose states are their `names`."""

    def __init__(self, expressions: Iterable[sp.Expr], definitions: Mapping[str, sp.Expr] | None = None):
        outputs, definitions = [sp.S(expression) for expression in expressions], definitions or {}
        used = dependencies(definitions, outputs)
        self.names, self._count = sorted(used - definitions.keys()), len(outputs)
        new = {name: sp.Symbol(f"x{index}") for index, name in enumerate(self.names)}
        new |= {name: sp.Symbol(f"y{index}") for index, name in enumerate(definitions)}
        outputs += [sp.S.Zero] * (len(self.names) - len(outputs))
        self._model = Model(
            {f"x{index}": substitute(output, new) for index, output in enumerate(outputs)},
            definitions={new[name]: substitute(v, new) for name, v in definitions.items() if name in used},
        )

    def __call__(self, values: Mapping[str, Any], size: int) -> Sequence[Array]:
        """Each expression, for values that are numbers or arrays of that size."""
        results = np.empty((self._count, size))
        for first in range(0, size, _CHUNK):
            part = slice(first, first + _CHUNK)
            states = np.zeros((min(_CHUNK, size - first), len(self._model.states)))
            for index, name in enumerate(self.names):
                states[:, index] = values[name][part] if np.size(values[name]) > 1 else values[name]
            results[:, part] = self._model.rhs(states).T[: self._count]
        return list(results)
