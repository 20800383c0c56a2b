"""Whole pictures in two parameters. Each must hold the curves that the model is known to have."""

import dynalyze as dz
from benchmarks.measure import Row, alternate, timed

KINDS = {"fold", "hopf", "cycle_fold", "homoclinic", "snic"}


def jansen_rit() -> dz.Model:
    equations = {"y0": "y3", "y1": "y4", "y2": "y5"}
    equations["y3"] = "A*a*pyramidal - 2*a*y3 - a**2*y0"
    equations["y4"] = "A*a*(p + 0.8*C*excitatory) - 2*a*y4 - a**2*y1"
    equations["y5"] = "B*b*0.25*C*inhibitory - 2*b*y5 - b**2*y2"
    inputs = {"pyramidal": "y1 - y2", "excitatory": "C*y0", "inhibitory": "0.25*C*y0"}
    rates = {name: f"5/(1 + exp(0.56*(6 - ({voltage}))))" for name, voltage in inputs.items()}
    return dz.Model(equations, dict(A=3.25, B=22, a=100, b=50, C=135, p=120), rates, name="jansen-rit")


def _row(model: dz.Model, ranges: dict[str, tuple[float, float]]) -> Row:
    found = dz.regime_map(model, ranges)
    missing = KINDS - {curve.kind for curve in found.curves}
    check = f"FAILED: no {', '.join(missing)}" if missing else f"{len(found.curves)} curves"
    times = alternate(lambda: timed(lambda: dz.regime_map(model, ranges)), repeats=1)
    return Row(f"Regime map, {model.name}", "under 20 s", *times, check=check)


def rows() -> list[Row]:
    cell = dz.cells.morris_lecar().with_parameters(g_Ca=4, V3=12, V4=17.4)
    return [
        _row(cell, {"I": (-30, 120), "phi": (0.01, 0.6)}),
        _row(dz.cells.interneuron(), {"I_assemble": (-10, 40), "g_L": (0.05, 2)}),
        _row(jansen_rit(), {"p": (-100, 400), "C": (60, 200)}),
    ]
