"""Models on which a whole diagram has been wrong, unfinished or unreadable."""

import pytest
from known import HARD, faults, hard_diagram

LONG = {
    "jansen_rit_pair",
    "motoneuron",
    "butera",
    "sherman",
    "burster_calcium",
    "closed_ion_cell",
    "fitzhugh_nagumo_chain",
}


@pytest.mark.filterwarnings("ignore:The branch is incomplete")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in HARD]
)
def test_known_regimes_periods_and_points(name):
    diagram = hard_diagram(name)
    assert faults(HARD[name], diagram) == []
    assert len(str(diagram).splitlines()) <= 36
    assert "corner" not in [point.kind for point in diagram.points]
    for regime in diagram.regimes:
        assert regime.high - regime.low >= max(regime.errors)
        assert regime.kind != "unknown" or any(note.startswith("Unknown") for note in diagram.notes)
