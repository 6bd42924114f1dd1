"""The one loop that converges a computation over the size of its environment, or replays a plan."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.sharing import sharing_work
from ..._core.checks.tracing import frozen, is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..model.model import Model
from .choice import bath_treatment_of, sizes_in
from .computation import Computation, Converged, Result
from .search import search_sizes
from .treatment import SizePlan


def can_search(*inputs: object) -> bool:
    """Whether sizes can be chosen from these now, which they cannot under a transform."""
    return is_concrete(inputs) and not is_staging()


class PlanNeeded(TTMError):
    """A search was asked for under a transform."""

    same_baths = False  # the transform leaves the baths as they are


def require_search(what: str, planner: str, model: Model, *inputs: object) -> None:
    if not can_search(model, *inputs):
        error = PlanNeeded(
            f"Without a plan this call chooses {what}, so it cannot run under jit, vmap or grad. "
            f"Outside them, take plan = {planner}.plan for one case, and pass plan=plan inside."
        )
        error.same_baths = is_concrete(model.baths)
        raise error


def duration_of(grid: Grid, steps: int, starts: int = 1) -> Float[AnyArray, ""]:
    """The longest that `steps` steps last from any of the first `starts`."""
    first = np.arange(1 if grid.points is None else starts)
    return (grid.time(first + max(1, steps)) - grid.time(first)).max()


@compiled
def largest_gap(
    one: Complex[Array, "... a b"], other: Complex[Array, "... a b"], d: int, summed: bool = False
) -> Float[Array, ""]:
    """A bound on the trace norm of the difference of two states, or of two maps' outputs."""
    gaps = jnp.linalg.norm(one - other, axis=(-2, -1))
    return d**0.5 * (gaps.sum(axis=-1) if summed else gaps).max()


def _on_plan(
    model: Model, grid: Grid, computation: Computation[Result], sizes: SizePlan
) -> Converged[Result]:
    inputs, compute, distance, duration = computation[:4]
    size = sizes.sizes[0]
    with sharing_work() as work:
        result, fixed = compute(inputs, size), work.frozen(inputs)
        check = functools.cache(lambda at: frozen(result if at == size else compute(fixed, at)))
        apart = lambda *at: distance(*map(check, at))
        estimate, valid = bath_treatment_of(size).error_on_plan(
            work.frozen(model), sizes, frozen(grid), frozen(duration), apart
        )
    return Converged((result,), estimate, valid, duration)


def converge(
    model: Model, grid: Grid, computation: Computation[Result], tol: float, plan: Plan | None
) -> Converged[Result]:
    """The result at a size that meets its share of `tol`, or at the best within reach.

    With a `plan` this works under any transform, and the plan's own checks give the error.
    """
    if not model.baths:
        return Converged((computation.compute(computation.inputs, None),))
    if plan is not None:
        sizes = sizes_in(plan, model, computation.inputs, computation.source)
        return _on_plan(model, grid, computation, sizes)
    return search_sizes(model, grid, computation, tol)
