"""The map of the cortex's rhythms, on a grid of four places."""

import numpy as np
import pytest
import xarray as xr

import dynalyze as dz
from benchmarks.network_states import CASES
from dynalyze.errors import DynalyzeError
from network.study import rhythms
from network.study.responses import Sweeping
from network.study.rhythm_trial import Rhythms, favoured
from network.study.rhythm_trial import rhythms as mapped_and_tried
from network.study.rhythms_figure import draw_rhythms


@pytest.mark.slow
def test_the_gamma_boundary_is_the_known_one_and_has_a_simulation_on_each_side(monkeypatch, tmp_path):
    for name, values in {"g_E": (0.09, 0.1), "g_I": (0.1, 0.21)}.items():
        monkeypatch.setitem(rhythms.AXES, name, values)
    plane = rhythms.Plane("a corner", "g_E", "g_I", 0.7)
    found = rhythms.mapped(plane, {"n_E": 100, "n_I": 50}, 0, Sweeping(workers=1))
    (known,), onset = CASES["auditory-cortex"]["points"], found["onsets"].isel(edge=-1)
    assert float(onset["g_I"]) == pytest.approx(known["value"], abs=known["tol"])
    assert float(onset["frequency"]) == pytest.approx(1e3 * known["omega"] / (2 * np.pi), rel=0.02)
    # So near the onset a rhythm grows for seconds, and the rates are still those of the asynchronous state.
    runs, states = found["runs"], found["states"].set_index(node=["g_E", "g_I"])
    assert runs["g_I"][0] < onset["g_I"] < runs["g_I"][1] and runs["synchrony"][0] < runs["synchrony"][1]
    for g_E, g_I, rate in zip(*(runs[name].values for name in ("g_E", "g_I", "rate_I")), strict=True):
        assert rate == pytest.approx(float(states["rate_I"].sel(node=(g_E, g_I))), rel=0.03)

    keys, drives = ("clean", "noisy", "drives"), dict.fromkeys(("clean", "noisy"), (0.6, 0.7, 0.8))
    planes, maps = dict.fromkeys(keys, plane), dict.fromkeys(keys, found)
    result = Rhythms(planes, maps, {"g_E": 0.1, "g_I": 0.1}, drives, {}, {})
    assert "gamma" in str(result.tables()[0]) and len(draw_rhythms(result).axes) == 4
    assert dz.open(result.save(tmp_path / "map.nc"))["clean/onsets"]["g_I"][-1] == onset["g_I"]


@pytest.mark.parametrize(("frequencies", "chosen"), [([12, 60], 0.6), ([55, 60], 0.35), ([12, 150], None)])
def test_claim_9_is_tried_where_excitation_first_starts_a_gamma_rhythm(frequencies, chosen):
    places = rhythms.Plane("", "g_E", "g_I", 0.7).places().reshape(-1, 3)
    is_unstable = np.isin(places[:, 1], [0.35, 0.6]) & (places[:, 0] > 0.2)
    states = {"g_E": places[:, 0], "g_I": places[:, 1], "excess": np.where(is_unstable, 1, -1)}
    onsets = {"g_E": [0.2, 0.2], "g_I": [0.35, 0.6], "frequency": frequencies}
    found = {
        k: xr.Dataset({n: ("row", v) for n, v in data.items()})
        for k, data in dict(states=states, onsets=onsets).items()
    }
    assert favoured(found) == chosen


def test_what_the_map_varies_cannot_be_set():
    with pytest.raises(DynalyzeError, match="varies g_I"):
        mapped_and_tried(cortex={"g_I": 0.5})
