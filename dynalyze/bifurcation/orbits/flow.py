"""A model's flow, resets, forcing and angles, as a periodic boundary value problem."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dynalyze.bifurcation.orbits import mesh as meshes
from dynalyze.bifurcation.orbits.collocation import Borders, CollocationProblem
from dynalyze.bifurcation.orbits.course import course_of
from dynalyze.bifurcation.orbits.grazing import clearance
from dynalyze.bifurcation.orbits.layout import Layout, fill_changes, fill_widths, largest, split
from dynalyze.bifurcation.orbits.leading import MOST_DENSE_ORBIT
from dynalyze.bifurcation.orbits.mesh import SCHEME
from dynalyze.bifurcation.system import System
from dynalyze.compile.compiled import compiled, inner
from dynalyze.continuation.corrector import corrector
from dynalyze.continuation.equations import Equations, Unknowns, evaluate_along
from dynalyze.continuation.problem import Array
from dynalyze.continuation.stops import Rejected
from dynalyze.integration.recurrence import unwound
from dynalyze.linalg.basics import Indices
from dynalyze.linalg.condensed import Jump, Scratch, condense, finish, scratch_for
from dynalyze.linalg.stages import Field

_LOG_PERIOD_SIZE = 1.5  # so that the longest step changes the period by less than a half
_LONGEST = 300  # logarithm of a period
_NOTICED = 10.0  # times the least size of a state that the equations notice


def orbit_equations(flow: Any, x: Any, log_period: Any, values: Any) -> list[Any]:
    """Time runs from 0 to 1."""
    return [np.exp(log_period) * flow(x, values)]


class _Job(NamedTuple):
    layout: Layout
    code: tuple[int, Array, Array]
    twist: Array
    borders: Borders
    u: Array
    h: Array
    point: Array
    field: Field
    scratch: Scratch
    changes: Array
    updates: Array  # their number so far


@inner
def _update(job: _Job) -> float:
    """The twin of `CollocationProblem.linearised`, and the move."""
    (pieces, _, extras), scratch, scale = split(job.layout, job.u), job.scratch, job.layout.scale
    job.updates[0] += 1
    fill_widths(job.layout, job.u, job.h)
    evaluate_along(job.code, pieces, extras, job.point, job.field.out)
    is_condensed = condense(scratch, SCHEME, job.h, pieces, job.field, scale, job.twist, job.borders)
    if not (abs(extras[0]) < _LONGEST and is_condensed and finish(scratch, scale, job.twist)):
        return math.nan
    fill_changes(job.layout, job.h, scratch.moves, scratch.known[:, :, len(scale) :], job.changes)
    for place in range(len(job.u)):
        job.u[place] += job.changes[0, place]
    return largest(job.layout, job.changes[0])


_iterate = compiled(corrector(_update))


class FlowProblem(CollocationProblem):
    """A kind of curve declares its `equations`. The model's clocks and jumps are added to them here.

    Args:
        scale: The size of each state.
        values: Those of the free parameters, near which their sizes are taken.
    """

    equations: ClassVar[Callable[..., list[Any]]] = staticmethod(orbit_equations)
    components: tuple[str, ...] = ("x",)  # their functions of time, each as long as the state
    more_extras: ClassVar[
        dict[str, float]
    ] = {}  # their numbers besides the period and the values, with sizes

    def __init__(self, system: System, scale: Array, values: Sequence[float] | Array) -> None:
        self.system, self.course = system, course_of(system)
        sizes = system.parameter_sizes(values)
        scale = np.append(scale[: system.size], self._clock_sizes(values))
        extra_scale = np.array([_LOG_PERIOD_SIZE, *self.more_extras.values(), *sizes])
        super().__init__(np.tile(scale, len(self.components)), extra_scale, len(scale), bool(system.resets))
        self.has_angles = bool(system.turns.any())
        self.is_large = system.size > MOST_DENSE_ORBIT
        # Whether the one boundary condition is that the orbit is continuous.
        self.is_plain = not (self.has_actions or self.has_angles or self.course.is_forced)
        self.least = np.append(_NOTICED * system.state_sizes(np.zeros(system.size)), scale[system.size :])
        # The unknowns at one time. The extras have the same places in u, in its changes and in `extra_scale`.
        parts = dict.fromkeys(self.components, len(scale)) | dict.fromkeys(["log_period", *self.more_extras])
        self.at = Unknowns(**parts, values=len(sizes))
        self.place = np.array([self.at.log_period, *range(-len(sizes), 0)])  # log(period) and the values
        self._declared = system.declare(self.course.flowing(type(self).equations), self.at)

    def _clock_sizes(self, values: Sequence[float] | Array) -> list[float]:
        system, course = self.system, self.course
        lengths = [system.forcing_period] * course.is_forced + [
            course.resets[k].refractory for k in course.clocks
        ]
        return [abs(float(system.at(values).evaluate(length))) or 1.0 for length in lengths]

    def _at_points(self, equations: Equations, x: Array, extras: Array) -> Field:
        self.system.work += x.size // x.shape[-1]
        return equations.along(x, extras)

    def field(self, x: Array, extras: Array) -> Field:
        if not abs(extras[self.at.log_period]) < _LONGEST:
            raise Rejected
        return self._at_points(self._declared, x, extras)

    def _held(self, u: Array, field: Field, intervals: Indices | slice) -> Field:
        """The field at points in these intervals, without what stands still in a refractory time."""
        if self.course.clocks:
            mask = np.tile(self.course.moving(self.actions(u))[intervals, None], len(self.components))
            field.out[:] *= np.concatenate([mask, mask[..., field.pattern[0]]], axis=-1)
        return field

    def field_along(self, u: Array) -> Field:
        return self._held(u, super().field_along(u), slice(None))

    def iterate(self, u: Array, borders: Any) -> tuple[Array, int]:
        """Without jumps or sparse matrices, Newton's method never leaves compiled code."""
        if self.is_large or not self.is_plain:
            return super().iterate(u, borders)
        (pieces, _, extras), equations = self.split(u), self._declared
        point, out = (
            np.empty(len(self.scale) + len(extras)),
            np.empty((len(pieces), meshes.DEGREE, equations.kernel.size)),
        )
        field, h, changes = (
            Field(out, equations.pattern, len(point)),
            np.empty(len(pieces)),
            np.empty((2, len(u))),
        )
        scratch = scratch_for(pieces, field, self.twist)
        job = _Job(
            self.layout,
            equations.code,
            self.twist,
            borders,
            u,
            h,
            point,
            field,
            scratch,
            changes,
            np.zeros(1),
        )
        iterations = _iterate(job, self.rule)
        self.system.work += int(job.updates[0]) * len(pieces) * meshes.DEGREE
        if not iterations:
            raise Rejected(outside_domain=not np.isfinite(out).all())
        return changes[1], iterations

    def _jump(self, u: Array, interval: int) -> tuple[Array, Array]:
        """The outputs of `Course.jumping` at the end of an interval, and their derivatives."""
        (pieces, _, extras), actions = self.split(u), self.actions(u)
        moving = self.course.moving(actions).take([interval, interval + 1], axis=0, mode="wrap")
        residual = self.course.jumping(int(actions[interval]), self.components)
        equations = self.system.declare(residual, self.at, moving=moving)
        field = self._at_points(equations, meshes.TO_RIGHT_END[None] @ pieces[interval, None], extras)
        return field.f[0, 0], field.matrix[0, 0]

    def jumps(self, u: Array) -> list[Jump]:
        if self.is_plain:
            return []
        last, is_forced, turns = self.count(u) - 1, self.course.is_forced, self.system.turns
        found, start, n = [], self.orbit_pieces(u)[0, 0], self.system.size
        for interval in np.union1d(self.breaks(u), [last]).tolist():
            value, matrix = self._jump(u, interval)
            if interval == last:
                value[:n] = start[:n] + unwound(value[:n] - start[:n], turns)
            if interval == last and is_forced:
                periods = max(np.rint((value[n] - start[n]) / value[-1]), 1)
                value[n], matrix[n] = value[n] - periods * value[-1], matrix[n] - periods * matrix[-1]
            found.append(Jump(interval, value[: len(value) - is_forced], matrix[: len(value) - is_forced]))
        return found

    def gains(self, u: Array) -> Array:
        """What each angle, and time in a forced model, gains in a period."""
        gains, n = np.zeros(self.states), self.system.size
        if self.has_angles:
            way = self._jump(u, self.count(u) - 1)[0][:n] - self.orbit_pieces(u)[0, 0, :n]
            turns = self.system.turns
            gains[:n] = turns * np.rint(way / np.where(turns, turns, math.inf))
        gains[n : n + self.course.is_forced] = self.period(u)
        return gains

    def periodic_pieces(self, u: Array) -> Array:
        """The orbit's pieces, scaled, less the steady rise of what `gains`."""
        pieces, gains = self.orbit_pieces(u), self.gains(u)
        rise = meshes.times(self.mesh(u))[..., None] * gains if gains.any() else 0.0
        return (pieces - rise) / self.scale[: self.states]

    def common_turns(self, u: Array) -> int:
        """The most turns that an orbit could be, by its resets, angles and forcing. 0 if there are none."""
        if self.is_plain:
            return 0
        system, actions = self.system, self.actions(u)
        counts = [*np.unique(actions[actions != 0], return_counts=True)[1]] if self.has_actions else []
        if self.has_angles:
            counts += [*self.gains(u)[: system.size][system.turns > 0] / system.turns[system.turns > 0]]
        if self.course.is_forced:
            counts.append(self.period(u) / system.period_at(u[self.at.values]))
        return math.gcd(*map(round, counts))

    def period(self, u: Array) -> float:
        return math.exp(u[self.at.log_period])

    def model_pieces(self, u: Array) -> Array:
        """Those of the model's own states, without the clocks."""
        return self.split(u).pieces[..., : self.system.size]

    def clearance(self, u: Array) -> float:
        """Zero where the orbit grazes a threshold, and negative beyond."""
        (pieces, _, extras), guards = self.split(u), self.system.declare(self.course.guards, self.at)
        return clearance(self.course, self.actions(u), self._at_points(guards, pieces, extras).f)
