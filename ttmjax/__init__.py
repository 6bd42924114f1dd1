"""The transfer tensor method in JAX."""

from . import densities, models, plot, units
from ._core.errors import TTMError, TTMWarning
from ._core.grid import Grid
from ._core.plan import Plan
from ._core.status import Status
from ._dilated.convergence.joint_state import PreparedState
from ._dilated.drives.coefficients import Cosine, PiecewiseConstant, Pulse, Sampled
from ._dilated.dynamics.exact import exact
from ._dilated.dynamics.extraction import dynamical_maps, model_tensors
from ._dilated.dynamics.initial_correlations import (
    ProductTerms,
    prepare,
    product_decomposition,
    superchannel,
)
from ._dilated.dynamics.superoperators import liouvillian, propagator
from ._dilated.kernels.nakajima_zwanzig import exact_kernel, exact_master_equation
from ._dilated.model.bath import Bath, Lead
from ._dilated.model.model import Model
from ._dilated.references.correlated import CorrelatedReference
from ._dilated.references.environment import EnvironmentReference, environment_reference
from ._dilated.references.trainable import TrainableReference
from ._io.read import read_maps
from ._io.storage import load, save
from ._io.ttmsolve import ttmsolve
from ._operational.analysis.diagnose import Diagnosis, diagnose
from ._operational.analysis.losses import error_loss, tail_loss
from ._operational.analysis.steady import steady_state
from ._operational.fitting.fit import fit_tensors
from ._operational.generators.time_local import TimeLocal
from ._operational.kernels.from_maps import master_equation
from ._operational.kernels.kernel import Kernel, memory_kernel
from ._operational.kernels.master_equation import MasterEquation
from ._operational.maps.bootstrap import Bands, bootstrap
from ._operational.maps.maps import Maps
from ._operational.maps.physicality import Physicality
from ._operational.maps.preparations import Superchannel
from ._operational.propagation.propagate import propagate
from ._operational.propagation.solution import ErrorShares, Solution
from ._operational.tensors.tensors import FitReport, Tensors, transfer_tensors
from ._workflows.equilibrium.equilibrate import Equilibrium, equilibrate
from ._workflows.equilibrium.two_times import Correlation, Spectrum, correlation, spectrum
from ._workflows.generator.generator import effective_generator
from ._workflows.generator.result import EffectiveGenerator
from ._workflows.multitime.final_state import FinalState
from ._workflows.multitime.multitime import MultiTime, multitime
from ._workflows.multitime.spectrum_2d import Spectrum2D, spectrum_2d
from ._workflows.optimize.optimize import OptimizedReference, optimize_reference
from ._workflows.solve.solve import solve
from ._workflows.sweep.sweep import sweep
from ._workflows.tomography import Tomography, simulate_tomography

__all__ = [
    "Bands",
    "Bath",
    "CorrelatedReference",
    "Correlation",
    "Cosine",
    "Diagnosis",
    "EffectiveGenerator",
    "EnvironmentReference",
    "Equilibrium",
    "ErrorShares",
    "FinalState",
    "FitReport",
    "Grid",
    "Kernel",
    "Lead",
    "Maps",
    "MasterEquation",
    "Model",
    "MultiTime",
    "OptimizedReference",
    "Physicality",
    "PiecewiseConstant",
    "Plan",
    "PreparedState",
    "ProductTerms",
    "Pulse",
    "Sampled",
    "Solution",
    "Spectrum",
    "Spectrum2D",
    "Status",
    "Superchannel",
    "TTMError",
    "TTMWarning",
    "Tensors",
    "TimeLocal",
    "Tomography",
    "TrainableReference",
    "bootstrap",
    "correlation",
    "densities",
    "diagnose",
    "dynamical_maps",
    "effective_generator",
    "environment_reference",
    "equilibrate",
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
    "multitime",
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
    "spectrum_2d",
    "steady_state",
    "superchannel",
    "sweep",
    "tail_loss",
    "transfer_tensors",
    "ttmsolve",
    "units",
]
