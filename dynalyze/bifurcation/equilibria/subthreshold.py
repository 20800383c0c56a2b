"""What can be drawn of a model with a reset, whose spikes are not orbits."""

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.equilibria.follow import branch_from, first_start
from dynalyze.bifurcation.results import warn_if_premature
from dynalyze.bifurcation.system import Bounds, Span, System
from dynalyze.symbolic.model import Model


def below_threshold(model: Model, parameter: str, span: Span, bounds: Bounds | None = None) -> Branch:
    """As `equilibria`, but a resting state that reaches the threshold only ends the branch."""
    system = System(model, {parameter: span}, bounds)
    branch = branch_from(system, *first_start(system))
    warn_if_premature(branch.stops)
    return branch
