"""Physical dimensions: checking them in an expression, and choosing consistent units for them."""

import math
from collections.abc import Callable, Iterable, Mapping

import sympy as sp

from dynalyze.symbolic.expressions import to_text
from dynalyze.symbolic.functions import exact, where

# A dimension is a product of powers of these symbols.
METRE, KILOGRAM, SECOND, AMPERE, KELVIN, MOLE, CANDELA = BASE = sp.symbols("m kg s A K mol cd", positive=True)
VOLT = KILOGRAM * METRE**2 / (SECOND**3 * AMPERE)
_ELECTRIC = {AMPERE: "A", AMPERE / VOLT: "S", AMPERE * SECOND / VOLT: "F"}
Value = Callable[[sp.Expr], sp.Expr]


def describe(dimension: sp.Expr) -> str:
    """The dimension in SI units, with volts in place of kilograms."""
    return str(dimension.subs(KILOGRAM, sp.Symbol("V", positive=True) * KILOGRAM / VOLT))


def _common(terms: Iterable[sp.Expr], known: Mapping[str, sp.Expr], value: Value) -> sp.Expr | None:
    found = {d: term for term in terms if (d := dimension_of(term, known, value)) is not None}
    if len(found) > 1:
        first, second = (
            f"{to_text(term)[:60]} has the unit {describe(d)}" for d, term in list(found.items())[:2]
        )
        raise ValueError(f"the units do not agree: {first}, but {second}")
    return next(iter(found), None)


def dimension_of(
    node: sp.Expr, known: Mapping[str, sp.Expr], value: Value = lambda same: same
) -> sp.Expr | None:
    """The dimension, or None for zero, which has any. Raises `ValueError` where the units disagree.

    `value` gives an exponent as a number, if it is constant.
    """
    if node.is_Atom:
        return known[node.name] if node.is_Symbol else None if node.is_zero else sp.S.One
    if node.is_Add or isinstance(node, sp.Max | sp.Min | sp.Abs):
        return _common(node.args, known, value)
    if node.is_Mul:
        factors = [dimension_of(factor, known, value) for factor in node.args]
        return None if None in factors else sp.Mul(*factors)
    if node.is_Pow:
        _common([sp.S.One, node.exp], known, value)
        base = dimension_of(node.base, known, value) or sp.S.One
        if base == 1:
            return base
        if not (exponent := value(node.exp)).is_number:
            raise ValueError(f"{to_text(node.base)[:60]} has a unit, so its exponent must be constant")
        return base ** (exponent if exponent.is_Rational else exact(float(exponent)))
    if isinstance(node, where):
        dimension_of(node.args[0], known, value)
        return _common(node.args[1:], known, value)
    if isinstance(node, sp.Heaviside | sp.sign):
        dimension_of(node.args[0], known, value)
        return sp.S.One
    return _common([sp.S.One, *node.args], known, value)


class UnitSystem:
    """One unit for each dimension, such that no equation needs a conversion factor.

    For cells these are ms, mV and mM, with µA, mS and µF per cm² if any of `dimensions` is a density of
    that kind, and otherwise pA, nS, pF and µm.
    """

    def __init__(self, is_si: bool, dimensions: Iterable[sp.Expr]) -> None:
        self.powers: dict[sp.Expr, int] = {}  # of ten
        per_area = any(dimension * METRE**2 in _ELECTRIC for dimension in dimensions)
        length, current, prefixes = (-2, -6, "µmµ") if per_area else (-6, -12, "pnp")
        if not is_si:
            mass = -3 - 2 * length + 3 * -3 + current  # makes the unit of voltage 1e-3 V
            self.powers = {METRE: length, KILOGRAM: mass, SECOND: -3, AMPERE: current, MOLE: 3 * length}
        milli, metre = ("", "m") if is_si else ("m", "cm" if per_area else "µm")
        self.labels = {SECOND: f"{milli}s", VOLT: f"{milli}V", 1 / SECOND: f"1/{milli}s", METRE: metre}
        self.labels |= {MOLE / METRE**3: "mM", METRE**2: f"{metre}²", KELVIN: "K"}
        self.labels[VOLT / AMPERE] = "Ω" if is_si else "kΩ" if per_area else "GΩ"
        for (dimension, symbol), prefix in zip(_ELECTRIC.items(), prefixes, strict=True):
            self.labels[dimension] = symbol if is_si else prefix + symbol
            self.labels[dimension / METRE**2] = f"{self.labels[dimension]}/{metre}²"

    def convert(self, value: float, dimension: sp.Expr) -> float:
        """A value in SI units, in this system."""
        exponents = dimension.as_powers_dict()
        shift = float(sum(power * exponents.get(base, 0) for base, power in self.powers.items()))
        # Rounding removes the noise of the user's own multiplication, as in 0.1*msiemens/cm**2.
        return value if dimension == 1 else float(f"{value * math.pow(10, -shift):.15g}")
