from . import cells as cells
from .bifurcation.curves import curve as curve
from .bifurcation.cycles import cycles as cycles
from .bifurcation.diagram import diagram as diagram
from .bifurcation.equilibria import equilibria as equilibria
from .bifurcation.firing import fi_curve as fi_curve
from .bifurcation.phase_plane import phase_plane as phase_plane
from .bifurcation.phase_response import phase_response as phase_response
from .bifurcation.points import Kind as Kind
from .bifurcation.points import SpecialPoint as SpecialPoint
from .bifurcation.window import locate_hbp as locate_hbp
from .errors import DynalyzeError as DynalyzeError
from .errors import DynalyzeWarning as DynalyzeWarning
from .formats.loading import load as load
from .formats.opening import open as open
from .integration.simulation import simulate as simulate
from .sweeps.grid import sweep as sweep
from .sweeps.locking import forced as forced
from .sweeps.locking import locking_map as locking_map
from .sweeps.tongue import tongue as tongue
from .symbolic.events import Event as Event
from .symbolic.model import Model as Model

__version__: str
