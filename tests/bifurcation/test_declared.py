"""Equations that a curve declares, and the derivatives that the graph gives them."""

import numpy as np
import pytest
import sympy as sp

import dynalyze as dz
from dynalyze.bifurcation.system import System
from dynalyze.compile.terms import derivative
from dynalyze.continuation.corrector import Rule, newton
from dynalyze.continuation.equations import Unknowns
from dynalyze.continuation.stops import Rejected


def test_unknowns_are_found_by_name_whatever_the_first_length():
    at = Unknowns(pieces=..., log_period=None, values=2)
    u = at.join(values=[8, 9], pieces=np.ones((2, 3)), log_period=7)
    assert (u[at.pieces].tolist(), u[at.log_period], u[at.values].tolist()) == ([1] * 6, 7, [8, 9])


def test_declared_equations_and_their_derivatives():
    def residual(flow, x, v, log_period, values, weights):
        f = np.exp(log_period) * flow(x, values)
        twice = flow(flow(x, values), values)
        return [
            f,
            derivative(f, x, v),
            1 - weights @ twice / 2,
            flow(v, values, 3, [sp.Symbol("t") * sp.Symbol("w")]),
        ]

    def plainly(u):
        model, (x, v) = cell.with_parameters(I=u[5], b=u[6]), u[:4].reshape(2, 2)
        f, change = np.exp(u[4]) * model.rhs(x), np.exp(u[4]) * model.jacobian(x) @ v
        return np.array([*f, *change, 1 - model.rhs(model.rhs(x)) @ [2, -3] / 2, 3 * v[1]])

    cell, at = dz.cells.fitzhugh_nagumo(), Unknowns(x=2, v=2, log_period=None, values=2)
    equations = System(cell, {"I": (0, 1), "b": (0, 1)}).declare(residual, at, weights=[2, -3])
    points = np.random.default_rng(0).normal(size=(3, 7))
    field = equations.along(points[None], np.empty(0))
    for u, found, matrix in zip(points, field.f[0], field.matrix[0], strict=True):
        assert found == pytest.approx(plainly(u), rel=1e-12)
        slopes = [(plainly(u + h) - plainly(u - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
        assert matrix == pytest.approx(np.transpose(slopes), rel=1e-6, abs=1e-7)


def test_the_corrector_wants_updates_that_shrink():
    def run(sizes, **rule):
        return newton(iter(sizes).__next__, Rule(**rule))

    assert run([1, 1e-3, 1e-11]) == 3 and run([1e-8, 1e-8]) == 2 and run([0.1, 0.2, 1e-11], grace=2) == 3
    for sizes in ([0.1, 0.2], [float("nan")], 0.9 ** np.arange(9)):
        with pytest.raises(Rejected):
            run(sizes)
