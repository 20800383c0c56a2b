"""Join the outcomes of a grid's points into one Dataset."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dynalyze.sweeps.outcomes import FAILURE, Outcome, Variable, same

MOST_POINTS = 1_000_000


def _labels(values: Sequence[Any]) -> np.ndarray:
    if any(isinstance(value, str) for value in values):
        return np.array([str(value) for value in values])
    return np.array([np.nan if value is None else value for value in values])


def _agreed(attributes: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """An attribute that differs between points would describe the whole wrongly."""
    first, *others = attributes
    return {name: value for name, value in first.items() if all(o.get(name) == value for o in others)}


def _reject_misfits(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """Fail each point with an output of other dimensions, or of text for numbers, than most points have."""

    def form(variable: Variable) -> str:
        return f"{'text' if variable.values.dtype.kind == 'U' else 'numbers'} over {variable.dims}"

    counts = Counter((name, form(variable)) for o in outcomes for name, variable in o.variables.items())
    usual = dict(entry for entry, _ in reversed(counts.most_common()))
    checked = []
    for outcome in outcomes:
        # None and NaN stand for a missing value of any form.
        kept = {
            name: variable
            for name, variable in outcome.variables.items()
            if form(variable) == usual[name] or not same(variable, Variable((), np.array(np.nan), {}))
        }
        failure = outcome.failure
        for name, variable in kept.items():
            if form(variable) != usual[name]:
                failure = f"The output {name!r} is {form(variable)} here, and {usual[name]} elsewhere."
        checked.append(Outcome({} if failure else kept, outcome.attrs, outcome.warnings, failure))
    return checked


def assemble(axes: Mapping[str, Sequence[Any]], outcomes: Sequence[Outcome]) -> xr.Dataset:
    """`outcomes` are in the order of the grid, last axis fastest. Gaps hold NaN, or empty text."""
    outcomes = _reject_misfits(outcomes)
    shape = tuple(map(len, axes.values()))
    by_name: dict[str, dict[int, Variable]] = {}
    sizes: dict[str, int] = {}
    for number, outcome in enumerate(outcomes):
        for name, variable in outcome.variables.items():
            by_name.setdefault(name, {})[number] = variable
            for dim, size in zip(variable.dims, variable.values.shape, strict=True):
                sizes[dim] = max(size, sizes.get(dim, 0))

    coords: dict[str, Any] = {name: _labels(values) for name, values in axes.items()}
    places: dict[tuple[str, int], np.ndarray] = {}
    for name, parts in list(by_name.items()):
        first, attrs = next(iter(parts.values())), _agreed([part.attrs for part in parts.values()])
        if first.coordinate and all(same(first, part) for part in parts.values()):
            if first.values.shape == tuple(sizes[dim] for dim in first.dims):
                coords[name] = (first.dims, first.values, attrs)
                del by_name[name]
        elif first.dims == (name,) and all(len(np.unique(p.values)) == p.values.size for p in parts.values()):
            # Axes that differ between points are joined by label.
            union = np.unique(np.concatenate([part.values for part in parts.values()]))
            places |= {(name, number): union.searchsorted(part.values) for number, part in parts.items()}
            coords[name], sizes[name] = (name, union, attrs), max(len(union), sizes[name])
            del by_name[name]

    variables: dict[str, Any] = {}
    for name, parts in by_name.items():
        dims = next(iter(parts.values())).dims
        inner = tuple(sizes[dim] for dim in dims)
        dtype = np.result_type(*{part.values.dtype for part in parts.values()})
        gaps = len(parts) < len(outcomes) or any(part.values.shape != inner for part in parts.values())
        if gaps and dtype.kind != "U":
            values = np.full((len(outcomes), *inner), np.nan, dtype if dtype.kind in "fc" else float)
        else:
            values = np.zeros((len(outcomes), *inner), dtype)
        for number, part in parts.items():
            own = zip(dims, part.values.shape, strict=True)
            where: Any = (number, *np.ix_(*(places.get((dim, number), np.arange(n)) for dim, n in own)))
            values[where] = part.values
        attrs = _agreed([part.attrs for part in parts.values()])
        variables[f"{name}_values" if name in sizes else name] = (
            (*axes, *dims),
            values.reshape(shape + inner),
            attrs,
        )
    variables[FAILURE] = (tuple(axes), np.array([outcome.failure for outcome in outcomes]).reshape(shape))
    return xr.Dataset(variables, coords, _agreed([o.attrs for o in outcomes if not o.failure] or [{}]))
