"""A result on the hierarchy of a plan, with its own error. This works under any transform."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._core.checks.tracing import at_once, frozen
from ...._core.errors import TTMError
from ...._core.grid import Grid
from ...._core.hierarchy_plan import HierarchyPlan
from ...._core.plan import Plan, require_plan
from ...._core.precision import compiled
from ...._core.status import Status, flag
from ...._core.types import AnyArray, RealLike
from ...model.bath import Explicit
from ...model.model import Model, without_baths
from ..judgement import judge_fit
from ..planned import exponents_for
from ..resonances import Source, slack_of
from ..sensitivity import Transitions
from .building import require_same_baths, sharing
from .importance import missing_level_error, present_missing_level_error
from .ladder import Compute, Converged, Distance, Result
from .transitions import transitions_of


def hierarchy_of(plan: Plan, model: Model) -> HierarchyPlan:
    """The part of a user's plan that a model with baths needs."""
    require_plan(plan)
    if plan.hierarchy is None:
        raise TTMError(
            "`plan` was made for a model without baths. Take it from a run of a model with baths."
        )
    require_same_baths(model, plan.hierarchy.rung)
    return plan.hierarchy


@compiled
def _shares(
    gaps: list[Array],
    cautions: Float[Array, " 2"],
    judged: list[tuple[Array, Array]],
    unwatched: list[Array],
    planned: Float[Array, ""],
    parts: list,
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    valid = jnp.stack([jnp.bool_(True), *(valid for _, valid in judged)]).all()
    for coupling, decays in parts:
        defect = jnp.abs(coupling - coupling.conj().T).max()
        valid &= (defect <= 1e-6 * jnp.abs(coupling).max()) & (decays >= 0).all()
    misfit = jnp.sqrt(sum(misfit**2 for misfit, _ in judged) + jnp.zeros(()))
    shares = (
        jnp.maximum(cautions[1] * gaps[1] - cautions[0] * gaps[0], misfit),
        jnp.stack([cautions[0] * gaps[0], planned, jnp.linalg.norm(jnp.stack(unwatched))]).max(),
    )
    fit, hierarchy = (jnp.where(jnp.isnan(share), jnp.inf, share) for share in shares)
    return fit, hierarchy, flag(~valid, Status.INVALID_INPUT)


_slack = compiled(slack_of)


def _judged(
    model: Model, plan: HierarchyPlan, grid: Grid, duration: Float[AnyArray, ""]
) -> tuple[list[tuple[AnyArray, AnyArray]], list[AnyArray]]:
    """What no distance shows: each fit's misfit and validity, and each bath's unwatched error."""
    baths, fits = model.baths, sharing(plan.rung)
    exponents = {
        k: bath.density.exponents
        for k, bath in enumerate(baths)
        if isinstance(bath.density, Explicit)
    }
    felt: dict[int, Transitions] = {}
    for members in [*([k] for k in exponents), *fits.values()]:
        couplings = [baths[k].coupling for k in members]
        found = at_once(transitions_of, without_baths(model), couplings, grid)
        felt |= dict.fromkeys(members, found)
    for fit, members in fits.items():
        exponents |= zip(members, exponents_for([baths[k] for k in members], fit), strict=True)
    sources = lambda: [
        Source(exponents[k], felt[k].sidebands, felt[k].static) for k in range(len(baths))
    ]
    slack = at_once(_slack, sources(), felt[0].loss, duration)
    for k, found in felt.items():
        felt[k] = found._replace(sidebands=found.sidebands._replace(slack=slack))
    judged = [
        judge_fit([baths[k] for k in ks], [exponents[k] for k in ks], felt[ks[0]], fit, duration)
        for fit, ks in fits.items()
    ]
    each = zip(baths, plan.rung.baths, sources(), strict=True)
    return judged, [
        present_missing_level_error(bath, own, plan, at, duration) for bath, own, at in each
    ]


def on_plan(
    model: Model,
    plan: HierarchyPlan,
    grid: Grid,
    duration: RealLike,
    compute: Compute[Result],
    distance: Distance[Result],
) -> tuple[Converged[Result], Int[Array, ""]]:
    """As `converge`, for a plan, with a status that tells whether the baths are valid."""
    result, fixed = compute(model, plan.rung), frozen(model)
    shallower = frozen(compute(fixed, plan.shallower))
    gaps = [distance(frozen(result), shallower), np.zeros(())]
    if plan.refitted is not None:
        gaps[1] = distance(shallower, frozen(compute(fixed, plan.refitted)))
    judged, unwatched = _judged(fixed, plan, frozen(grid), frozen(duration) + np.zeros(()))
    parts = [
        (
            bath.coupling,
            bath.density.exponents.decays if isinstance(bath.density, Explicit) else np.zeros(1),
        )
        for bath in fixed.baths
    ]
    cautions = np.array([plan.depth_caution, plan.fit_caution])
    planned = np.array(missing_level_error(model, plan.rung, plan.shallower))
    fit, hierarchy, status = at_once(_shares, gaps, cautions, judged, unwatched, planned, parts)
    return Converged(result, plan, fit, hierarchy), status
