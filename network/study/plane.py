"""The runs of Fig. 3 in the conductance plane."""

import xarray as xr

from dynalyze.errors import DynalyzeError
from network.analysis.planes import Planes, planes_of
from network.study.fig3 import Fig3, Report

_OVERVIEW = 1.5  # mS/cm², which holds the whole firing region of the interneuron


def conductance_planes(result: Fig3, progress: Report | None = None) -> Planes:
    """Each cell's firing region, and its rate predicted both ways, from `fig3(..., keep_inputs=True)`."""
    from network.study.panels import full_title, heard, noise_name

    if not (isinstance(result, Fig3) and result.inputs):
        raise DynalyzeError(
            "This needs the result of fig3(..., keep_inputs=True). For a run, use network.conductance_planes."
        )
    settings = xr.Dataset(attrs=result.attrs)
    title = f"The conductance plane, for {heard(settings)}, clean and in {noise_name(settings)}"
    return planes_of(
        result.diagrams, result.inputs, result.attrs, full_title(settings, title), progress, _OVERVIEW
    )
