from . import designs as designs
from . import kernels as kernels
from . import plots as plots
from .autologistic.model import AutologisticNetwork as AutologisticNetwork
from .autologistic.process import AutologisticProcess as AutologisticProcess
from .data.graph import Graph as Graph
from .data.longitudinal import Longitudinal as Longitudinal
from .data.panel import Panel as Panel
from .data.table import read_table as read_table
from .hidden_markov.model import HiddenMarkovNetwork as HiddenMarkovNetwork
from .hidden_markov.process import HiddenMarkovProcess as HiddenMarkovProcess
from .latent.model import LatentNetworkLogit as LatentNetworkLogit
from .latent.process import LatentNetworkProcess as LatentNetworkProcess
from .runtime.errors import BoundaryWarning as BoundaryWarning
from .runtime.errors import ConvergenceWarning as ConvergenceWarning
from .runtime.errors import DataError as DataError
from .runtime.errors import DataWarning as DataWarning
from .runtime.errors import IdentificationWarning as IdentificationWarning
from .runtime.errors import NetfieldWarning as NetfieldWarning
from .runtime.errors import NotEstimableWarning as NotEstimableWarning
from .runtime.errors import SamplingWarning as SamplingWarning
from .runtime.errors import SizeLimitError as SizeLimitError
from .study.recovery import edge_recovery as edge_recovery
from .study.replicate import read_study as read_study
from .study.replicate import replicate as replicate
from .study.results import Study as Study

__version__: str
