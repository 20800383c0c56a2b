"""The model library. Units are ms, mV, µA/cm² and mS/cm² for the conductance-based cells."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
