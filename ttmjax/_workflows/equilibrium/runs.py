"""Projected runs on a grid of our own choosing, which may stand for an infinite time."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray
from ..._dilated.evolution.scheme import Scheme, build_process, choose_scheme
from ..._dilated.lindblad.generators import fastest_rate
from ..._dilated.lindblad.model import Model
from ..._dilated.projection.replay import Sizes, fitted_sizes, replay
from ..._dilated.projection.run import Keep, Run
from ..solve.tolerance import Request, search_rows

# The projector is asked for this share of the tolerance, and never for less than the second.
AIM, FINEST_AIM = 1e-2, 1e-13

_fastest_rate = compiled(fastest_rate)


class Options(NamedTuple):
    """The checked arguments that steer a search."""

    tol: float
    method: str = "auto"
    progress: bool | None = None


def horizon_for(aim: float) -> int:
    """So many steps that only a drift as slow as rounding could stay below `aim` over them."""
    return 2 ** int(np.clip(math.log2(aim / (2 * epsilon(float))), 20, 26))


def sweep_of(model: Model, grid: Grid) -> float:
    """The fastest rate in the equation, times dt. Host."""
    times = grid.t0 + grid.dt * grid.starts * (np.arange(32) * (5**0.5 - 1) / 2 % 1)
    sweep = float(_fastest_rate(model, times)) * float(grid.dt)
    return sweep if math.isfinite(sweep) else 0.0  # the integrator will name that fault


def subdivided(model: Model, grid: Grid, substeps: float) -> Grid:
    """A finer grid. Without a drive any step will do, and there is no period to keep."""
    if grid.points is not None:
        return grid
    if not model.driven:
        return Grid(grid.dt / substeps, t0=grid.t0)
    count = math.ceil(substeps)
    return Grid(grid.dt / count, grid.period * count, grid.transient * count, grid.t0)


def scheme_for(
    model: Model, grid: Grid, dense: bool, accuracy: float, hierarchy: Hashable
) -> Scheme:
    accuracy = max(accuracy, 20 * epsilon(model.dtype))
    return choose_scheme(model, grid.starts, 1, "dense" if dense else "matrix_free", accuracy)


def searched(
    model: Model,
    rows: Float[AnyArray, "parts size"],
    grid: Grid,
    keep: Keep,
    sampling: Sampling,
    hierarchy: Hashable,
    options: Options,
) -> tuple[Run, Plan]:
    """The best run over the sampling's horizon, and a plan that repeats it. Host."""
    request = Request(sampling.horizon, sampling.aim, endless=keep.span)
    request = request._replace(method=options.method, progress=options.progress)
    run, plan = search_rows(model, np.asarray(rows), grid, request, keep).outcome[:2]
    return jax.device_get(run), dataclasses.replace(plan, tol=options.tol, sampling=sampling)


@compiled
def _replay(
    model: Model, rows: Array, grid: Grid, scheme: Scheme, sizes: Sizes, aim: Array, keep: Keep
) -> Run:
    return replay(build_process(model, grid, scheme), rows, sizes, aim, keep)


def replayed(
    model: Model,
    rows: Float[AnyArray, "parts size"],
    grid: Grid,
    keep: Keep,
    sampling: Sampling,
    plan: Plan,
    method: str,
) -> Run:
    """The run of a plan. Traced."""
    dense = plan.dense if method == "auto" else method == "dense"
    scheme = scheme_for(model, grid, dense, plan.accuracy, plan.hierarchy)
    sizes = fitted_sizes(plan, grid, sampling.horizon)
    return _replay(model, rows, grid, scheme, sizes, np.array(sampling.aim), keep)
