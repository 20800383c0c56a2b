"""Bifurcation analysis and simulation from one SymPy definition of a model."""

import atexit
import gc
import sys

import lazy_loader

__version__ = "0.2.0"
_find, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_unseen = set(__all__)
# Python then searches SymPy's objects for cycles once less as it ends. Its later searches free everything.
atexit.register(gc.disable)


def __getattr__(name: str) -> object:
    """What an import makes is there to stay, so it joins the oldest generation unsearched for cycles."""
    is_first = name in _unseen
    _unseen.discard(name)
    if not (is_first and gc.isenabled()) or gc.get_freeze_count():
        return _find(name)
    modules = len(sys.modules)
    gc.disable()
    try:
        return _find(name)
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
            gc.unfreeze()
        gc.enable()
