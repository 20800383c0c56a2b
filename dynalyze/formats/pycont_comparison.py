"""Our special points beside PyCont's, for one branch."""

from dataclasses import dataclass

import numpy as np

from dynalyze.bifurcation.equilibria.branch import Branch
from dynalyze.formats.pycont import PyContResult, run_pycont

_STEPS = 300  # that PyCont takes at least, over the length of the branch
_SAME_POINT = 1e-3  # of the extent of the branch, in the parameter and in each state


@dataclass(frozen=True)
class Pair:
    """A point's value in each program, or None where that program has no such point."""

    kind: str
    dynalyze: float | None
    pycont: float | None

    @property
    def difference(self) -> float | None:
        return None if self.dynalyze is None or self.pycont is None else self.pycont - self.dynalyze


def compare(branch: Branch) -> tuple[list[Pair], PyContResult]:
    """Start PyCont at one equilibrium of the branch, and pair the points that the two programs find."""
    rows = np.column_stack([branch.states, branch.values])
    ours = np.array([[*point.state.values(), point.value] for point in branch.points]).reshape(
        -1, rows.shape[1]
    )
    extent = np.maximum(np.ptp(rows, axis=0), 1e-6 * np.abs(rows).max(axis=0) + 1e-300)
    # The start is as far as can be from the special points and the ends.
    marks = np.concatenate([ours, rows[[0, -1]]])
    start = branch[int(np.abs((rows[:, None] - marks) / extent).max(axis=2).min(axis=1).argmax())]
    result = run_pycont(
        start.model.with_initial(**start.state),
        branch.parameter,
        branch.span,
        max_step=float(np.linalg.norm(np.diff(rows, axis=0), axis=1).sum()) / _STEPS,
        max_points=2 * _STEPS,
    )
    pairs, unpaired = [], list(result.points)
    for point, row in zip(branch.points, ours, strict=True):
        distances = {
            index: np.abs((np.array([*other.state.values(), other.value]) - row) / extent).max()
            for index, other in enumerate(unpaired)
            if other.kind == point.kind
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        theirs = None if nearest is None or distances[nearest] > _SAME_POINT else unpaired.pop(nearest).value
        pairs.append(Pair(str(point.kind), point.value, theirs))
    return pairs + [Pair(other.kind, None, other.value) for other in unpaired], result
