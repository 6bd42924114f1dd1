"""The error that a plan's hierarchy leaves for the present model. Traced code."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._core.checks.tracing import at_once
from ...._core.grid import Grid
from ...._core.hierarchy_plan import HierarchyPlan
from ...._core.precision import compiled
from ...._core.status import Status, flag
from ...._core.types import AnyArray, RealLike
from ...model.bath import Explicit
from ...model.model import Model, without_baths
from ..judgement import judge_fit
from ..planned import exponents_for
from ..resonances import Source, slack_of
from ..sensitivity import Transitions
from .building import sharing
from .importance import missing_level_error, present_missing_level_error
from .transitions import transitions_of


@compiled
def _shares(
    gaps: list[Array],
    safety_factors: Float[Array, " 2"],
    judged: list[tuple[Array, Array]],
    missing: list[Array],
    planned: Float[Array, ""],
    parts: list,
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    valid = jnp.stack([jnp.bool_(True), *(valid for _, valid in judged)]).all()
    for coupling, decays in parts:
        defect = jnp.abs(coupling - coupling.conj().T).max()
        valid &= (defect <= 1e-6 * jnp.abs(coupling).max()) & (decays >= 0).all()
    misfit = jnp.sqrt(sum(misfit**2 for misfit, _ in judged) + jnp.zeros(()))
    shares = (
        jnp.maximum(safety_factors[1] * gaps[1] - safety_factors[0] * gaps[0], misfit),
        jnp.stack(
            [safety_factors[0] * gaps[0], planned, jnp.linalg.norm(jnp.stack(missing))]
        ).max(),
    )
    fit, hierarchy = (jnp.where(jnp.isnan(share), jnp.inf, share) for share in shares)
    return fit, hierarchy, flag(~valid, Status.INVALID_INPUT)


_slack = compiled(slack_of)


def _judged(
    model: Model, plan: HierarchyPlan, grid: Grid, duration: Float[AnyArray, ""]
) -> tuple[list[tuple[AnyArray, AnyArray]], list[AnyArray]]:
    """What no distance shows: each fit's misfit and validity, and each bath's missing error."""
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


def shares_on_plan(
    model: Model, plan: HierarchyPlan, grid: Grid, duration: RealLike, gaps: list[RealLike]
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The errors of the fit and of the truncation, and whether the baths are valid.

    The `gaps` are from the result to the shallower one, and from that to the refitted one.
    """
    judged, missing = _judged(model, plan, grid, duration + np.zeros(()))
    parts = [
        (
            bath.coupling,
            bath.density.exponents.decays if isinstance(bath.density, Explicit) else np.zeros(1),
        )
        for bath in model.baths
    ]
    safety_factors = np.array([plan.depth_caution, plan.fit_caution])
    planned = np.array(missing_level_error(model, plan.rung, plan.shallower))
    return at_once(_shares, gaps, safety_factors, judged, missing, planned, parts)
