"""The auditory cortex against Eqs. 4 to 13 written out by hand, on both back ends."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import dynalyze as dz
from dynalyze.compile import jit
from network import auditory_cortex
from network.simulator.circuits import Network

N_E, N_I, DURATION = 5, 3, 12
STRONG = dict(g_E=0.4, g_I=0.3, g_autapse=0.2, A_E=8, A_I=4, n_E=N_E, n_I=N_I, gain_spread=0.2, settle=0)
STATES = {"E": ["V", "Vd", "h", "n", "Ca", "y_AMPA"], "I": ["V", "h", "n", "y_GABA"]}
CURRENTS = ["epsc", "ipsc", "i_drive", "i_assemble", "g_exc", "g_inh"]
RAMP = xr.DataArray([0.5, 1.0, 0.6, 0.9], coords={"time": [0, 4, 8, 12]})
both = pytest.mark.parametrize("backend", ["native", "brian2"])


@functools.cache
def every_step(backend, dt, weights="uniform"):
    """Brian2 takes seconds to prepare each new pair of detailed cells, so rate weights get simple ones."""
    variables, cells = {name: [*states, *CURRENTS] for name, states in STATES.items()}, {}
    if weights == "rate":
        variables = {name: [states[-1], "v", "rate", *CURRENTS] for name, states in STATES.items()}
        cells = dict.fromkeys(["pyramidal", "interneuron"], dz.cells.izhikevich().with_parameters(I=0, c=-50))
    cortex = auditory_cortex(**STRONG, weights=weights, weight_scale=1, **cells)
    return cortex.run(
        RAMP * (3 if cells else 1), duration=DURATION, backend=backend, dt=dt, bin=dt, variables=variables
    )


def conductances(ampa, gaba, w_E=1 / N_E, w_I=1 / N_I):
    """Eqs. 9 and 13: (excitatory, inhibitory) onto E and onto I. Cells are on the last axis."""
    all_ampa, all_gaba = ampa.sum(-1, keepdims=True), gaba.sum(-1, keepdims=True)
    onto_E = 0.4 * (all_ampa - ampa) / N_E, 0.3 * w_I * all_gaba + 0 * ampa
    onto_I = 0.4 * w_E * all_ampa + 0 * gaba, 0.2 * gaba + 0.3 * (all_gaba - gaba) / N_I
    return {"E": onto_E, "I": onto_I}


@functools.cache
def reference():
    """The slow twin: the single cells' right-hand sides, coupled here and integrated by SciPy."""
    run = every_step("native", 0.025)
    pyramidal, interneuron = dz.cells.pyramidal(), dz.cells.interneuron()

    def rhs(t, x):
        E, I = x[: 6 * N_E].reshape(N_E, 6), x[6 * N_E :].reshape(N_I, 4)
        g, level = conductances(E[:, 5], I[:, 3]), np.interp(t, RAMP.time.values, RAMP.values)
        dE, dI = pyramidal.rhs(E[:, :5]), interneuron.rhs(I[:, :3])
        dE[:, 1] += (
            -g["E"][0] * E[:, 1] + g["E"][1] * (-75 - E[:, 1]) + 8 * run["E"].parameters["gain"] * level
        )
        dI[:, 0] += (
            -g["I"][0] * I[:, 0] + g["I"][1] * (-75 - I[:, 0]) + 4 * run["I"].parameters["gain"] * level
        )
        ampa = 1.1 * (1 - E[:, 5]) / (1 + np.exp(-(E[:, 0] - 2) / 5)) - 0.19 * E[:, 5]
        gaba = 5 * (1 - I[:, 3]) / (1 + np.exp(-I[:, 0] / 2)) - 0.18 * I[:, 3]
        return np.append(np.c_[dE, ampa], np.c_[dI, gaba])

    start = np.append(*(np.transpose([run[name][x][0] for x in STATES[name]]) for name in "EI"))
    return solve_ivp(rhs, (0, DURATION), start, "DOP853", rtol=1e-11, atol=1e-11, dense_output=True)


def voltage_error(run):
    voltages = np.hstack([run["E"]["V"], run["I"]["V"]])
    columns = [*range(0, 6 * N_E, 6), *range(6 * N_E, 6 * N_E + 4 * N_I, 4)]
    return np.sqrt(np.mean((voltages - reference().sol(run["E"]["V"].time.values)[columns].T) ** 2))


def test_native_is_fourth_order_on_the_coupled_equations():
    errors = [voltage_error(every_step("native", dt)) for dt in (0.00625, 0.003125, 0.0015625)]
    assert all(every_step("native", 0.025)[name].rates.min() > 0 for name in "EI")
    assert np.log2(errors[:-1]) - np.log2(errors[1:]) == pytest.approx([4, 4], abs=0.35)


def test_brian2_converges_to_the_same_trajectory_at_first_order():
    coarse, fine = (voltage_error(every_step("brian2", dt)) for dt in (0.0125, 0.00625))
    assert fine < 0.3
    assert coarse / fine == pytest.approx(2, abs=0.3)


