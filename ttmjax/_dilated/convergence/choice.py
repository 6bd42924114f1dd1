"""Which treatment a model, a size or a plan calls for, and how it shares out a tolerance."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._core.checks.arguments import as_positive
from ..._core.checks.tracing import is_concrete
from ..._core.compression_plan import Compression
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.hierarchy_plan import BathSize, HierarchyPlan
from ..._core.plan import Plan, require_plan
from ..._core.types import RealLike
from ..baths.hierarchy.building import kept_apart, planned_exponents, require_same_baths
from ..evolution.metered import Meter
from ..lindblad.scheme import Scheme
from ..model.bath import Bath
from ..model.model import Model
from .compressed import CompressedTreatment, has_narrow_line
from .depth_search import DepthSearch
from .hierarchy import HierarchyTreatment
from .lindblad import LindbladTreatment
from .rank_search import fits_in_memory
from .treatment import BathTreatment, Size, SizePlan, SizeSearch, Treatment, has_currents

_LINDBLAD, _HIERARCHY, _COMPRESSED = (
    LindbladTreatment(),
    HierarchyTreatment(),
    CompressedTreatment(),
)
# Up to so many foreseen operators, times the square of the baths' number, a hierarchy is cheaper.
_CHEAP = 2**12
# The same for a batch of qubits, whose compression is one small matrix at this tolerance or more.
_CHEAP_IN_BATCH, _ROUGH = 2**5, 1e-4
# Each treatment of baths, by the type of its sizes.
_OF_BATHS: dict[type, BathTreatment] = {BathSize: _HIERARCHY, Compression: _COMPRESSED}


class Budget(NamedTuple):
    """The default tolerance, and the parts of a tolerance that each approximation may spend."""

    tol: float
    size: float  # 0 where there is one size, so that no results are compared
    projector: float
    endless: float  # for a projector that stands for an infinite time
    doublings: int  # 2 to this power of steps then stands for that time


def budget_of(model: Model) -> Budget:
    """Baths have errors of their own, and their projector is dear."""
    if model.baths:
        return Budget(1e-4, 0.8, 1 / 6, 0.04, 22)
    return Budget(1e-6 if model.dtype == np.complex128 else 1e-3, 0.0, 1.0, 0.01, 26)


def as_tolerance(
    model: Model, tol: RealLike | None, plan: Plan | None, slack: float = 1.0
) -> float:
    """The given tolerance, or else `slack` times that of the plan or the default."""
    if plan is not None:
        require_plan(plan)
        if tol is not None:
            raise TTMError("Both `tol` and `plan` were given. Give one: a plan holds its tol.")
    if tol is None:
        return slack * (plan.tol if plan else budget_of(model).tol)
    if not is_concrete(tol):
        raise TTMError("`tol` chooses sizes, so it cannot be traced. Pass a `plan` in its place.")
    return float(as_positive(tol, "tol"))


def treatments_for(problem: SizeSearch) -> list[BathTreatment]:
    """The treatments to try in turn for the model's baths. Host."""
    model = problem.model
    if model.bath_method == "compressed":
        return [_COMPRESSED]
    if model.bath_method == "hierarchy" or model.depth is not None:
        return [_HIERARCHY]
    if not all(bath.is_plain for bath in model.baths):
        return [_HIERARCHY]
    if not fits_in_memory(problem):
        return [_HIERARCHY]
    if len(model.baths) > 2:  # both converge slowly, and the foresight is far too gloomy
        return [_HIERARCHY, _COMPRESSED]
    cheap = _CHEAP * len(model.baths) ** 2
    batched = problem.is_batched and math.prod(model.dims) == 2 and problem.tol >= _ROUGH
    search = DepthSearch(problem, _CHEAP_IN_BATCH * len(model.baths) ** 2 if batched else cheap)
    if has_narrow_line(planned_exponents(model, search.fits)):
        return [_HIERARCHY, _COMPRESSED]
    if search.seems_within_reach():
        return [HierarchyTreatment(4 * cheap), _COMPRESSED, _HIERARCHY]
    return [_COMPRESSED, _HIERARCHY]


def bath_treatment_of(size: Size) -> BathTreatment:
    return _OF_BATHS[type(size)]


def treatment_of(size: Size) -> Treatment:
    return _LINDBLAD if size is None else bath_treatment_of(size)


def unmerged(sizes: SizePlan) -> SizePlan:
    return kept_apart(sizes) if isinstance(sizes, HierarchyPlan) else sizes


def sizes_in(plan: Plan, model: Model, *starts: object) -> SizePlan:
    """The part of a user's plan that a model with baths needs.

    Traced couplings cannot merge. The sizes then say so, for a start that is correlated with the
    baths must be found in the same hierarchy as the run, whichever of them is traced.
    """
    require_plan(plan)
    if plan.hierarchy is None:
        raise TTMError(
            "`plan` was made for a model without baths. Take it from a run of a model with baths."
        )
    size = plan.hierarchy.sizes[0]
    require_same_baths(model, size.baths)
    merged = {k for bath in size.baths for k in bath.members}
    for k, bath in enumerate(model.baths):
        if not bath.is_plain and (k in merged or isinstance(size, Compression)):
            raise TTMError(
                "`plan` merges or compresses the baths, so it cannot follow the modulation of "
                f"`baths[{k}]`. Take the plan from a run of a model with modulated couplings."
            )
    leaves = jax.tree.leaves((model, starts), is_leaf=lambda leaf: isinstance(leaf, Bath))
    concrete = is_concrete([leaf.coupling for leaf in leaves if isinstance(leaf, Bath)])
    return plan.hierarchy if concrete else unmerged(plan.hierarchy)


def require_currents(model: Model, memory: int | None = None) -> None:
    """Refuse a model or a scheme that has none to give."""
    if memory is not None:
        raise TTMError(
            "Transfer tensors hold the system alone, so `memory` cannot give `currents`. Use `tol` "
            "or `plan` without it."
        )
    if not model.baths:
        raise TTMError(
            "`currents` are those of baths and leads, but the model has none. For jump operators, "
            "take the current as an observable."
        )


def meter_for(model: Model, size: Size, grid: Grid) -> Meter:
    """What reads the currents at this size."""
    if not has_currents(size):
        raise TTMError(
            "`plan`, or a loaded `rho0`, merges the baths, so it cannot give their currents. "
            "Take it from a run with currents=True."
        )
    return bath_treatment_of(size).meter(model, size, grid)


def scheme_for(
    model: Model,
    size: Size,
    starts: int,
    uses: float | None,
    method: str = "auto",
    accuracy: RealLike | None = None,
    rows: int = 1,
) -> Scheme:
    """How to evolve `uses` states through each of `starts` distinct steps, `rows` at once.

    With `uses` None the process is needed between the steps too.
    """
    return treatment_of(size).scheme(model, size, starts, uses, method, accuracy, rows)
