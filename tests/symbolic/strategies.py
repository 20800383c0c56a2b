"""Random expressions and models that are finite everywhere."""

from hypothesis import strategies as st

import dynalyze as dz

# Defined at x = 0.3, y = -0.7.
SMOOTH_FUNCTIONS = [
    *(
        f"{name}(x*y)"
        for name in [
            "exp",
            "sin",
            "cos",
            "tan",
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "asinh",
            "atanh",
            "erf",
            "erfc",
        ]
    ),
    *("log(x - y)", "sqrt(x - y)", "acosh(1 - x*y)", "atan2(x, y)", "x**y", "(x - y)**(-3/2)", "2**(x*y)"),
    *("exprel(x*y)", "1/exprel(9*y)", "3/(2 + 5*exp(x - y))**2", "log10(x)*log2(1 - y)", "sech(x)*coth(y)"),
]
ALL_FUNCTIONS = [
    *SMOOTH_FUNCTIONS,
    *("abs(y)", "sign(y)", "floor(9*y)", "ceil(9*y)", "mod(y, x)", "max(x, y, 0.1)", "min(x, y)", "int(9*y)"),
    *("x > y", "x <= y", "x == 0.3", "x != y", "x > 0 and y > 0", "x > 0 or y > 0", "not x > 0"),
    *(
        "heaviside(x - 0.3)",
        "heaviside(x - 0.3, 0.5)",
        "where(y, x, 2)",
        "clip(y, -0.5, x)",
        "-x**2",
        "y**-2",
    ),
]
_SMOOTH = ["({} + {})", "({} - {})", "{}*{}", "{}/(2 + sin({}))", "-{}", "({})**2", "tanh({})", "cos({})"]
_SMOOTH += ["exp(-({})**2)", "log(1 + ({})**2)", "(1 + ({})**2)**-1.5", "(2 + cos({}))**sin({})"]
_SWITCHED = ["max({}, {})", "min({}, {})", "abs({})", "({} > {} + 0.0137)", "where({} < 0.0137, {}, {})"]


def expressions(names, smooth=False):
    """Text in the given names."""
    leaves = st.sampled_from([*names, *names, "2", "0.3", "1e-3", "(-1.5)", "(1/3)"])
    forms = st.sampled_from(_SMOOTH if smooth else _SMOOTH + _SWITCHED)

    def extend(parts):
        return forms.flatmap(
            lambda form: st.tuples(*[parts] * form.count("{}")).map(lambda p: form.format(*p))
        )

    return st.recursive(leaves, extend, max_leaves=8)


numbers = st.integers(-150, 150).map(lambda n: n / 101)
points = st.tuples(numbers, numbers)


@st.composite
def models(draw, smooth=False):
    """Two states, x and y, two parameters and a definition."""
    names = ["x", "y", "a", "b", "t"]
    equations = {name: f"x*q + {draw(expressions([*names, 'q'], smooth))}" for name in "xy"}
    parameters = {"a": draw(numbers), "b": draw(numbers)}
    return dz.Model(equations, parameters, {"q": f"y*a + {draw(expressions(names, smooth))}"})
