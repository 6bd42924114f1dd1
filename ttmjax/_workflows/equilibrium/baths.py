"""Hierarchies for results that look infinitely far ahead."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.types import RealLike
from ..._dilated.evolution.joint_state import JointState
from ..._dilated.evolution.on_hierarchy import converge_from
from ..._dilated.evolution.scheme import Scheme, build_continuous, choose_continuous_scheme
from ..._dilated.hierarchy.ladder import Compute, Converged, Distance, Result
from ..._dilated.hierarchy.replay import hierarchy_of, on_plan
from ..._dilated.lindblad.model import Model, without_baths
from .runs import weights_at

# Baths are fitted over this many of the time that the result lives, and at first over at most
# the second number of steps.
_LIFETIMES, _LONGEST = 8, 2**20


@compiled
def _fastest_rate(model: Model, grid: Grid, scheme: Scheme) -> Float[Array, ""]:
    times = grid.t0 + grid.dt * jnp.linspace(0, grid.starts, 16)
    return jax.vmap(build_continuous(model, grid, scheme).generator.rate)(times).max()


def hierarchy_sweep(model: Model, grid: Grid, rung: Rung) -> float:
    """The fastest rate in the hierarchy, times dt. Host."""
    scheme = choose_continuous_scheme(model, None, rung)
    rate = float(_fastest_rate(without_baths(model), grid, scheme))
    return rate * float(grid.dt) if math.isfinite(rate) else 0.0


def _likely_duration(model: Model, grid: Grid) -> float:
    """A fit allows for the decay that its own bath causes, but knows nothing of the jumps."""
    longest = _LONGEST * float(grid.dt)
    if not model.jumps:
        return longest
    times = grid.time(grid.transient) + grid.period * grid.dt * (np.arange(7) + 0.5) / 7
    weights = np.abs(weights_at(without_baths(model), times)).mean(axis=0)[-len(model.jumps) :]
    rates = weights * [np.abs(jump.operator).max() ** 2 for jump in model.jumps]
    return min(longest, 4 * _LIFETIMES / rates[rates > 0].min(initial=math.inf) or longest)


def converged(
    model: Model,
    grid: Grid,
    source: JointState | None,
    tol: float,
    compute: Compute[Result],
    distance: Distance[Result],
    lifetime: Callable[[Result], RealLike],
    longest: float = math.inf,
) -> tuple[Converged[Result], float]:
    """The result, and the time that its baths were fitted over, of at most `longest`. Host."""
    duration = longest if longest < math.inf else _likely_duration(model, grid)
    for _ in range(2):
        found = converge_from(source, model, grid, duration, tol, compute, distance)
        lasts = min(longest, _LIFETIMES * float(lifetime(found.result)))
        if not (found.error <= tol and 2 * duration < lasts):
            break
        duration = lasts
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
    model: Model, plan: Plan, compute: Compute[Result], distance: Distance[Result]
) -> tuple[Converged[Result], Int[Array, ""]]:
    """The result on a plan's hierarchy, and whether the baths are valid. Traced."""
    assert plan.sampling is not None
    return on_plan(model, hierarchy_of(plan, model), plan.sampling.duration, compute, distance)
