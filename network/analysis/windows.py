"""A cell's firing window, on its diagram."""

import math
import warnings

from dynalyze.bifurcation.points import Kind, SpecialPoint
from dynalyze.bifurcation.search.diagram import diagram
from dynalyze.bifurcation.search.result import Diagram
from dynalyze.bifurcation.system import Span
from dynalyze.errors import DynalyzeWarning
from dynalyze.neuro.window import default_span
from dynalyze.symbolic.model import Model

CURRENT = "I_assemble"
_NEGLIGIBLE = 1e-4  # of the range: too little of any input falls into a narrower gap


def gaps(found: Diagram) -> list[Span]:
    """Where the cell has no steady rate, or none is known."""
    least = _NEGLIGIBLE * (found.span[1] - found.span[0])
    return [(low, high) for low, high in found.fi_curve().gaps if high - low > least]


def firing_diagram(model: Model, window: tuple[SpecialPoint, SpecialPoint], inputs: Span) -> Diagram:
    """The diagram over the firing window and the inputs."""
    low, high = default_span(model, CURRENT, connected=True)
    # Far below rest the rate functions overflow, and nothing happens there.
    span = max(min(low, inputs[0]), low - (window[1].value - window[0].value)), max(high, inputs[1])
    found = diagram(model, CURRENT, span)
    if missing := gaps(found):
        where = " and ".join(f"from {start:.4g} to {end:.4g}" for start, end in missing)
        message = (
            f"The {model.name} model has no known steady rate for {CURRENT} {where}, so its f-I curve has a "
            "gap. The diagram's regimes and notes say what it does there."
        )
        warnings.warn(message, DynalyzeWarning, stacklevel=3)
    return found


def true_kind(edge: SpecialPoint, found: Diagram) -> str:
    """What HBP_L or HBP_R really is, in words."""
    if edge.kind is Kind.HOPF:
        return f"{edge.criticality} Hopf"
    snics = (point.value for point in found.points if point.kind is Kind.SNIC)
    is_snic = any(math.isclose(value, edge.value, rel_tol=1e-7, abs_tol=1e-9) for value in snics)
    return edge.kind.label + " (SNIC)" * is_snic
