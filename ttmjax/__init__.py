"""The transfer tensor method in JAX."""

from . import models
from ._core.errors import TTMError
from ._core.grid import Grid
from ._core.status import Status
from ._dilated.coefficients import Cosine, PiecewiseConstant, Pulse, Sampled
from ._dilated.exact import exact
from ._dilated.extraction import dynamical_maps, model_tensors
from ._dilated.model import Model
from ._dilated.superoperators import liouvillian, propagator
from ._operational.maps import Maps
from ._operational.propagate import propagate
from ._operational.solution import Solution
from ._operational.tensors import Tensors, transfer_tensors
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
    "dynamical_maps",
    "exact",
    "liouvillian",
    "model_tensors",
    "models",
    "propagate",
    "propagator",
    "solve",
    "transfer_tensors",
]
