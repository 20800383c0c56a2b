"""`curve`: a bifurcation or an orbit, followed in a second parameter."""

from dynalyze.bifurcation.codim2.curve import Curve, CurveKind

__all__ = ["Curve", "CurveKind"]
