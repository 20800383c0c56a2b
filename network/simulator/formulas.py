"""Expressions evaluated over arrays, outside the compiled step loop."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from dynalyze.symbolic.expressions import dependencies, substitute
from dynalyze.symbolic.model import Model
from network.simulator.values import Array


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

    def __call__(self, values: Mapping[str, ArrayLike], size: int) -> Sequence[Array]:
        """Each expression, for values that are numbers or arrays of that size."""
        states = np.zeros((size, len(self._model.states)))
        for index, name in enumerate(self.names):
            states[:, index] = values[name]
        return list(self._model.rhs(states).T[: self._count])
