"""The classes that our files can hold, and what makes an object of each one whole."""

import math

import jax
import numpy as np

from .._core.compression_plan import Compression, CompressionPlan, Levels, PathLaw
from .._core.errors import TTMError
from .._core.grid import Grid
from .._core.hierarchy_plan import BathPlan, BathSize, FittedPoles, FittedRates, HierarchyPlan
from .._core.operations import Sandwich
from .._core.plan import Plan, Sampling
from .._dilated.convergence.joint_state import PreparedState
from .._dilated.references.correlated import CorrelatedReference
from .._dilated.references.trainable import TrainableReference
from .._operational.kernels.kernel import Kernel
from .._operational.kernels.master_equation import InitialState, MasterEquation
from .._operational.maps.maps import Maps
from .._operational.maps.preparations import Superchannel
from .._operational.propagation.solution import ErrorShares, Solution
from .._operational.tensors.tensors import FitReport, Tensors
from .._workflows.equilibrium.two_times import Correlation, Spectrum
from .._workflows.generator.result import EffectiveGenerator
from .._workflows.multitime.final_state import FinalState, RunEnd
from .._workflows.multitime.multitime import MultiTime
from .._workflows.multitime.spectrum_2d import Spectrum2D
from .._workflows.optimize.optimize import OptimizedReference
from .equilibria import StoredEquilibrium

# The only classes that a file can ask for. Their names, and those of their fields, are part of
# the format. A field that is added to one needs a default, which earlier files then get.
CLASSES: dict[str, type] = {
    "BathPlan": BathPlan,
    "Compression": Compression,
    "CompressionPlan": CompressionPlan,
    "Correlation": Correlation,
    "EffectiveGenerator": EffectiveGenerator,
    "Equilibrium": StoredEquilibrium,
    "ErrorShares": ErrorShares,
    "CorrelatedReference": CorrelatedReference,
    "FinalState": FinalState,
    "FitReport": FitReport,
    "FittedPoles": FittedPoles,
    "FittedRates": FittedRates,
    "Grid": Grid,
    "HierarchyPlan": HierarchyPlan,
    "InitialState": InitialState,
    "Kernel": Kernel,
    "Levels": Levels,
    "Maps": Maps,
    "MasterEquation": MasterEquation,
    "MultiTime": MultiTime,
    "OptimizedReference": OptimizedReference,
    "PathLaw": PathLaw,
    "Plan": Plan,
    "PreparedState": PreparedState,
    "RunEnd": RunEnd,
    "Rung": BathSize,
    "Sampling": Sampling,
    "Sandwich": Sandwich,
    "Solution": Solution,
    "Spectrum": Spectrum,
    "Spectrum2D": Spectrum2D,
    "Superchannel": Superchannel,
    "Tensors": Tensors,
    "TrainableReference": TrainableReference,
}


def _is_family(obj: Maps | Tensors | Kernel) -> bool:
    shape = obj.array.shape
    return (
        len(shape) >= 4
        and obj.array.dtype.kind == "c"
        and shape[-4] == obj.grid.starts
        and shape[-3] > 0
        and shape[-2] == shape[-1] == math.isqrt(shape[-1]) ** 2
    )


def _fits(obj: object) -> bool:
    """Whether the fields agree with each other. Any leading axes are those of a batch."""
    match obj:
        case Grid():
            points = obj.points is None or np.shape(obj.points)[-1:] == (obj.starts + 1,)
            spacing = np.isrealobj(obj.dt) and (np.ndim(obj.dt) > 0 or obj.dt > 0)
            return bool(obj.period >= 1 and obj.transient >= 0 and points and spacing)
        case Maps():
            if not _is_family(obj):
                return False
            starts, length, n, _ = obj.array.shape[-4:]
            noise = (starts, length + 1, n - 1, n, n)
            return obj.covariance is None or obj.covariance.shape[-5:] == noise
        case Tensors():
            opening = obj.opening is None or obj.opening.shape[-2:] == obj.array.shape[-2:]
            return _is_family(obj) and opening
        case Kernel():
            diagonal = (obj.grid.starts + 1, *obj.array.shape[-2:])
            return _is_family(obj) and obj.diagonal.shape[-3:] == diagonal
        case MasterEquation():
            initial = None if obj.initial is None else obj.initial.matrix
            matrices = (obj.inhomogeneous, obj.discrete_inhomogeneous, initial)
            return obj.generator.shape == obj.kernel.diagonal.shape and all(
                part is None or part.shape[-2:] == (obj.kernel.dimension,) * 2 for part in matrices
            )
        case CorrelatedReference():
            (d, e), shape = obj.dims, obj.parameters.shape
            size = len(shape) >= 3 and shape[-2] == d * d > 0 and shape[-1] >= (d * e) ** 2 > 0
            return size and obj.parameters.dtype.kind == "f" and obj.exact_steps >= 0
        case Superchannel():
            return obj.array.ndim >= 4 and obj.array.shape[-3:] == (obj.dimension**2,) * 3
        case FinalState():
            sizes = obj.plan.hierarchy.sizes if obj.plan.hierarchy else (None,)
            levels = (math.prod(obj.dims),) * 2
            return set(sizes) <= {end.size for end in obj.ends} and all(
                end.matrix.shape[-2:] == levels and end.rows.shape[-2:-1] == (1,)
                for end in obj.ends
            )
        case StoredEquilibrium():
            system = obj.states.shape[-2:] == obj.dims[:1] * 2
            return system and obj.matrix.shape == obj.joint.matrix.shape
        case PreparedState():
            d, factors = obj.dims[0], isinstance(obj.operation, Sandwich)
            shapes = {np.shape(part)[-2:] for part in jax.tree.leaves(obj.operation)}
            operation = shapes == {(d if factors else d * d,) * 2}
            return operation and obj.matrix.shape == obj.source.matrix.shape
        case Solution():
            if not isinstance(obj.joint, FinalState | None):
                return False
            times = obj.times.shape[-1:]
            states = obj.states is None or obj.states.shape[-3:-2] == times
            return states and obj.expect.shape[-1:] == times
    return True


def require_fit(obj: object) -> None:
    if not _fits(obj):
        raise TTMError(
            f"the fields of this {type(obj).__name__} do not fit together in shape or range. "
            "Build it with ttmjax's own functions, and save it unchanged."
        )
