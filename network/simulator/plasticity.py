"""Connections with states of their own, and rules for the spikes at their two ends."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import sympy as sp

from dynalyze.errors import DynalyzeError, suggestion
from dynalyze.symbolic.expressions import Expression, as_expression, names_in, substitute
from dynalyze.symbolic.functions import call
from network.simulator.pair_values import PairValues
from network.simulator.populations import Population
from network.simulator.wiring import WEIGHT

Bounds = Mapping[str, tuple[float, float]]
_FRACTION, _POSITIVE = (0.0, 1.0), (0.0, math.inf)

RELEASE = "release"
LAST, STEP = "@last", "@dt"  # when a connection was last brought up to date, and the run's step


@dataclass(frozen=True, eq=False)
class Plasticity:
    """What each connection of a projection remembers and learns, for `Network.connect`.

    Expressions may use the states and parameters, the connection's weight `w`, `t`, and the target's states
    and parameters with the suffix `_post`.

    Args:
        equations: The time derivative of each state. `w` may have one too.
        parameters: Values, which may differ between connections as a weight can.
        initial: Starting states, likewise. 0 where none is given.
        on_pre: New values of the states and `w` when a spike arrives, in order: each sees the earlier ones.
            `release` among them is what the spike delivers in place of `w`.
        on_post: The same, when the target fires.
        bounds: For any parameter, (low, high): a value that is not in low < value ≤ high is refused.
    """

    equations: Mapping[str, Expression] = field(default_factory=dict)
    parameters: Mapping[str, PairValues] = field(default_factory=dict)
    initial: Mapping[str, PairValues] = field(default_factory=dict)
    _: KW_ONLY
    on_pre: Mapping[str, Expression] = field(default_factory=dict)
    on_post: Mapping[str, Expression] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    name: str = "plasticity"

    def __post_init__(self) -> None:
        for part in ("equations", "parameters", "initial", "on_pre", "on_post", "bounds"):
            if not isinstance(getattr(self, part), Mapping):
                raise DynalyzeError(f"Give the {part} of {self.name!r} as a mapping from names.")
        taken = ["t", RELEASE, WEIGHT]
        for name in [*self.states, *self.parameters]:
            if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                raise DynalyzeError(
                    f"{name!r} cannot name a state or parameter of {self.name!r}, or does twice."
                )
            taken.append(name)
        settable = dict(
            bounds=[*self.parameters],
            initial=self.states,
            on_post=[*self.states, WEIGHT],
            on_pre=[*self.states, WEIGHT, RELEASE],
        )
        for part, known in settable.items():
            for name in getattr(self, part):
                if name not in known:
                    raise DynalyzeError(
                        f"The {part} of {self.name!r} cannot set {name!r}.{suggestion(name, known)}"
                    )
        require_within(self.bounds, self.parameters)

    @property
    def states(self) -> list[str]:
        """The states other than `w`."""
        return [name for name in self.equations if name != WEIGHT]


def require_within(bounds: Bounds, values: Mapping[str, PairValues]) -> None:
    """Refuse parameters outside their bounds, as far as they are known."""
    for name, (low, high) in bounds.items():
        known = np.atleast_1d(values[name] if isinstance(values[name], int | float | np.ndarray) else high)
        if len(wrong := known[(known <= low) | (known > high)]):
            most = f" and at most {high:g}" * (high < math.inf)
            raise DynalyzeError(f"{name} must be above {low:g}{most} in each connection, not {wrong[0]:g}.")


def depression(U: PairValues = 0.5, tau_rec: PairValues = 800.0) -> Plasticity:
    """Tsodyks-Markram depression: a spike releases the fraction `U` of x, which recovers in `tau_rec` ms."""
    return Plasticity(
        {"x": "(1 - x)/tau_rec"},
        dict(U=U, tau_rec=tau_rec),
        {"x": 1.0},
        on_pre={RELEASE: "w*U*x", "x": "x - U*x"},
        bounds=dict(U=_FRACTION, tau_rec=_POSITIVE),
        name="short-term depression",
    )


def facilitation(
    U: PairValues = 0.1, tau_facil: PairValues = 1000.0, tau_rec: PairValues = 100.0
) -> Plasticity:
    """Depression whose fraction u is first raised by U·(1 - u) at each spike, and decays in `tau_facil`."""
    return Plasticity(
        {"x": "(1 - x)/tau_rec", "u": "-u/tau_facil"},
        dict(U=U, tau_facil=tau_facil, tau_rec=tau_rec),
        {"x": 1.0},
        on_pre={"u": "u + U*(1 - u)", RELEASE: "w*u*x", "x": "x - u*x"},
        bounds=dict(U=_FRACTION, tau_facil=_POSITIVE, tau_rec=_POSITIVE),
        name="short-term facilitation",
    )


def stdp(
    A_plus: PairValues = 0.005,
    A_minus: PairValues = 0.00525,
    tau_plus: PairValues = 20.0,
    tau_minus: PairValues = 20.0,
    w_min: PairValues = 0.0,
    w_max: PairValues = 1.0,
) -> Plasticity:
    """Additive spike-timing-dependent plasticity over all pairs of spikes.

    A spike that arrives s ms before the target fires adds A_plus·exp(-s/tau_plus) to the weight, and one
    that arrives s ms after takes away A_minus·exp(-s/tau_minus). The weight stays within its bounds.
    """
    return Plasticity(
        {"a_plus": "-a_plus/tau_plus", "a_minus": "-a_minus/tau_minus"},
        dict(
            A_plus=A_plus, A_minus=A_minus, tau_plus=tau_plus, tau_minus=tau_minus, w_min=w_min, w_max=w_max
        ),
        on_pre={"a_plus": "a_plus + A_plus", "w": "clip(w - a_minus, w_min, w_max)"},
        on_post={"a_minus": "a_minus + A_minus", "w": "clip(w + a_plus, w_min, w_max)"},
        bounds=dict(tau_plus=_POSITIVE, tau_minus=_POSITIVE),
        name="STDP",
    )


@dataclass
class Update:
    """New values for one connection, in terms of its old ones and of definitions in order of use."""

    values: dict[str, sp.Expr] = field(default_factory=dict)
    definitions: dict[str, sp.Expr] = field(default_factory=dict)

    def named(self, expression: sp.Expr) -> sp.Expr:
        self.definitions[name := f"@{len(self.definitions)}"] = expression
        return sp.Symbol(name)

    def then(self, assignments: Mapping[str, sp.Expr]) -> "Update":
        """This update, and then each assignment in turn."""
        update = Update(dict(self.values), dict(self.definitions))
        for name, value in assignments.items():
            update.values[name] = update.named(substitute(value, update.values))
        return update


@dataclass(frozen=True)
class Learning:
    """A `Plasticity` as both back ends run it. An update with no values need not be run.

    Attributes:
        catch_up: Brings states that have a closed form up to the time `t`. `pre` and `post` begin with it.
        step: Advances the states by one step, if they have none.
        of_target: The target's name for each name that ends in `_post`.
    """

    name: str
    catch_up: Update
    step: Update
    pre: Update
    post: Update
    of_target: Mapping[str, str]
    bounds: Bounds

    @property
    def changed(self) -> list[str]:
        """The values that a connection must keep for itself."""
        names = [*self.catch_up.values, *self.step.values, *self.pre.values, *self.post.values]
        return [name for name in dict.fromkeys(names) if name != RELEASE]


def _closed_form(equations: Mapping[str, sp.Expr], constants: set[str]) -> Update | None:
    """The solution between spikes, if each equation is dx/dt = a + b·x with constant a and b."""
    elapsed, values = sp.Symbol("t") - sp.Symbol(LAST), {}
    for name, rate in equations.items():
        state = sp.Symbol(name)
        if not (
            names_in(rate) <= constants | {name} and rate.is_polynomial(state) and sp.degree(rate, state) <= 1
        ):
            return None
        a, b = substitute(rate, {name: sp.S.Zero}), rate.diff(state)
        if rate != 0:
            growth = call("exp", b * elapsed)
            values[name] = state * growth + (a * elapsed * call("exprel", b * elapsed) if a != 0 else 0)
    return Update({**values, LAST: sp.Symbol("t")} if values else {})


def _runge_kutta(equations: Mapping[str, sp.Expr]) -> Update:
    """The step that ends at `t`."""
    step, now = sp.Symbol(STEP), sp.Symbol("t")
    update, slopes = (
        Update({name: sp.Symbol(name) for name in equations}),
        dict.fromkeys(equations, sp.S.Zero),
    )
    for ahead, share in ((0, 6), (sp.S.Half, 3), (sp.S.Half, 3), (1, 6)):
        stage = {name: sp.Symbol(name) + ahead * step * slope for name, slope in slopes.items()}
        stage["t"] = now + (ahead - 1) * step
        slopes = {name: update.named(substitute(rate, stage)) for name, rate in equations.items()}
        update.values = {name: update.values[name] + step * slopes[name] / share for name in equations}
    return update


def learning(plasticity: Plasticity, target: Population) -> Learning:
    """Read the rules, and solve the equations if they allow it."""
    own = ["t", WEIGHT, *plasticity.states, *plasticity.parameters]
    theirs = [name for name in (*target.model.states, *target.model.parameters) if name != target.input]
    of_target = {f"{name}_post": name for name in theirs if f"{name}_post" not in own}

    def read(part: str) -> dict[str, sp.Expr]:
        names = [*own, *of_target, *[RELEASE] * (part == "on_pre")]
        return {
            name: as_expression(value, names, f"{name} in the {part} of {plasticity.name!r}")
            for name, value in getattr(plasticity, part).items()
        }

    equations, on_post = read("equations"), read("on_post")
    solved = _closed_form(equations, set(plasticity.parameters))
    catch_up, step = (Update(), _runge_kutta(equations)) if solved is None else (solved, Update())
    pre = catch_up.then({RELEASE: sp.Symbol(WEIGHT)}).then(read("on_pre"))
    return Learning(
        plasticity.name,
        catch_up,
        step,
        pre,
        catch_up.then(on_post) if on_post else Update(),
        of_target,
        plasticity.bounds,
    )
