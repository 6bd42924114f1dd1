"""The treatment of baths by the hierarchical equations of motion."""

import math
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from jaxtyping import Int

from ..._core.checks.arguments import require_choice
from ..._core.checks.tracing import at_once
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.hierarchy_plan import BathSize, HierarchyPlan
from ..._core.types import AnyArray, RealLike
from ..baths.hierarchy.building import build_hierarchy, ingredients
from ..baths.hierarchy.host_process import host_hierarchy
from ..baths.hierarchy.indices import padded
from ..baths.hierarchy.meter import fields_of, first_tier
from ..baths.hierarchy.preconditioner import preconditioner_for
from ..baths.hierarchy.replay import shares_on_plan
from ..baths.meter import bath_meter
from ..evolution.integrator import as_accuracy
from ..evolution.metered import Meter
from ..lindblad.costs import rate_at
from ..lindblad.scheme import METHODS, SMALL, Scheme, structure_unless_small
from ..model.model import Model, exchanges_in
from ..projection.host_runner import HostRunner
from .depth_search import DepthSearch
from .treatment import (
    Apart,
    BathTreatment,
    Estimate,
    Request,
    Route,
    Size,
    SizePlan,
    SizeSearch,
    sample_times,
)


def _require_method(method: str) -> None:
    require_choice(method, "method", METHODS)
    if method == "dense":
        raise TTMError(
            'method="dense" cannot take a model with baths, whose hierarchy is never stored as a '
            'matrix. Use "auto".'
        )


class HierarchyTreatment(BathTreatment):
    """A size is a fit of each bath, and the auxiliary density operators that are kept."""

    def __init__(self, most_operators: float = math.inf) -> None:
        """The search gives up at so many operators."""
        self.most_operators = most_operators

    def scheme(
        self,
        model: Model,
        size: Size,
        starts: int,
        uses: float | None,
        method: str,
        accuracy: RealLike | None,
        rows: int,
    ) -> Scheme:
        _require_method(method)
        baths = build_hierarchy(model, cast(BathSize, size), rows)
        structure = structure_unless_small(model)
        return Scheme(False, structure, as_accuracy(accuracy, model.dtype), baths)

    def meter(self, model: Model, size: Size, grid: Grid) -> Meter:
        tables, terms, exchange = ingredients(model, cast(BathSize, size), 1)
        fields = at_once(fields_of, terms, exchanges_in(model))
        layout = fields, first_tier(tables, terms), exchange.modulations
        return bath_meter(model, cast(BathSize, size).baths, *layout, grid)

    def preconditioner(self, model: Model, size: Size) -> Callable | None:
        """Poles make the equations stiff, and link the tiers weakly. Slow modes do the opposite."""
        entries = math.prod(model.dims) ** 2
        if model.driven or entries > SMALL or not exchanges_in(model):
            return None
        tables, terms, _ = ingredients(model, cast(BathSize, size), 1)
        return preconditioner_for(padded(tables, entries), terms)

    def routes(
        self, model: Model, size: Size, grid: Grid, request: Request, parts: int
    ) -> Iterator[Route]:
        _require_method(request.method)
        small = host_hierarchy(model, grid, cast(BathSize, size), parts)
        if small is None:
            yield from super().routes(model, size, grid, request, parts)
            return
        times, dt = sample_times(grid)
        sweep = float(np.nan_to_num(dt * small.integrator.rate(rate_at(model, times)), posinf=0))
        build = lambda accuracy: HostRunner(small.with_accuracy(accuracy))
        route = self.stiff_route(build, small.size, sweep, size, grid, request, parts)
        yield route._replace(effort=route.effort._replace(settles=not request.endless))

    def search(self, problem: SizeSearch) -> Iterator[Estimate]:
        return DepthSearch(problem, self.most_operators).estimates()

    def error_on_plan(
        self, model: Model, sizes: SizePlan, grid: Grid, duration: RealLike, apart: Apart
    ) -> tuple[Estimate, Int[AnyArray, ""]]:
        plan = cast(HierarchyPlan, sizes)
        gaps = [apart(plan.rung, plan.shallower), np.zeros(())]
        if plan.refitted is not None:
            gaps[1] = apart(plan.shallower, plan.refitted)
        fit, truncation, valid = shares_on_plan(model, plan, grid, duration, gaps)
        return Estimate(plan, fit, truncation), valid

    def why_not(self, model: Model, estimate: Estimate) -> str:
        plan = cast(HierarchyPlan, estimate.sizes)
        size = f"{plan.operators:,} operators" if plan.operators else "its size"
        if any(bath.fermionic for bath in model.baths) and not estimate.fit > estimate.truncation:
            return (
                f"The leads' hierarchy has an error of {min(2, float(estimate.truncation)):.1e} at "
                f"{size}, the most within reach{' of its `depth`' * bool(model.depth)}. Tunnelling "
                "of high order matters where Γ is large beside the temperature, as in the Kondo "
                "regime. Raise the temperature, weaken the coupling, or use a larger tol."
            )
        if not estimate.truncation < 2:
            remedy = (
                "Try a larger `depth`, or leave it out"
                if model.depth
                else "No hierarchy within reach is stable"
            )
            return (
                f"The baths' hierarchy is unstable or far from converged at {size}. {remedy}. That "
                "happens for a strong, slow or cold bath; put its slowest or narrowest modes into "
                "the environment with `dims` and `jumps`, or use a path-integral method."
            )
        if estimate.fit > estimate.truncation:
            return self.why_no_fit(model, estimate)
        limit = f"depth={model.depth}" if model.depth else "the largest size within reach"
        return (
            f"The baths' hierarchy has an error of {float(estimate.truncation):.1e} with {size}, "
            f"at {limit}. Use a larger tol{' or `depth`' * bool(model.depth)}, or throw=False for "
            "this result."
        )
