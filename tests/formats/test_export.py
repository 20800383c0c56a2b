"""Export, then import or run in the other program."""

import numpy as np
import pytest
from hypothesis import given, settings

import dynalyze as dz
from dynalyze.cells.library import LIBRARY
from dynalyze.formats.brian_writing import to_brian2
from dynalyze.formats.ode.reading import from_ode
from dynalyze.formats.ode.writing import to_ode
from dynalyze.formats.toml_models import from_toml, to_toml
from tests.symbolic.strategies import ALL_FUNCTIONS, models, points

pytestmark = pytest.mark.filterwarnings("ignore::dynalyze.DynalyzeWarning")
ROUND_TRIPS = {
    "toml": lambda model: from_toml(to_toml(model)),
    "ode": lambda model: from_ode(to_ode(model)),
    "brian2": lambda model: dz.Model.from_brian2(to_brian2(model)),
}
AWKWARD = dz.Model(
    {
        "V": "-V + v*lambda - (-2)**2*ms + t",
        "v": "N - α**-2 + pi",
        "a_rather_long_name": "sin - a_rather_long_nose",
    },
    {"lambda": 2, "ms": -3, "N": 5, "α": 7, "pi": 3, "sin": 1e-20, "a_rather_long_nose": 1e20, "alpha": 0},
    initial={"V": -1, "v": 2},
    name="x\n#include /etc/passwd\n#@ threshold: 1\\",
)
EVERY_FUNCTION = dz.Model(
    {"x": "0", "y": "0"} | {f"f{n}": text for n, text in enumerate(ALL_FUNCTIONS)},
    initial={"x": 0.3, "y": -0.7},
)


@pytest.mark.parametrize("suffix", [".toml", ".ode", ".eqs"])
@pytest.mark.parametrize("name", LIBRARY)
def test_library_round_trip(name, suffix, tmp_path):
    model = dz.load(name)
    back = dz.load(model.save(tmp_path / f"cell{suffix}"))
    states = np.array(list(model.initial.values())) + np.random.default_rng(0).normal(
        size=(5, len(model.states))
    )
    np.testing.assert_allclose(back.rhs(states, 3.0), model.rhs(states, 3.0), rtol=1e-12)
    assert (back.states, back.initial, back.parameters) == (model.states, model.initial, model.parameters)
    assert [(e.condition, e.reset) for e in back.events] == [(e.condition, e.reset) for e in model.events]
    if suffix != ".ode":
        assert back.events == model.events
    if suffix == ".toml":
        assert (back.name, back.units, back.definitions) == (model.name, model.units, model.definitions)


@pytest.mark.parametrize("format", ROUND_TRIPS)
@settings(max_examples=20)
@given(model=models(), x=points)
def test_random_round_trip(format, model, x):
    np.testing.assert_allclose(
        ROUND_TRIPS[format](model).rhs(x, 0.4), model.rhs(x, 0.4), rtol=1e-9, atol=1e-11
    )


@pytest.mark.parametrize("format", ROUND_TRIPS)
def test_awkward_names_round_trip(format):
    back = ROUND_TRIPS[format](AWKWARD)
    assert back.rhs(t=2) == pytest.approx([19, 8 - 1 / 49, -1e20])
    assert not back.events


def slopes_in_xppaut(model, xppaut):
    """Each derivative as an output column, from the exported text."""
    text = to_ode(model).replace("done\n", "@ total=0.01,dt=0.01,bound=1e30\n")
    formulas = [line.partition("'=")[2] for line in text.split("\n") if "'=" in line]
    text += "".join(f"aux out{index}={formula}\n" for index, formula in enumerate(formulas))
    return xppaut(f"{text}done\n".encode())[0, -len(formulas) :]


def test_xppaut_runs_the_export(xppaut):
    long = dz.Model({"x": "+".join(f"sin({k}*x + 0.123456789)" for k in range(200))}, initial={"x": 0.1})
    for model in [AWKWARD, EVERY_FUNCTION, long, *map(dz.load, LIBRARY)]:
        assert slopes_in_xppaut(model, xppaut) == pytest.approx(model.rhs(), rel=1e-6, abs=1e-9)


def test_xppaut_resets_as_we_do(xppaut):
    model = dz.cells.izhikevich().with_parameters(I=10)
    table = xppaut(to_ode(model).encode())
    spikes = table[1:, 0][np.diff(table[:, 1]) < -50]
    assert spikes == pytest.approx(dz.simulate(model, 100).spike_times, abs=0.03)


def test_brian2_runs_the_export(monkeypatch):
    import brian2

    monkeypatch.setitem(brian2.prefs, "codegen.target", "numpy")
    kept = {name: f for name, f in EVERY_FUNCTION.equations.items() if "erf" not in str(f)}
    for model in [
        AWKWARD,
        EVERY_FUNCTION.replace(equations=kept, initial={"x": 0.3, "y": -0.7}),
        dz.load("pyramidal"),
    ]:
        text = to_brian2(model)
        group = brian2.NeuronGroup(1, text, method="euler", dt=1 * brian2.ms, namespace={})
        names = dz.Model.from_brian2(text).states
        group.set_states(dict(zip(names, model.initial.values(), strict=True)))
        brian2.Network(group).run(1 * brian2.ms)
        step = [getattr(group, name)[0] for name in names] - np.array(list(model.initial.values()))
        assert step == pytest.approx(model.rhs(), rel=1e-9, abs=1e-12)


def test_what_cannot_be_exported_is_said():
    with pytest.warns(dz.DynalyzeWarning, match="refractory"):
        to_ode(dz.cells.lif())
    with pytest.warns(dz.DynalyzeWarning, match="α as alpha_1"):
        to_ode(AWKWARD)
    with pytest.raises(dz.DynalyzeError, match="Brian2 has no function erf"):
        to_brian2(dz.Model({"x": "erf(x)"}))


def test_latex():
    text = dz.Model({"v": "-0.07*ICaL*tau_m + α"}, {"ICaL": 1, "tau_m": 1, "α": 1}).latex()
    assert r"\frac{d v}{dt} &= - 0.07 \, \mathrm{ICaL} \tau_{m} + {\alpha}" in text
    assert EVERY_FUNCTION.latex().count("{") == EVERY_FUNCTION.latex().count("}")


def test_command(cli, tmp_path):
    status, out, _ = cli("export", "fitzhugh-nagumo", "--set", "I=0.5")
    assert (status, from_toml(out).parameters["I"]) == (0, 0.5)
    source = dz.load("lif").replace(name="../../escaped").save(tmp_path / "cell.toml")
    assert cli("export", source, "--to", "ode", "--out", tmp_path / "out")[0] == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["cell.ode"]
    status, _, error = cli("export", "interneurone")
    assert (status, error.count("\n")) == (1, 1)
    assert "Did you mean 'interneuron'" in error
