"""The transfer tensor method in JAX."""

from . import models, plot
from ._core.errors import TTMError
from ._core.grid import Grid
from ._core.status import Status
from ._dilated.coefficients import Cosine, PiecewiseConstant, Pulse, Sampled
from ._dilated.environment import environment_reference
from ._dilated.exact import exact
from ._dilated.extraction import dynamical_maps, model_tensors
from ._dilated.initial_correlations import prepare, product_decomposition, superchannel
from ._dilated.model import Model
from ._dilated.nakajima_zwanzig import exact_kernel, exact_master_equation
from ._dilated.superoperators import liouvillian, propagator
from ._dilated.trainable import TrainableReference
from ._io.read import read_maps
from ._io.storage import load, save
from ._io.ttmsolve import ttmsolve
from ._operational.bootstrap import bootstrap
from ._operational.continuum import master_equation
from ._operational.correlations import correlation, spectrum
from ._operational.diagnose import diagnose
from ._operational.fit import fit_tensors
from ._operational.kernel import memory_kernel
from ._operational.losses import error_loss, tail_loss
from ._operational.maps import Maps
from ._operational.propagate import propagate
from ._operational.solution import Solution
from ._operational.steady import steady_state
from ._operational.tensors import Tensors, transfer_tensors
from ._workflows.optimize import optimize_reference
from ._workflows.solve import solve
from ._workflows.sweep import sweep
from ._workflows.tomography import simulate_tomography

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
    "exact_kernel",
    "exact_master_equation",
    "fit_tensors",
    "liouvillian",
    "load",
    "master_equation",
    "memory_kernel",
    "model_tensors",
    "models",
    "optimize_reference",
    "plot",
    "prepare",
    "product_decomposition",
    "propagate",
    "propagator",
    "read_maps",
    "save",
    "simulate_tomography",
    "solve",
    "spectrum",
    "steady_state",
    "superchannel",
    "sweep",
    "tail_loss",
    "transfer_tensors",
    "ttmsolve",
]