@both
@pytest.mark.parametrize("weights", ["uniform", "rate"])
def test_recorded_currents_follow_from_the_gates_and_voltages(backend, weights):
    run = every_step(backend, 0.0125, *["rate"] * (weights == "rate"))
    rates = [run[name]["rate"].values.sum(1, keepdims=True) for name in "EI" if weights == "rate"]
    expected = conductances(run["E"]["y_AMPA"].values, run["I"]["y_GABA"].values, *rates)
    for name, site, amplitude in (
        (("E", "v", 24), ("I", "v", 12)) if rates else (("E", "Vd", 8), ("I", "V", 4))
    ):
        cells, (exc, inh), v = run[name], expected[name], run[name][site].values
        level = np.interp(cells.epsc.time, RAMP.time, RAMP)[:, None]
        thalamic = amplitude * cells.parameters["gain"] * level
        assert cells.epsc.max() > 0.3 and cells.ipsc.min() < -0.1
        wanted = [exc * (0 - v), inh * (-75 - v), thalamic, -exc * v + inh * (-75 - v) + thalamic, exc, inh]
        for variable, values in zip(CURRENTS, wanted, strict=True):
            np.testing.assert_allclose(getattr(cells, variable), values, atol=1e-10, err_msg=variable)


@both
def test_the_rate_weight_is_the_low_passed_rate_in_spikes_per_ms(backend):
    cells = every_step(backend, 0.0125, "rate")["E"]
    since = float(cells["rate"].time[-1]) - cells.spike_times
    expected = np.exp(-since[since > 0] / 20).sum() / (20 * N_E)
    assert expected > 0.05
    assert float(cells["rate"][-1].sum()) == pytest.approx(expected, rel=1e-3)


@both
def test_spikes_are_upward_crossings_of_zero(backend):
    cells = every_step(backend, 0.0125)["E"]
    for v, train in zip(cells["V"].values.T, cells.spike_trains, strict=True):
        (steps,) = np.nonzero((v[:-1] < 0) & (v[1:] >= 0))
        assert len(steps)
        assert train == pytest.approx(0.0125 * (steps + v[steps] / (v[steps] - v[steps + 1])), abs=1e-9)


@both
def test_one_conductance_moves_the_hopf_point_and_the_firing(backend):
    cells = {"usual": dz.cells.interneuron(), "changed": dz.cells.interneuron().with_parameters(g_K=14)}
    low, high = (dz.locate_hbp(cell)[1].value for cell in cells.values())
    assert high > low + 10
    network = Network()
    for name, cell in cells.items():
        network.add(name, cell, 1, spike="V > -20", parameters={"I_assemble": (low + high) / 2})
    run = network.run(duration=20, settle=20, backend=backend, dt=0.02, bin=0.02, variables=["v"])
    assert np.ptp(run["usual"].v.values) < 1 and np.ptp(run["changed"].v.values) > 15


def test_identical_cells_follow_the_reduced_model_to_integration_error():
    cortex = auditory_cortex(0.3, g_I=0.2, n_E=19, n_I=7, gain_spread=0, voltage_spread=0, settle=0)
    reduced = auditory_cortex(g_I=0.2, n_E=19, n_I=7).reduced().with_parameters(drive=0.7, g_E=0.3)
    start = list(reduced.initial.values())
    exact = solve_ivp(
        lambda t, x: reduced.rhs(x), (0, 30), start, "DOP853", rtol=1e-12, atol=1e-12, dense_output=True
    )

    def error(dt):
        run = cortex.run(0.7, duration=30, dt=dt, bin=dt, variables=["v"], cells=[0, 6])
        assert min(run[name].rates.min() for name in "EI") >= 50
        states = exact.sol(run["E"].v.time.values).T
        return max(abs(run[name].v.values.T - reduced.evaluate(f"V_{name}", states)).max() for name in "EI")

    coarse, fine = error(0.002), error(0.001)
    assert fine < 2e-4 and coarse / fine == pytest.approx(16, rel=0.2)


def test_the_reduced_model_needs_uniform_weights():
    with pytest.raises(dz.DynalyzeError, match="follow the rate"):
        auditory_cortex(weights="rate").reduced()


def test_a_seed_fixes_the_run_and_settling_is_silent():
    cortex = auditory_cortex(n_E=20, n_I=5, noise=0.1, settle=30)
    first, again, other = (cortex.run(0.6, duration=40, seed=seed) for seed in (1, 1, 2))
    assert first["E"].traces.identical(again["E"].traces)
    assert not np.allclose(first["E"].v, other["E"].v)
    assert first["E"].v[0].max() < -55 and first["E"].v.time[0] == 0 and first.duration == 40
    assert first["E"].i_drive[0].values == pytest.approx(5 * 0.6 * first["E"].parameters["gain"])
    units = [getattr(first["E"], name).attrs["units"] for name in ("v", "epsc", "g_inh")]
    assert units == ["mV", "µA/cm²", "mS/cm²"]


def test_no_number_is_compiled_in(monkeypatch):
    sources, compile_module = set(), jit.compile_module
    monkeypatch.setattr(jit, "compile_module", lambda text: sources.add(text) or compile_module(text))
    changed = dict(n_E=33, n_I=1, g_E=0, tau_GABA=9, V_GABA=-60, preset="strong-inhibition", gain_spread=0)
    auditory_cortex(settle=0).run(0.5, duration=1)
    auditory_cortex(**changed, pyramidal=dz.cells.pyramidal("table1"), settle=1).run(RAMP, dt=0.01, bin=2)
    assert len(sources) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(preset="strong"), "Did you mean|Known"),
        (dict(weights="rates"), "Did you mean 'rate'"),
        (dict(g_E=-1), "g_E must be 0 or more"),
        (dict(g_I=float("nan")), "g_I must be a finite number"),
        (dict(n_E=0), "n_E must be 1 or more"),
        (dict(tau_GABA=0), "tau_GABA must be above 0"),
        (dict(pyramidal="adapting"), "must be a dynalyze Model"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(dz.DynalyzeError, match=message):
        auditory_cortex(**arguments)
