"""Formulas that also know a file's tables and network sums."""

import re
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import sympy as sp

from dynalyze.formats.ode.formulas import Formulas, Scope
from dynalyze.formats.ode.lines import folded
from dynalyze.formats.ode.statements import Declaration, Statements
from dynalyze.formats.ode.syntax import Node
from dynalyze.formats.ode.tables import MAX_INTERPOLATED, SUMS, Table, checked_extent, links, read_table
from dynalyze.symbolic import functions
from dynalyze.symbolic.expressions import TIME, names_in, substitute
from dynalyze.symbolic.limits import MAX_TERMS
from dynalyze.symbolic.model import Model


class Lookups(Formulas):
    """`made` gathers the definitions that stand for the entries of tables and the elements of sums."""

    def __init__(
        self, file: Statements, outputs: Mapping[str, Declaration], start_time: float, seed: int
    ) -> None:
        super().__init__(file, outputs, start_time)
        self.made: dict[str, sp.Expr] = {}
        self._seed, self._terms = seed, 0
        self._tables: dict[str, Table | None] = {}
        self._elements: dict[tuple[str, int], sp.Expr] = {}
        self._draws: list[str] | None = None  # while a table's formula is read

    def _named(self, entry: Declaration, index: int, value: sp.Expr) -> sp.Expr:
        if value.is_Atom:
            return value
        name = f"{entry.name}_{index}"
        while folded(name) in self.names or name in self.made:
            name += "_"
        self.made[name] = value
        self.names[folded(name)] = Declaration(name, "made", entry.line)
        return sp.Symbol(name)

    def _start_of(self, name: str) -> sp.Expr:
        return self.at_start(self.made[name]) if name in self.made else super()._start_of(name)

    def _build(self, node: Node, scope: Scope) -> sp.Expr:
        entry = self.names.get(node.text) if node.kind == "call" else None
        if entry is None or entry.role not in ("table", "special"):
            return super()._build(node, scope)
        if len(node.parts) != 1:
            raise ValueError(f"{entry.name} takes 1 argument, not {len(node.parts)}")
        if entry.role == "table":
            return self._table(entry.name)(self._build(node.parts[0], scope))
        key = entry.name, self._whole_number(node.parts[0], scope, f"an index of {entry.name}")
        if key not in self._elements:
            with self._located(entry):
                self._elements[key] = self._named(entry, key[1], self._element(entry, key[1]))
        return self._elements[key]

    def _call(self, name: str, values: list[sp.Expr]) -> sp.Expr:
        if self._draws is None or name not in ("ran", "normal", "poisson"):
            return super()._call(name, values)
        if name == "poisson":
            raise ValueError("poisson in a table is not supported")
        self._draws.append(name)
        draw = sp.Symbol(f"draw_{len(self._draws)}_of_a_table")
        return values[0] * draw if name == "ran" else values[0] + values[1] * draw

    def _table(self, name: str) -> Table:
        entry = self.names.get(folded(name))
        if entry is None or entry.role != "table":
            raise ValueError(f"{name[:40]!r} is not a table")
        if entry.name not in self._tables:
            self._tables[entry.name] = None
            with self._located(entry):
                is_formula, folder = entry.formula.startswith("%"), Path(entry.line.source).parent
                self._tables[entry.name] = (
                    self._computed(entry) if is_formula else read_table(entry.formula, folder)
                )
        if (table := self._tables[entry.name]) is None:
            raise ValueError(f"the table {entry.name} is made from itself")
        return table

    def _computed(self, entry: Declaration) -> Table:
        """A short table follows its parameters, as in XPPAUT. A long or a random one is worked out now."""
        *extent, text = [*entry.formula[1:].split(maxsplit=3), "", "", ""][:4]
        size, low, high = checked_extent(*extent)
        outer, self._draws = self._draws, []
        value = self._build(self._tree(text, entry.line), {"t": TIME})
        draws, self._draws, places = self._draws, outer, np.linspace(low, high, size)
        used = sorted(name for name in names_in(value) if folded(name) in self.names)
        if moving := [name for name in used if self.names[folded(name)].role in ("state", "fixed", "aux")]:
            raise ValueError(f"a table that depends on {moving[0]} is not supported: it must be constant")
        if used and not draws and size <= MAX_INTERPOLATED:
            known: dict[int, sp.Expr] = {}

            def at(row: int) -> sp.Expr:
                if row not in known:
                    known[row] = self._named(
                        entry, row, substitute(value, {"t": functions.exact(float(places[row]))})
                    )
                return known[row]

            return Table(low, high, size, at)
        if used:
            entry.line.warn(f"the table is fixed now, and will not follow later changes of {', '.join(used)}")
        if draws:
            entry.line.warn(
                f"the random table is drawn from seed={self._seed}, and differs from XPPAUT's draw"
            )
        random = np.random.default_rng([self._seed, zlib.crc32(folded(entry.name).encode())])
        columns = [random.random(size) if kind == "ran" else random.standard_normal(size) for kind in draws]
        names = [f"draw_{number}_of_a_table" for number in range(len(draws) + 1)]
        value = substitute(value, {name: self._start_of(name) for name in used})
        with np.errstate(all="ignore"):
            values = Model(dict.fromkeys(names, 0)).evaluate(
                value, np.column_stack([places, *columns]), places
            )
        if not np.isfinite(values).all():
            raise ValueError(f"the table is not finite at t = {places[~np.isfinite(values)][0]:g}")
        return Table.of(low, high, values.tolist())

    def _element(self, entry: Declaration, target: int) -> sp.Expr:
        found = re.fullmatch(r"(\w+)\(([^()]*)\)", folded(entry.formula.replace(" ", "")))
        kind, words = (found[1], found[2].split(",")) if found else ("", [])
        if kind not in SUMS or len(words) != len(SUMS[kind].split()):
            raise ValueError(
                "a network sum is one of " + ", ".join(f"{k}({v.replace(' ', ',')})" for k, v in SUMS.items())
            )
        given = dict(zip(SUMS[kind].split(), words, strict=True))
        edge = given.get("edge", "0")[:1].replace("z", "0")
        if not (given["n"].isdecimal() and given["m"].isdecimal() and edge in ("e", "p", "0")):
            raise ValueError(
                "a network sum needs whole numbers as sizes, and even, periodic or 0 as its edge"
            )
        n, m, weights = int(given["n"]), int(given["m"]), self._table(given["w"])
        indices = self._table(given["c"]) if "c" in given else None
        needed = 2 * m + 1 if "edge" in given else n * m
        if min(weights.size, indices.size if indices else needed) < needed:
            raise ValueError(f"the sum {entry.name} needs a table of {needed} entries")
        if not 0 <= target < n:
            raise ValueError(f"{entry.name}({target}) is outside the sum's {n} elements")
        terms = []
        for row, source in links(kind, edge, n, m, target, indices):
            self._terms += 1
            if self._terms > MAX_TERMS:
                raise ValueError(f"the network sums pass the limit of {MAX_TERMS} terms")
            if (weight := weights.entry(row)) != 0:
                term = self._shifted(given["u"], source)
                if "f" in given:
                    pair = Node("name", "@pre"), Node("name", "@post")
                    scope = {"@pre": term, "@post": self._shifted(given["v"], target)}
                    term = self._build(Node("call", given["f"], pair), scope)
                terms.append(weight * term)
        return sp.Add(*terms)
