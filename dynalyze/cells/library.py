"""The library's models by the names that the command line takes."""

from collections.abc import Callable

from dynalyze import cells
from dynalyze.symbolic.model import Model

LIBRARY: dict[str, Callable[[], Model]] = {
    "interneuron": lambda: cells.interneuron(),
    "pyramidal": lambda: cells.pyramidal(),
    "pyramidal-table1": lambda: cells.pyramidal("table1"),
    "pyramidal-printed": lambda: cells.pyramidal("printed"),
    "hodgkin-huxley": lambda: cells.hodgkin_huxley(),
    "morris-lecar": lambda: cells.morris_lecar(),
    "fitzhugh-nagumo": lambda: cells.fitzhugh_nagumo(),
    "lif": lambda: cells.lif(),
    "pl-lif": lambda: cells.pl_lif(),
    "adex": lambda: cells.adex(),
    "izhikevich": lambda: cells.izhikevich(),
}
