import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dynalyze as dz
from dynalyze.symbolic.expressions import as_expression, substitute, to_text
from dynalyze.symbolic.functions import exact
from tests.symbolic.strategies import ALL_FUNCTIONS, expressions, points

# The tests' own text is Python too, which gives an independent value.
PYTHON = vars(math) | dict(
    ceil=math.ceil, mod=lambda a, b: a % b, where=lambda c, a, b: a if c else b, pow=pow
)
PYTHON |= dict(
    exprel=lambda u: math.expm1(u) / u, sech=lambda u: 1 / math.cosh(u), coth=lambda u: 1 / math.tanh(u)
)
PYTHON |= dict(sign=np.sign, clip=np.clip, heaviside=lambda u, at_zero=1: np.heaviside(u, at_zero))


def read(text):
    return as_expression(text, ["x", "y"], "the test")


def value(expression, x, y):
    return float(substitute(expression, {"x": exact(x), "y": exact(y)}))


@given(expressions(["x", "y"]), points)
def test_text_means_what_it_means_in_python_and_survives_printing(text, point):
    expected = eval(text, PYTHON | dict(zip("xy", point, strict=True)))
    assert value(read(text), *point) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert value(read(to_text(read(text))), *point) == pytest.approx(expected, rel=1e-9, abs=1e-12)


def test_every_function_and_operator_compiles_to_its_value():
    texts = [
        *ALL_FUNCTIONS,
        "2**-x**2",
        "-x % y",
        "8*x // y*2",
        "1 - x - y",
        "1/x/y",
        "not x > 0 or y < 0",
        "2**3**x",
    ]
    model = dz.Model({"x": 0, "y": 0} | {f"f{n}": text for n, text in enumerate(texts)})
    expected = [float(eval(text, PYTHON | dict(x=0.3, y=-0.7))) for text in texts]
    assert model.rhs({"x": 0.3, "y": -0.7})[2:] == pytest.approx(expected, rel=1e-14)
    assert [value(read(to_text(read(text))), 0.3, -0.7) for text in texts] == pytest.approx(expected)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"xy012.e+-*/^%(),<= '_−²", "**", "exp(", "max(", " not ", " and ", "1e308"]),
        max_size=10,
    )
)
def test_any_text_is_read_or_refused_with_our_error(pieces):
    try:
        expression = read("".join(pieces))
    except dz.DynalyzeError as error:
        assert "the test" in str(error)
    else:
        assert not expression.has(sp.nan, sp.zoo, sp.oo, sp.I)


def test_pasted_signs():
    assert read("−2×x·y ≥ π") == read("-2*x*y >= pi")


def test_sympy_expressions_are_read_by_their_names():
    x, y = sp.symbols("x y", positive=True)
    expression = read(sp.Piecewise((0.1 * x, (x > 1) & (y < 2)), (sp.Max(x, y), True)))
    assert [value(expression, 3, 1), value(expression, 3, 4)] == [0.3, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gna*V", "Unknown name 'gna' in dV/dt. Did you mean 'gNa'"),
        ("epx(V)", "Unknown function 'epx' in dV/dt. Did you mean 'exp'"),
        ("gNa(V - 1)", "a product needs '\\*'"),
        ("2V", "unexpected 'V'"),
        ("(V", "not closed"),
        ("V +", "ends too early"),
        ("V²", "U\\+00B2 SUPERSCRIPT TWO"),
        ("gΝa", "GREEK CAPITAL LETTER NU"),
        ("exp(V, 2)", "takes 1 argument, not 2"),
        ("V/0", "division by zero"),
        ("V*log(-1)", "not a finite real"),
        ("1e308*10*V", "not a finite real"),
        ("V.real", "unexpected character '.'"),
        (sp.I * sp.Symbol("V"), "imaginary unit"),
        (None, "not NoneType"),
    ],
)
def test_error_messages(text, message):
    with pytest.raises(dz.DynalyzeError, match=message) as caught:
        dz.Model({"V": text}, {"gNa": 1})
    assert caught.value.entry == "V"


def nested(form, depth):
    text = "x"
    for _ in range(depth):
        text = form.replace("@", text)
    return text


# Unguarded, each of these would overflow the stack or compute for hours.
PAST_A_LIMIT = [
    nested("(@)", 5000),
    nested("-@", 5000),
    nested("@%2", 500),
    nested("mod(@, 3)", 50),
    "x+" * 99_999,
]
PAST_A_LIMIT += ["9**9**9", "x**1001", "(x**99)**99", "x**999*x**999", "(1e-300*x)**999", "exp(1e300*log(2))"]


@pytest.mark.parametrize("text", PAST_A_LIMIT, ids=range(len(PAST_A_LIMIT)))
def test_limits(text):
    with pytest.raises(dz.DynalyzeError, match="limit of"):
        read(text)


@pytest.mark.parametrize("form", ["tanh(@)", "1/(2 + cosh(@))", "exp(-tanh(x*@))"])
def test_deep_nesting_within_the_limit(form):
    text = nested(form, 18)
    assert dz.Model({"x": text}).rhs([0.3]) == pytest.approx([eval(text, PYTHON | dict(x=0.3))])
