from .api import find_orientation as find_orientation
from .api import iterate as iterate
from .api import reconstruct as reconstruct
from .io.load import load_scan as load_scan
from .io.probes import load_probe as load_probe
from .io.result_file import Result as Result
from .io.result_file import load_result as load_result
from .model.algorithms import AWF as AWF
from .model.algorithms import EPIE as EPIE
from .model.algorithms import HIO as HIO
from .model.algorithms import MPIE as MPIE
from .model.algorithms import PIE as PIE
from .model.algorithms import PMACE as PMACE
from .model.algorithms import RPIE as RPIE
from .model.algorithms import SHARP as SHARP
from .model.algorithms import WF as WF
from .model.algorithms import DifferenceMap as DifferenceMap
from .model.algorithms import ErrorReduction as ErrorReduction
from .model.algorithms import SHARPPlus as SHARPPlus
from .model.errors import InputError as InputError
from .model.scan import Scan as Scan
from .model.simulation import Simulation as Simulation
from .simulate.scene import simulate_scan as simulate_scan
from .workflows.compare import compare as compare
from .workflows.inspection import Inspection as Inspection

__version__: str
