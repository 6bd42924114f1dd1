"""A reference that is correlated with baths lives at one size, which must suit the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks.tracing import frozen
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..convergence.choice import scheme_for, sizes_in, unmerged
from ..convergence.computation import Computation, Converged
from ..convergence.loop import converge, duration_of
from ..convergence.treatment import Size
from ..lindblad.scheme import Scheme, build_process
from ..model.model import Model, without_baths
from .correlated import CorrelatedReference, embeddings_of

# The size was converged for one start. Others may be this many times further off.
_OTHER_STARTS = 10


@compiled
def _maps(model: Model, forms: Array, grid: Grid, scheme: Scheme, steps: int) -> Array:
    process = build_process(model, grid, scheme)
    return process.follow(embeddings_of(process, forms), jnp.arange(steps))[1]


@compiled
def _gap(one: Float[Array, "steps n n"], other: Float[Array, "steps n n"]) -> Float[Array, ""]:
    return jax.lax.stop_gradient(jnp.linalg.norm(one - other, axis=-1).max())


def at_own_size(
    reference: CorrelatedReference,
    model: Model,
    grid: Grid,
    steps: int | None,
    tol: float | None,
    plan: Plan | None,
) -> tuple[Size, Converged, float]:
    """The reference's size, its error for this model from uncorrelated starts, and the limit."""
    assert reference.plan is not None
    size, d = sizes_in(reference.plan, model).sizes[0], model.dims[0]
    other = plan is not None and unmerged(sizes_in(plan, model)).sizes[0] != size
    if other or (tol is not None and tol < reference.plan.tol):
        raise TTMError(
            f"`reference` is correlated with baths in a hierarchy for tol={reference.plan.tol:g}, "
            "and fits no other. Leave out `tol` and `plan`, or give them to optimize_reference."
        )
    steps = steps or max(reference.exact_steps, grid.starts)
    forms = frozen(reference.parameters)[0, :, : (d * model.dims[1]) ** 2]
    (model, grid), tol = frozen((model, grid)), tol or reference.plan.tol
    accuracy = float(np.clip(reference.plan.tol / (32 * steps), 1e-14, 1e-7))

    def compute(model: Model, size: Size) -> Array:
        scheme = scheme_for(model, size, grid.starts, 1, "auto", accuracy, d * d)
        return _maps(without_baths(model), forms, grid, scheme, steps)

    maps = Computation(model, compute, _gap, duration_of(grid, steps))
    return size, converge(model, grid, maps, tol, reference.plan), _OTHER_STARTS * tol
