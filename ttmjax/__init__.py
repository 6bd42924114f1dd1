"""The transfer tensor method in JAX."""

from . import models
from ._core.errors import TTMError
from ._core.grid import Grid
from ._core.status import Status
from ._dilated.coefficients import Cosine, PiecewiseConstant, Pulse, Sampled
from ._dilated.environment import environment_reference
from ._dilated.exact import exact
from ._dilated.extraction import dynamical_maps, model_tensors
from ._dilated.model import Model
from ._dilated.superoperators import liouvillian, propagator
from ._dilated.trainable import TrainableReference
from ._io.read import read_maps
from ._io.storage import load, save
from ._io.ttmsolve import ttmsolve
from ._operational.bootstrap import bootstrap
from ._operational.correlations import correlation, spectrum
from ._operational.diagnose import diagnose
from ._operational.fit import fit_tensors
from ._operational.losses import error_loss, tail_loss
from ._operational.maps import Maps
from ._operational.propagate import propagate
from ._operational.solution import Solution
from ._operational.steady import steady_state
from ._operational.tensors import Tensors, transfer_tensors
from ._workflows.optimize import optimize_reference
from ._workflows.solve import solve

__all__ = [
    "Cosine",
    "Grid",
    "Maps",
    "Model",
    "PiecewiseConstant",
    "Pulse",
    "Sampled",
    "Solution",
    "Status",
    "TTMError",
    "Tensors",
    "TrainableReference",
    "bootstrap",
    "correlation",
    "diagnose",
    "dynamical_maps",
    "environment_reference",
    "error_loss",
    "exact",
    "fit_tensors",
    "liouvillian",
    "load",
    "model_tensors",
    "models",
    "optimize_reference",
    "propagate",
    "propagator",
    "read_maps",
    "save",
    "solve",
    "spectrum",
    "steady_state",
    "tail_loss",
    "transfer_tensors",
    "ttmsolve",
]
