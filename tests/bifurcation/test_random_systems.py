"""The regimes of random systems, against SciPy's integration and against changes that must not matter."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import regime_at
from scipy.integrate import odeint

import dynalyze as dz

SPAN = (-3.0, 3.0)
pytestmark = pytest.mark.filterwarnings("ignore:The branch is incomplete")


def family(n):
    """Rate neurons with any weights: one compiled model for each size. State i is in units of u_i."""
    equations = {
        f"x{i}": f"(-x{i} + u{i}*tanh(b{i} + {'p + ' * (i == 0)}"
        + " + ".join(f"w{i}{j}*x{j}/u{j}" for j in range(n))
        + f"))/(tau{i}*clock)"
        for i in range(n)
    }
    names = [f"{name}{i}" for name in ("u", "b", "tau") for i in range(n)]
    names += [f"w{i}{j}" for i, j in itertools.product(range(n), repeat=2)]
    return dz.Model(equations, dict.fromkeys([*names, "p", "clock"], 1.0))


FAMILIES = {n: family(n) for n in (2, 3)}


def drawn(seed):
    """A self-exciting cell with a slower partner, so that many of them oscillate or are bistable."""
    random = np.random.default_rng(seed)
    n = int(random.integers(2, 4))
    weights, biases, taus = random.normal(0, 1.2, (n, n)), random.normal(0, 0.5, n), random.uniform(1, 4, n)
    weights[:2, :2] += [[2.5, -2], [2, 0]]
    values = {f"w{i}{j}": weights[i, j] for i, j in itertools.product(range(n), repeat=2)}
    values |= {f"{name}{i}": array[i] for name, array in (("b", biases), ("tau", taus)) for i in range(n)}

    def field(x, t, p):
        return (np.tanh(weights @ x + biases + p * (np.arange(n) == 0)) - x) / taus

    return FAMILIES[n].with_parameters(**values, p=0), field, random


def clear_values(diagram, random, count):
    """Values away from the ends of regimes, where simulation is slow to settle."""
    ends = np.array([regime.high for regime in diagram.regimes[:-1]])
    return [v for v in random.uniform(*SPAN, 5 * count) if (np.abs(ends - v) > 0.05).all()][:count]


def assert_same_regimes(a, b, values, factor=1.0):
    for value in values:
        here, there = regime_at(a, value), regime_at(b, value)
        assert (here.kind, here.equilibria, here.orbits) == (there.kind, there.equilibria, there.orbits), (
            value
        )
        periods = [[each.period or 0 for each in diagram.attractors(value)] for diagram in (a, b)]
        assert np.multiply(periods[0], factor) == pytest.approx(periods[1], rel=1e-5)


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_simulation_ends_on_an_attractor_of_the_diagram(seed):
    model, field, random = drawn(seed)
    diagram = dz.diagram(model, "p", SPAN)
    assert "unknown" not in [regime.kind for regime in diagram.regimes if regime.high - regime.low > 0.05]
    for value in clear_values(diagram, random, 5):
        attractors = diagram.attractors(value)
        assert len(attractors) == regime_at(diagram, value).attractors
        for start in random.uniform(-1, 1, (3, len(model.states))):
            end = odeint(field, start, [0, 1500], (value,), rtol=1e-8, atol=1e-10, mxstep=10**6)[-1]
            paths = [
                a.orbit.sample(np.linspace(0, a.period, 4000)) if a.orbit else a.samples for a in attractors
            ]
            reaches = [0.3 if a.kind == "irregular" else 0.01 for a in attractors]
            assert any(
                np.abs(path - end).max(axis=1).min() < r for path, r in zip(paths, reaches, strict=True)
            )


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from(["guess", "units", "range"]))
def test_regimes_do_not_depend_on_guess_units_or_range(seed, change):
    model, _, random = drawn(seed)  # it starts at the origin
    diagram, span, clock = dz.diagram(model, "p", SPAN), SPAN, 1.0
    if change == "guess":
        model = model.with_initial(**{name: random.normal(0, 2) for name in model.states})
    elif change == "units":
        units, clock = {f"u{i}": 10.0 ** random.integers(-6, 7) for i in range(len(model.states))}, 1e-3
        model = model.with_parameters(**units, clock=clock)
    else:
        span = (-3e6, 3e6)
    assert_same_regimes(diagram, dz.diagram(model, "p", span), clear_values(diagram, random, 8), clock)
