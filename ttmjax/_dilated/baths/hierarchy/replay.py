"""The error that a plan's hierarchy leaves for the present model. Traced code."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._core.checks.tracing import at_once, to_host
from ...._core.grid import Grid
from ...._core.hierarchy_plan import BathPlan, HierarchyPlan
from ...._core.precision import compiled
from ...._core.status import Status, first_fault, flag
from ...._core.types import RealLike
from ...model.bath import Explicit
from ...model.model import Model, without_baths
from ..judgement import judge_fit
from ..resonances import Source, slack_of
from ..sensitivity import Transitions
from .building import as_built, planned_exponents, sharing, without_exchange
from .importance import missing_level_error, present_missing_level_error
from .pole_fitter import judge_poles
from .transitions import at_peak, transitions_of


@compiled
def _misfit(
    judged: list[tuple[Array, Array]], parts: list
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    valid = jnp.stack([jnp.bool_(True), *(valid for _, valid in judged)]).all()
    for coupling, decays in parts:
        defect = jnp.abs(coupling - coupling.conj().T).max()
        valid &= (defect <= 1e-6 * jnp.abs(coupling).max()) & (decays >= 0).all()
    misfit = jnp.sqrt(sum(misfit**2 for misfit, _ in judged) + jnp.zeros(()))
    return misfit, flag(~valid, Status.INVALID_INPUT)


@compiled
def _shares(
    gaps: list[Array],
    safety_factors: Float[Array, " 2"],
    misfit: Float[Array, ""],
    missing: list[Array],
    planned: Float[Array, ""],
) -> tuple[Float[Array, ""], ...]:
    shares = (
        jnp.maximum(safety_factors[1] * gaps[1] - safety_factors[0] * gaps[0], misfit),
        jnp.stack(
            [safety_factors[0] * gaps[0], planned, jnp.linalg.norm(jnp.stack(missing))]
        ).max(),
    )
    return tuple(jnp.where(jnp.isnan(share), jnp.inf, share) for share in shares)


_slack = compiled(slack_of)


def fits_on_plan(
    model: Model, planned: tuple[BathPlan, ...], grid: Grid, duration: RealLike
) -> tuple[Float[Array, ""], Int[Array, ""], list[Source]]:
    """The misfit of the baths, which no distance shows, whether they are valid, and their terms."""
    baths, fits, exponents = model.baths, sharing(planned), planned_exponents(model, planned)
    duration, systems = duration + np.zeros(()), dict[int, Transitions]()
    explicit = [[k] for k, bath in enumerate(planned) if bath.fit is None]
    for members in [*explicit, *fits.values()]:
        couplings = [baths[k].coupling for k in members]
        found = at_once(transitions_of, without_baths(model), couplings, grid)
        systems |= dict.fromkeys(members, found)
    sources = lambda: [
        Source(exponents[k], systems[k].sidebands, systems[k].static) for k in range(len(baths))
    ]
    slack = at_once(_slack, sources(), systems[0].loss, duration)
    for k, found in systems.items():
        systems[k] = found._replace(sidebands=found.sidebands._replace(slack=slack))
    judged = [
        judge_fit([baths[k] for k in ks], [exponents[k] for k in ks], systems[ks[0]], fit, duration)
        for fit, ks in fits.items()
    ]
    parts = [
        (
            bath.coupling,
            bath.density.exponents.decays if isinstance(bath.density, Explicit) else np.zeros(1),
        )
        for bath in baths
    ]
    return *at_once(_misfit, judged, parts), sources()


def shares_on_plan(
    model: Model, plan: HierarchyPlan, grid: Grid, duration: RealLike, gaps: list[RealLike]
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The errors of the fit and of the truncation, and whether the baths are valid.

    The `gaps` are from the result to the shallower one, and from that to the refitted one.
    """
    model, duration = at_peak(model, grid), duration + np.zeros(())
    built, plans = without_exchange(model, plan.rung.baths)
    nothing: tuple = np.zeros(()), flag(False, Status.OK), []
    misfit, valid, sources = fits_on_plan(built, plans, grid, duration) if plans else nothing
    every, their_plans = as_built(model, plan.rung.baths)
    for bath, own in zip(every.baths, their_plans, strict=True):
        if own.rotating:
            more, usable = judge_poles(model, bath, own, grid, duration)
            misfit = (to_host(misfit) ** 2 + more**2) ** 0.5
            valid = first_fault(valid, flag(~usable, Status.INVALID_INPUT))
    missing = [np.zeros(())] + [
        present_missing_level_error(bath, own, plan, source, duration)
        for bath, own, source in zip(built.baths, plans, sources, strict=True)
    ]
    safety_factors = np.array([plan.depth_caution, plan.fit_caution])
    planned = np.array(missing_level_error(model, plan.rung, plan.shallower))
    fit, truncation = at_once(_shares, gaps, safety_factors, misfit, missing, planned)
    return fit, truncation, valid
