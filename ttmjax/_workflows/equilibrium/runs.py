"""Projected runs on a grid of our own choosing, which may stand for an infinite time."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.types import AnyArray
from ..._dilated.convergence.scheme import Scheme, build_process, choose_scheme
from ..._dilated.lindblad.generators import fastest_rate
from ..._dilated.model.model import Model, all_weights, without_baths
from ..._dilated.projection.replay import Sizes, fitted_sizes, replay
from ..._dilated.projection.run import Run, SaveSpec
from ..baths.search import search_hierarchy
from ..solve.tolerance import Request, needed_accuracy, search_rows

# The projector is asked for this share of the tolerance, and never for less than the second.
AIM, FINEST_AIM = 1e-2, 1e-13

_fastest_rate = compiled(fastest_rate)


class Options(NamedTuple):
    """The checked arguments that steer a search."""

    tol: float
    method: str = "auto"
    progress: bool | None = None
    broadened: bool = False


@compiled
def weights_at(model: Model, times: Float[Array, " k"]) -> Float[Array, "k weights"]:
    return jax.vmap(lambda t: all_weights(model, t))(times)


def aim_for(model: Model, tol: float) -> float:
    """A hierarchy has errors of its own, and its projector is dear."""
    return max((4 if model.baths else 1) * AIM * tol, FINEST_AIM, 500 * epsilon(model.dtype))


def horizon_for(model: Model, aim: float) -> int:
    """So many steps that only a drift nearly as slow as rounding could stay below `aim`."""
    return 2 ** int(np.clip(math.log2(aim / (2 * epsilon(float))), 20, 22 if model.baths else 26))


def sweep_of(model: Model, grid: Grid) -> float:
    """The fastest rate in the equation, times dt. Host."""
    times = grid.t0 + grid.dt * grid.starts * (np.arange(32) * (5**0.5 - 1) / 2 % 1)
    sweep = float(_fastest_rate(without_baths(model), times)) * float(grid.dt)
    return sweep if math.isfinite(sweep) else 0.0  # the integrator will name that fault


def subdivided(model: Model, grid: Grid, substeps: float) -> Grid:
    """A finer grid. Without a drive any step will do, and there is no period to keep."""
    if grid.points is not None:
        return grid
    if not model.driven:
        return Grid(grid.dt / substeps, t0=grid.t0)
    count = math.ceil(substeps)
    return Grid(grid.dt / count, grid.period * count, grid.transient * count, grid.t0)


def without_basis(run: Run) -> Run:
    """What is left has the same shapes for many sizes of joint state, and so compiles once."""
    if run.reduced is None or run.reduced.span is None:
        return run
    span = run.reduced.span._replace(basis=np.zeros(0))  # type: ignore[arg-type]
    return run._replace(reduced=run.reduced._replace(span=span))


def scheme_for(
    model: Model, grid: Grid, dense: bool, accuracy: float, hierarchy: Rung | None, rows: int = 1
) -> Scheme:
    method, accuracy = "dense" if dense else "matrix_free", max(accuracy, 20 * epsilon(model.dtype))
    return choose_scheme(model, grid.starts, 1, method, accuracy, hierarchy, rows)


def searched(
    model: Model,
    start: Start,
    grid: Grid,
    keep: SaveSpec,
    sampling: Sampling,
    hierarchy: Rung | None,
    options: Options,
) -> tuple[Run, Plan]:
    """The best run of `start.rows` over the horizon, and a plan that repeats it. Host."""
    request = Request(
        sampling.horizon, sampling.aim, endless=keep.span, broadened=options.broadened
    )
    request = request._replace(method=options.method, progress=options.progress)
    if hierarchy is None:
        found = search_rows(model, np.asarray(start.rows), grid, request, keep)
    else:
        found = search_hierarchy(model, start, grid, request, jax.device_get(keep), hierarchy)
    run, plan = found.outcome[:2]
    return jax.device_get(run), dataclasses.replace(plan, tol=options.tol, sampling=sampling)


@compiled
def _replay(
    model: Model,
    rows: AnyArray,
    grid: Grid,
    scheme: Scheme,
    sizes: Sizes,
    aim: AnyArray,
    keep: SaveSpec,
) -> Run:
    return replay(
        build_process(model, grid, scheme), jnp.asarray(rows), sizes, jnp.asarray(aim), keep
    )


def replayed(
    model: Model,
    rows: Float[AnyArray, "parts size"],
    grid: Grid,
    keep: SaveSpec,
    sampling: Sampling,
    plan: Plan,
    hierarchy: Rung | None,
    method: str,
) -> Run:
    """The run of a plan. Traced."""
    dense = plan.dense if method == "auto" else method == "dense"
    accuracy = needed_accuracy(model, dense, plan.accuracy, sampling.aim)
    scheme = scheme_for(model, grid, dense, accuracy, hierarchy, len(rows))
    sizes = fitted_sizes(plan, grid, sampling.horizon)
    return _replay(without_baths(model), rows, grid, scheme, sizes, np.array(sampling.aim), keep)
