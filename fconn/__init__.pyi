from . import decomposition as decomposition
from . import network as network
from . import plotting as plotting
from . import simulation as simulation
from .atlas import Atlas as Atlas
from .covariance.estimators import LagSparseCovariance as LagSparseCovariance
from .covariance.estimators import SmoothedSparseCovariance as SmoothedSparseCovariance
from .covariance.estimators import SparseCovariance as SparseCovariance
from .covariance.lag import pearson as pearson
from .covariance.smoothed.presmoothing import smooth_curves as smooth_curves
from .curves import Curves as Curves
from .errors import FconnWarning as FconnWarning
from .errors import InputError as InputError
from .extraction.extract import extract_curves as extract_curves
from .inference.compare import compare_groups as compare_groups
from .inference.stability import edge_stability as edge_stability
from .io.atlas.loading import load_atlas as load_atlas
from .io.cohort.joining import join_curves as join_curves
from .io.cohort.participants import assign_groups as assign_groups
from .io.cohort.participants import read_participants as read_participants
from .io.cohort.signals import read_curves as read_curves
from .io.store.archive import save as save
from .io.store.results import Results as Results
from .io.store.results import load as load
from .study.interface import run_study as run_study

__version__: str
