"""Equilibria of a cable with up to 2,000 states. AUTO's linear algebra is dense, and ours sparse."""

import statistics
import tempfile
import time
from functools import partial
from pathlib import Path

import dynalyze as dz
from benchmarks.continuation import Case, beside_auto
from benchmarks.measure import Row, alternate, timed

SPAN = (0.0, 2000.0)  # holds both Hopf points


def cable(compartments: int) -> dz.Model:
    """Morris-Lecar membrane, two space constants long, with current injected into its first half."""
    cell, last = dz.cells.morris_lecar(), compartments - 1
    equations, initial = {}, {}
    for k in range(compartments):
        names = {name: f"{name}_{k}" for name in cell.states}
        axial = f"g_axial*(V_{max(k - 1, 0)} - 2*V_{k} + V_{min(k + 1, last)})"
        opening = f"(1 + tanh((V_{k} - V1)/V2))/2"
        currents = f"g_L*(V_{k} - V_L) + g_K*w_{k}*(V_{k} - V_K) + g_Ca*{opening}*(V_{k} - V_Ca)"
        equations[f"V_{k}"] = f"({'I + ' * (2 * k < compartments)}{axial} - ({currents}))/C_m"
        equations[f"w_{k}"] = f"phi*((1 + tanh((V_{k} - V3)/V4))/2 - w_{k})*cosh((V_{k} - V3)/(2*V4))"
        initial |= {names[name]: value for name, value in cell.initial.items()}
    parameters = {**cell.parameters, "g_axial": cell.parameters["g_L"] * (compartments / 2) ** 2}
    return dz.Model(equations, parameters, initial=initial, name=f"cable-{2 * compartments}")


def rows() -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        small = Case(cable(100), "I", SPAN, Path(scratch))
        found = [beside_auto("Equilibria, 200 states", "5 times", small.equilibria, small.steady, 3)]
    for size in (500, 2000):
        began = time.perf_counter()
        large = Case(cable(size // 2), "I", SPAN, Path())
        large.equilibria()
        start = time.perf_counter() - began
        few, many = alternate(*(partial(timed, case.equilibria) for case in (small, large)), repeats=3)
        # The compartments converge on one cable, so its points must stay where they were.
        is_alike = [kind for kind, _ in large.points] == [kind for kind, _ in small.points]
        gap = max(abs(a[1] / b[1] - 1) for a, b in zip(large.points, small.points, strict=False))
        check = f"{'' if is_alike and gap < 1e-2 else 'FAILED: '}points within {gap:.0e} of 200 states'; "
        check += f"{statistics.median(many):.2g} s a branch, {start:.2g} s with building and compiling"
        each = [[1e3 * seconds / states for seconds in times] for times, states in ((many, size), (few, 200))]
        found.append(
            Row(f"Equilibria, {size:,} states, per state", "near 1", *each, "200 states", "ms", check)
        )
    return found
