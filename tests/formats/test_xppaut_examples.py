"""Debian's example files, against XPPAUT itself."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import dynalyze as dz

FOLDER = Path("/usr/share/doc/xppaut")
FILES = sorted(FOLDER.glob("*/ode*/*.ode"))
STEPS = 400
LARGE = ("amari", "amari2", "amarig", "wcnet")
# The word that a refusal must hold, and what the file must then contain.
FEATURES = {
    "Volterra": r"^volt|int[\[{]",
    "algebraic": r"^0 *=|^solv",
    "random map": r"ran\(",
    "markov": r"^markov",
    "special": r"^special",
    "export": r"^export",
    "pHtools": r"^mksol",
    r"unexpected character '\['": r"(\[j|\\)$",
}

pytestmark = pytest.mark.skipif(not FILES, reason="XPPAUT's example files are not installed")


def with_fixed_steps(data, dt):
    """The same equations, with RK4 in place of the file's method, and every column written."""
    text = re.split(rb"(?im)^ *d(one)?\s*$", data)[0]
    text = re.sub(rb"(?im)^(set (.*\\\n)*|only ).*$", b"", text)
    options = (
        f"@ meth=rungekutta,dt={dt},total={dt * STEPS},nout=1,njmp=1,transient=0,bound=1e30,maxstor=9999"
    )
    return text + f"\n{options}\ndone\n".encode()


def runge_kutta(model, dt, steps):
    rows = [np.array(list(model.initial.values()))]
    for step in range(steps):
        x, t = rows[-1], step * dt
        a = model.rhs(x, t)
        b = model.rhs(x + dt / 2 * a, t + dt / 2)
        c = model.rhs(x + dt / 2 * b, t + dt / 2)
        rows.append(x + dt / 6 * (a + 2 * b + 2 * c + model.rhs(x + dt * c, t + dt)))
    return np.array(rows)


def difference(model, data, xppaut):
    """The largest difference in any state or `aux` column, relative to that column's size."""
    for dt in (2**-6, 2**-10, 2**-14):  # a stiff model needs the shorter steps
        table = xppaut(with_fixed_steps(data, dt))
        if len(table) > STEPS and np.isfinite(table).all() and np.abs(table).max() < 1e9:
            break
    ours = runge_kutta(model, dt, STEPS)
    outputs = table.shape[1] - 1 - len(model.states)
    names = list(model.definitions)[len(model.definitions) - outputs :]
    ours = np.column_stack([ours, *(model.evaluate(name, ours, dt * np.arange(STEPS + 1)) for name in names)])
    theirs = table[:, 1:]
    return np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs).max(axis=0), 1e-6))


def difference_of_map(model, data, xppaut):
    """Over few steps, since chaos doubles the rounding at each."""
    theirs = xppaut(with_fixed_steps(data, 1).replace(b"rungekutta", b"discrete"))[
        :20, 1 : len(model.states) + 1
    ]
    ours = [np.array(list(model.initial.values()))]
    for t in range(19):
        ours.append(model.rhs(ours[-1], t))
    return np.max(np.abs(ours - theirs) / np.abs(theirs).max(axis=0))


def difference_with_delays(model, data, xppaut):
    """XPPAUT's delayed values are off by a part of its step, so its error is of first order."""
    text = with_fixed_steps(data, 2**-12).removesuffix(b"done\n") + b"@ total=12,nout=1024\ndone\n"
    theirs = xppaut(text)[:, 1 : len(model.states) + 1]
    return np.max(np.abs(dz.simulate(model, 12, dt=0.25, rtol=1e-8).x - theirs) / np.abs(theirs).max(axis=0))


def difference_with_resets(model, data, xppaut, duration):
    """As a median over time, since a sample can fall on either side of a jump."""
    dt = duration / 2**16
    text = with_fixed_steps(data, dt).replace(b"done\n", f"@ total={duration},nout=64\ndone\n".encode())
    theirs = xppaut(text)[:, 1 : len(model.states) + 1]
    run = dz.simulate(model, duration, dt=64 * dt)
    assert sum(map(len, run.event_times)) > 0
    return np.quantile(np.abs(run.x - theirs) / np.abs(theirs).max(axis=0), 0.98, axis=0).max()


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in LARGE)) for path in FILES],
    ids=lambda path: f"{path.parts[-3]}/{path.stem}",
)
def test_example_matches_or_is_refused_by_name(path, xppaut):
    # XPPAUT 6.11 crashes on the fconv of amari2, so it runs the same equations written with conv.
    data = path.with_stem("amari" if path.stem == "amari2" else path.stem).read_bytes()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dz.DynalyzeWarning)
            model = dz.load(path)
    except dz.DynalyzeError as error:
        number, cause = re.search(r"line (\d+): (.*)", str(error)).groups()
        line = data.decode("latin-1").split("\n")[int(number) - 1].strip()
        pattern = next(pattern for word, pattern in FEATURES.items() if re.search(word, cause))
        assert re.search(pattern, line, re.IGNORECASE)
        return
    data = re.sub(rb"(?im)^wiener", b"par", data)  # a parameter without a value is 0
    if re.search(rb"(?im)^tab.*ran\(", data):  # the two programs draw other numbers
        assert np.isfinite(dz.simulate(model, 1, rtol=1e-6).x).all()
    elif model.discrete:
        assert difference_of_map(model, data, xppaut) < 1e-6
    elif model.structure.delays:
        assert difference_with_delays(model, data, xppaut) < 2e-3
    elif model.events:
        assert (
            difference_with_resets(
                model, data, xppaut, 256 if path.stem.startswith(("tyson", "duck")) else 32
            )
            < 1e-4
        )
    else:
        assert difference(model, data, xppaut) < 1e-6


@pytest.mark.parametrize(("name", "chosen"), [("coaster2D", "Moon"), ("lecar", "vvst")])
def test_named_set_matches(name, chosen, xppaut):
    path = FOLDER / f"examples/ode/{name}.ode"
    table = xppaut(path.read_bytes(), f"{chosen}.dat")[:20]
    run = dz.simulate(dz.load(path, set=chosen.upper()), table[-1, 0], dt=table[-1, 0] / 19)
    np.testing.assert_allclose(run.x, table[:, 1:], atol=2e-3)
    assert np.abs(dz.simulate(dz.load(path), table[-1, 0]).x[-1] - table[-1, 1:]).max() > 4e-3
