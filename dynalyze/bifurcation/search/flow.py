"""A system as the census sees it: autonomous, with the phase of any forcing as one more angle."""

from functools import cached_property

import numpy as np
import sympy as sp

from dynalyze.bifurcation.orbits.follow import can_follow_orbits
from dynalyze.bifurcation.orbits.orbit import Orbit
from dynalyze.bifurcation.orbits.problem import CycleProblem
from dynalyze.bifurcation.orbits.starts import from_state
from dynalyze.bifurcation.search.attractors import Attractor, Behaviour
from dynalyze.bifurcation.search.motion import Motion
from dynalyze.bifurcation.system import System
from dynalyze.continuation.problem import Array, Node
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.ensemble import Ensemble, Runner
from dynalyze.integration.jumping import JumpingEnsemble
from dynalyze.integration.recurrence import unwound
from dynalyze.integration.trajectory import Trajectory
from dynalyze.symbolic.expressions import substitute
from dynalyze.symbolic.model import Model

_MOST_SAMPLES = 500


def _with_time(model: Model, time: sp.Expr, **additions: dict[str, object]) -> Model:
    """The model with t replaced, and with more equations or parameters."""

    def change(expression: sp.Expr) -> sp.Expr:
        return substitute(expression, {"t": time})

    return model.replace(
        equations={name: change(value) for name, value in model.equations.items()}
        | additions.get("equations", {}),
        definitions={name: change(value) for name, value in model.definitions.items()},
        parameters={**model.parameters, **additions.get("parameters", {})},
        events=[event.mapped(change) for event in model.events],
    )


class Flow:
    """`source` is the system that is continued, and `system` the one whose states trajectories have.

    Attributes:
        turns: For each state of `system`, its period if it is an angle, or 0.
        jumps: Whether resets change the states.
    """

    def __init__(self, source: System) -> None:
        self.source = self.system = source
        self.turns, self.jumps, self._period = source.turns, bool(source.resets), source.forcing_period
        if self._period is not None:
            model, self._phase = source.source, "phase"
            while self._phase in {*model.states, *model.parameters, *model.definitions}:
                self._phase += "_"
            time = sp.Symbol(self._phase) * self._period
            self.system = System(
                _with_time(model, time, equations={self._phase: 1 / self._period}), source.ranges
            )
            self.system.bounds, self.turns = source.bounds, np.append(source.turns, 1.0)

    @property
    def is_forced(self) -> bool:
        return self._period is not None

    def lifted(self, x: Array, phase: Array | float = 0.0) -> Array:
        """States of `source` as states of `system`."""
        if not self.is_forced:
            return x
        return np.concatenate([x, np.broadcast_to(phase, x.shape[:-1])[..., None]], axis=-1)

    def is_armed(self, x: Array, value: float) -> bool:
        """Whether a state is short of every threshold that resets it."""
        return not self.jumps or min(self.system.thresholds(x, [value]), default=0) >= 0

    def after_resets(self, centres: Array, value: float) -> list[Array]:
        """Where each reset takes some states. Lasting firing starts there, however small its basin."""
        system, found = self.system, []
        for event in system.resets:
            model, full = system.at([value]), system.expand(centres[:2]).copy()
            for name, new in event.jump(model.definitions).items():
                full[:, model.states.index(name)] = model.evaluate(new, system.expand(centres[:2]))
            found += [x for x in system.restrict(full) if np.isfinite(x).all()]
        return found

    @cached_property
    def ensemble(self) -> Ensemble | JumpingEnsemble:
        """Vector lanes watch no events, and might step over a brief pulse of a forcing."""
        system = self.system
        if not (self.jumps or (self.is_forced and system.kernels.switch_count)):
            return Ensemble(system.kernels, system.kernels.vector(system.model.parameters), system.indices[0])
        source, model = self.source, self.source.source
        if self.is_forced:
            model = _with_time(model, sp.Symbol("t") + sp.Symbol(self._phase), parameters={self._phase: 0.0})
        # Events that only step parameters or count spikes stay out, as they do of the branches.
        model = model.replace(
            events=[
                e for e, own in zip(model.events, source.source.events, strict=True) if own in source.resets
            ]
        )

        def started(runner: Runner) -> Model:
            values = {source.free[0]: runner.value}
            if self.is_forced:
                values[self._phase] = runner.x[-1] % 1 * source.period_at([runner.value])
            return model.with_parameters(**values).with_initial(**source.state(runner.x[: source.size]))

        def states(runner: Runner, run: Trajectory) -> Array:
            phase = runner.x[-1] + run.t / source.period_at([runner.value]) if self.is_forced else 0.0
            return self.lifted(source.restrict(run.x), phase)

        value = [sum(source.ranges[source.free[0]]) / 2]
        rates = np.abs(np.linalg.eigvals(np.nan_to_num(system.linearise(system.initial, value)[1][:, :-1])))
        return JumpingEnsemble(started, states, 0.05 / (rates.max() or 1.0))

    def motion(self, orbit: Orbit, sizes: Array) -> Motion:
        """`sizes` are those of the states of `system`."""
        t, x = orbit.t, self.source.along(orbit.sample, orbit.t, [orbit.value])
        path = self.lifted(x, t / self.source.period_at([orbit.value]) if self.is_forced else 0.0)
        return Motion(Behaviour.PERIODIC, orbit.value, path, sizes, self.turns, orbit.period, orbit=orbit)

    def _state(self, motion: Motion) -> Array:
        """A state of `source` on a motion: if it is forced, at a whole number of periods of the forcing."""
        x = motion.x
        if not self.is_forced:
            return x[-1]
        phase = np.floor(x[-1, -1])
        row = max(int(x[:, -1].searchsorted(phase)), 1)
        (a, b), span = x[row - 1 : row + 1], x[row, -1] - x[row - 1, -1]
        return (a + (b - a) * np.clip((phase - a[-1]) / (span or 1), 0, 1))[:-1]

    def solved(self, guess: Motion) -> tuple[CycleProblem, Node] | None:
        """The orbit near a simulated turn."""
        source, period = self.source, guess.period or 0.0
        if self.is_forced:
            period = source.period_at([guess.value]) * max(round(period / source.period_at([guess.value])), 1)
        try:
            if can_follow_orbits(source):
                return from_state(source, self._state(guess), period, guess.value, guess.sizes[: source.size])
        except Rejected:
            pass
        return None

    def attractor(self, motion: Motion, is_continued: bool = False) -> Attractor:
        """The public record of a motion."""
        source, x = self.source, motion.x[:, : self.source.size]
        even = np.linspace(0, len(x) - 1, _MOST_SAMPLES).astype(int)
        rows = np.unique(np.concatenate([even, x.argmin(axis=0), x.argmax(axis=0)]))
        samples, state = (
            source.expand(unwound(x[rows], source.turns)),
            unwound(self._state(motion), source.turns),
        )
        details = motion.period, motion.exponent, samples, is_continued, motion.orbit
        return Attractor(motion.kind.value, motion.value, source.state(state), *details)
