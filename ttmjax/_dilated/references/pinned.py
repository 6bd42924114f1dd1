"""A reference that is correlated with baths lives in one hierarchy, which must suit the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.tracing import frozen
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.status import Status, first_fault, flag
from ..baths.hierarchy.ladder import Converged
from ..baths.hierarchy.replay import hierarchy_of, on_plan
from ..convergence.scheme import Scheme, build_process, choose_scheme
from ..model.model import Model, without_baths
from .correlated import CorrelatedReference, embeddings_of

# The hierarchy was converged for one start. Others may be this many times further off.
_OTHER_STARTS = 10


@compiled
def _maps(model: Model, forms: Array, grid: Grid, scheme: Scheme, steps: int) -> Array:
    process = build_process(model, grid, scheme)
    return process.follow(embeddings_of(process, forms), jnp.arange(steps))[1]


@compiled
def _gap(one: Float[Array, "steps n n"], other: Float[Array, "steps n n"]) -> Float[Array, ""]:
    return jax.lax.stop_gradient(jnp.linalg.norm(one - other, axis=-1).max())


def on_own_hierarchy(
    reference: CorrelatedReference,
    model: Model,
    grid: Grid,
    steps: int | None,
    tol: float | None,
    plan: Plan | None,
    slack: float,
) -> tuple[Converged, Int[Array, ""]]:
    """The error of the reference's hierarchy for this model, judged by uncorrelated starts."""
    assert reference.plan is not None
    own, d = hierarchy_of(reference.plan, model), model.dims[0]
    other = plan is not None and hierarchy_of(plan, model).rung != own.rung
    if other or (tol is not None and tol < reference.plan.tol):
        raise TTMError(
            f"`reference` is correlated with baths in a hierarchy for tol={reference.plan.tol:g}, "
            "and fits no other. Leave out `tol` and `plan`, or give them to optimize_reference."
        )
    steps = steps or max(reference.exact_steps, grid.starts)
    forms = frozen(reference.parameters)[0, :, : (d * model.dims[1]) ** 2]
    fixed, accuracy = frozen(grid), max(1e-14, reference.plan.tol / (32 * steps))

    def compute(model: Model, rung: Rung) -> Array:
        scheme = choose_scheme(model, grid.starts, 1, "auto", min(accuracy, 1e-7), rung, d * d)
        return _maps(without_baths(model), forms, fixed, scheme, steps)

    duration = fixed.time(np.array(steps)) - fixed.time(np.array(0))
    found, valid = on_plan(frozen(model), own, grid, duration, compute, _gap)
    allowed = _OTHER_STARTS * slack * (tol or reference.plan.tol)
    return found, first_fault(valid, flag(found.error > allowed, Status.TOLERANCE_NOT_MET))
