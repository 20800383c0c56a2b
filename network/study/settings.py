"""The cortex and the listening conditions of an experiment, as plain values that can be swept and stored."""

import inspect
import json
from collections.abc import Mapping
from typing import Any

from dynalyze import cells
from dynalyze.errors import DynalyzeError, suggestion
from network.auditory.cortex import AuditoryCortex, auditory_cortex

Cortex = Mapping[str, Any]

POPULATIONS = ("E", "I")
_WORDS = ("preset", "weights", "variant")
_NUMBERS = [
    name
    for name in inspect.signature(auditory_cortex).parameters
    if name not in (*_WORDS, "pyramidal", "interneuron")
]


def cortex_from(settings: Cortex | None = None) -> AuditoryCortex:
    """The cortex with these settings.

    A name is an argument of `auditory_cortex`, the pyramidal cell's `variant`, or a cell's own parameter
    after "E." or "I.", as in {"g_E": 0.3, "variant": "table1", "E.g_AHP": 2}.
    """
    values = dict(settings or {})
    models = {"E": cells.pyramidal(variant=values.pop("variant", "adapting")), "I": cells.interneuron()}
    own = [f"{cell}.{name}" for cell in models for name in models[cell].parameters if name != "I_assemble"]
    for name in list(values):
        if name in own:
            models[name[0]] = models[name[0]].with_parameters(**{name[2:]: values.pop(name)})
        elif name in ("n_E", "n_I") and isinstance(values[name], float) and values[name].is_integer():
            values[name] = int(values[name])
        elif name not in (*_NUMBERS, *_WORDS):
            raise DynalyzeError(f"The cortex has no setting {name!r}.{suggestion(name, [*_NUMBERS, *own])}")
    return auditory_cortex(**values, pyramidal=models["E"], interneuron=models["I"])


def cortex_attrs(settings: Cortex | None, *swept: str) -> dict[str, str]:
    """Every fixed setting as JSON, to be stored with a result."""
    values = {"variant": "adapting", **cortex_from(settings).parameters, **(settings or {})}
    return {"cortex": json.dumps({k: v for k, v in values.items() if k not in swept}, default=float)}
