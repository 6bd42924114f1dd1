"""Hierarchies for results that look infinitely far ahead."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.types import RealLike
from ..._dilated.baths.hierarchy.ladder import Compute, Converged, Distance, Result
from ..._dilated.baths.hierarchy.replay import hierarchy_of, on_plan
from ..._dilated.convergence.joint_state import JointState
from ..._dilated.convergence.scheme import Scheme, build_continuous, choose_continuous_scheme
from ..._dilated.dynamics.on_hierarchy import converge_from
from ..._dilated.model.model import Model, without_baths
from .runs import sweep_of

# Baths are first fitted over this many of the system's fastest time scale. A longer fit has slower
# terms, which are dear, so it is made only for a result that is seen to settle later.
_FIRST, _MARGIN, _MOST_FITS = 512, 4, 4


@compiled
def _fastest_rate(model: Model, grid: Grid, scheme: Scheme) -> Float[Array, ""]:
    times = grid.t0 + grid.dt * jnp.linspace(0, grid.starts, 16)
    return jax.vmap(build_continuous(model, grid, scheme).generator.rate)(times).max()


def hierarchy_sweep(model: Model, grid: Grid, rung: Rung) -> float:
    """The fastest rate in the hierarchy, times dt. Host."""
    scheme = choose_continuous_scheme(model, None, rung)
    rate = float(_fastest_rate(without_baths(model), grid, scheme))
    return rate * float(grid.dt) if math.isfinite(rate) else 0.0


def converged(
    model: Model,
    grid: Grid,
    source: JointState | None,
    tol: float,
    compute: Compute[Result],
    distance: Distance[Result],
    settling: Callable[[Result], RealLike],
    longest: float = math.inf,
) -> tuple[Converged[Result], float]:
    """The result, and the time that its baths were fitted over, of at most `longest`. Host."""
    duration = longest
    if longest == math.inf:
        duration = _FIRST * float(grid.dt) / (sweep_of(model, grid) or 1.0)
    for fit in range(_MOST_FITS):
        found = converge_from(source, model, grid, duration, tol, compute, distance)
        lasts = min(longest, float(settling(found.result)))
        if not (found.error < 1 and duration < lasts):
            break
        if fit + 1 == _MOST_FITS:  # the limit recedes with every longer fit
            return found._replace(fit=math.inf), duration
        duration = _MARGIN * lasts
    return found, duration


def with_hierarchy(plans: dict[Rung | None, Plan], found: Converged, duration: float) -> Plan:
    """The plan of the result, with room for the hierarchies that check it."""
    rungs = [rung for rung in (found.plan.rung, found.plan.shallower, found.plan.refitted) if rung]
    plan = plans[found.plan.rung]
    assert plan.sampling is not None
    return dataclasses.replace(
        plan,
        rank=max(plans[rung].rank for rung in rungs) if plan.rank else 0,
        hierarchy=found.plan,
        sampling=plan.sampling._replace(duration=float(duration)),
    )


def planned(
    model: Model, grid: Grid, plan: Plan, compute: Compute[Result], distance: Distance[Result]
) -> tuple[Converged[Result], Int[Array, ""]]:
    """The result on a plan's hierarchy, and whether the baths are valid. Traced."""
    assert plan.sampling is not None
    return on_plan(
        model, hierarchy_of(plan, model), grid, plan.sampling.duration, compute, distance
    )
