"""The compiled derivatives against mpmath's, taken numerically at high precision."""

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings

import dynalyze as dz
from tests.symbolic.strategies import SMOOTH_FUNCTIONS, models, points

U, Q, R = np.array([0.6, -0.35]), np.array([0.8, 0.45]), np.array([-0.25, 0.7])


def check_kernels(model, point):
    """For a model in x, y, a and b."""
    definitions = {sp.Symbol(name): value for name, value in model.definitions.items()}
    rows = [row.xreplace(definitions) for row in model.equations.values()]
    f = sp.lambdify(sp.symbols("x y a b t"), rows, [{"exprel": lambda u: mp.expm1(u) / u}, "mpmath"])
    at = np.array([*point, *model.parameters.values()])

    def derivative(*directions):
        def moved(row, steps):
            shifts = [sum(s * d[k] for s, d in zip(steps, directions, strict=True)) for k in range(4)]
            return f(*(mp.mpf(value) + shift for value, shift in zip(at, shifts, strict=True)), mp.mpf(0.4))[
                row
            ]

        zeros, orders = [0] * len(directions), [1] * len(directions)
        with mp.workdps(30):
            return np.array([float(mp.diff(lambda *s, r=r: moved(r, s), zeros, orders)) for r in range(2)])

    kernels = model.structure.kernels
    x, p, axes = at[:2], kernels.vector(model.parameters, 0.4), np.eye(4).tolist()
    u, q, ur = [*U.tolist(), 0, 0], [0, 0, *Q.tolist()], [*U.tolist(), *R.tolist()]
    close = dict(rel=1e-9, abs=1e-11)
    assert model.jacobian(x, 0.4) == pytest.approx(
        np.column_stack([derivative(e) for e in axes[:2]]), **close
    )
    assert kernels.jacobian(x, p, Q)[-2:] == pytest.approx(derivative(q), **close)
    mixed = np.column_stack([derivative(e, ur) for e in axes[:2]])[kernels.pattern]
    expected = np.concatenate([derivative(ur), mixed, derivative(q, ur)])
    assert kernels.second(x, p, np.concatenate([Q, U, R])) == pytest.approx(expected, **close)
    assert kernels.third(x, p, U) == pytest.approx(derivative(u, u, u), **close)


@settings(max_examples=15)
@given(models(smooth=True), points)
def test_random_models(model, point):
    check_kernels(model, point)


@pytest.mark.parametrize("start", range(0, len(SMOOTH_FUNCTIONS), 2))
def test_every_smooth_function(start):
    first, second = SMOOTH_FUNCTIONS[start : start + 2]
    check_kernels(dz.Model({"x": f"a*{first}", "y": f"{second}*b**2"}, {"a": 1.3, "b": 0.9}), (0.3, -0.7))


def test_switches_take_the_slope_of_their_side():
    model = dz.Model(
        {"x": "max(x, 0)**2 + abs(y) + 3*(x > y)", "y": "where(x > 0, sqrt(x), 2*x) + min(x, y)"}
    )
    assert model.jacobian([4, -1]).tolist() == [[8, -1], [0.25, 1]]
    assert model.jacobian([-4, 1]).tolist() == [[0, 1], [3, 0]]


# Each is (V + 40)/(1 - exp(-(V + 40)/10)), with k = 10 and h = -40.
SPELLINGS = [
    "(V + 40)/(1 - exp(-(V + 40)/10))",
    "-(V + 40)/(exp(-0.1*V - 4) - 1)",
    "10*(0.1*V + 4)/(1 - exp(-0.1*(V + 40)))",
    "(V - h)/(1 - exp((h - V)/k))",
    "(k*V - k*h)/(k - k*exp(h/k - V/k))",
    "(V + 40)*exp((V + 40)/10)/(exp((V + 40)/10) - 1)",
    "-(V + 40)/expm1(-(V + 40)/10)",
    "(h - V)/expm1(-(V - h)/k)",
    "(V + 40)*exp((V + 40)/20)/(2*sinh((V + 40)/20))",
    "(V + 40)/2*(1 + 1/tanh((V + 40)/20))",
    "(V + 40)/2 + (V + 40)/(2*tanh((V + 40)/20))",
    "k*u/(1 - decay)",
    "top/bottom",
    (sp.Symbol("V") + 40.0) / (1 - sp.exp(-0.1 * (sp.Symbol("V") + 40.0))),
]


@pytest.mark.parametrize("spelling", SPELLINGS, ids=str)
def test_rate_function_at_and_near_zero_over_zero(spelling):
    definitions = {"u": "(V - h)/k", "decay": "exp(-u)", "top": "V + 40", "bottom": "1 - exp(-top/10)"}
    model = dz.Model({"V": spelling}, {"k": 10, "h": -40}, definitions)
    kernels, p = model.structure.kernels, model.structure.kernels.vector(model.parameters)
    for offset in [0, 1e-13, -1e-9, 1e-5, -0.01, 1, -9.999, 10.001, 60, -90]:
        x = np.array([-40.0 + offset])
        with mp.workdps(60):
            start = mp.mpf(x[0]) + 40 + mp.mpf(10) ** -40
            expected = [float(d) for d in mp.diffs(lambda s: -s / mp.expm1(-s / 10), start, 3)]
        second = kernels.second(x, p, np.array([0, 0, 1, 0, 0.0]))[1]
        found = [*kernels.jacobian(x, p)[:2], second, *kernels.third(x, p, np.ones(1))]
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_rates_and_slopes_stay_finite_far_from_rest():
    model = dz.Model({"V": "V/(1 - exp(-V)) + 1/(1 + exp(-V))"})
    assert model.rhs([[-1e4], [1e4]])[:, 0].tolist() == [0, 1e4 + 1]
    assert model.jacobian([[-1e4], [1e4]]).ravel().tolist() == [0, 1]


def test_goldman_hodgkin_katz_current_at_zero_volts():
    model = dz.Model({"V": "V*(c - 2*exp(-z*V/RT))/(1 - exp(-z*V/RT))"}, {"c": 0.1, "z": 2, "RT": 25})
    assert model.rhs([0]) == pytest.approx([-1.9 * 12.5])


def test_a_true_pole_is_kept():
    model = dz.Model({"V": "(V + 40.001)/(1 - exp(-(V + 40)/10))"})
    assert model.rhs([-40 + 1e-6]) == pytest.approx([10010], rel=1e-5)
