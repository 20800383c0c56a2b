import json

import pytest
from known import POINTS, TRAPS, model_of

import dynalyze as dz


@pytest.mark.parametrize(
    ("library", "case"),
    [
        ("interneuron", "interneuron"),
        ("pyramidal", "pyramidal-adapting"),
        ("pyramidal-table1", "pyramidal-table1"),
        ("hodgkin-huxley", "hodgkin-huxley"),
        ("morris-lecar", "morris-lecar-hopf"),
        ("fitzhugh-nagumo", "fitzhugh-nagumo"),
    ],
)
@pytest.mark.parametrize("start", [0, 0.5, 2])
def test_edges_from_below_inside_and_above_the_window(library, case, start):
    first, *_, last = POINTS[case]["points"]
    model = dz.load(library).with_parameters(**{POINTS[case]["parameter"]: start * last["value"]})
    for point, known in zip(dz.locate_hbp(model), (first, last), strict=True):
        assert (point.kind, point.criticality) == (known["kind"], known.get("criticality"))
        assert point.value == pytest.approx(known["value"], abs=known["tol"])


def test_the_range_is_found_in_any_units():
    expected = [point["value"] for point in TRAPS["si_units"]["points"]]
    assert [p.value for p in dz.locate_hbp(model_of("si_units"))] == pytest.approx(expected, rel=1e-9, abs=0)


def test_no_window_says_what_was_found():
    with pytest.raises(dz.DynalyzeError, match=r"lost at I_assemble=-1\.13295.*already stable.*Hopf"):
        dz.locate_hbp(dz.cells.pyramidal("printed"))
    with pytest.raises(dz.DynalyzeError, match="stable throughout"):
        dz.locate_hbp(dz.Model({"v": "I - v"}, {"I": 0}))
    with pytest.raises(dz.DynalyzeError, match="Name the one"):
        dz.locate_hbp(dz.Model({"v": "a - v"}, {"a": 0}))


def test_command(cli):
    status, out, _ = cli("hbp", "interneuron", "--json")
    assert status == 0 and json.loads(out)["interneuron"]["HBP_L"]["kind"] == "fold"
    status, _, error = cli("hbp", "interneuron", "--set", "g_na=3")
    assert status == 1 and error == "error: Unknown parameter 'g_na'. Did you mean 'g_Na'?\n"
