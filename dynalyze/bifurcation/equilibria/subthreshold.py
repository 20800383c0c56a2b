"""What can be drawn of a model with a reset, whose spikes are not orbits."""

from dataclasses import replace

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.bifurcation.equilibria.follow import equilibria
from dynalyze.bifurcation.system import Bounds, Span, checked_span
from dynalyze.continuation.stops import Reason, Stop
from dynalyze.errors import ModelError
from dynalyze.symbolic.model import Model


def below_threshold(model: Model, parameter: str, span: Span, bounds: Bounds | None = None) -> Branch:
    """The equilibria from the low end of `span`, as far as the resting state stays below the threshold."""
    try:
        return equilibria(model, parameter, span, bounds=bounds)
    except ModelError as error:
        refusal = error
    (low, above), branch = checked_span(parameter, span), None
    below = low
    for _ in range(20):  # bisection on the range that is not refused
        middle = (below + above) / 2
        try:
            branch, below = equilibria(model, parameter, (low, middle), bounds=bounds), middle
        except ModelError:
            above = middle
    if branch is None:
        raise refusal
    end = Stop(Reason.THRESHOLD, f"Rest reaches the threshold near {parameter}={below:.4g}.")
    first, last = (end if branch.values[row] == below else branch.stops[row] for row in (0, -1))
    return replace(branch, stops=(first, last))
