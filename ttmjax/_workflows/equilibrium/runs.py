"""Projected runs on a grid of our own choosing, which may stand for an infinite time."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._dilated.convergence.choice import budget_of, scheme_for
from ..._dilated.convergence.projector import find_run, replay_run
from ..._dilated.convergence.treatment import Request, Size
from ..._dilated.evolution.metered import Meter
from ..._dilated.lindblad.scheme import Scheme
from ..._dilated.model.model import Model, all_weights
from ..._dilated.projection.run import Run, SaveSpec

# The projector is never asked for less than this.
FINEST_AIM = 1e-13


class Options(NamedTuple):
    """The checked arguments that steer a run. With a `plan`, nothing is searched for."""

    tol: float
    method: str = "auto"
    plan: Plan | None = None
    broadened: bool = False
    currents: float = 0.0  # their expected scale in a meter's units, or 0 if none are read


@compiled
def weights_at(model: Model, times: Float[Array, " k"]) -> Float[Array, "k weights"]:
    return jax.vmap(lambda t: all_weights(model, t))(times)


def aim_for(model: Model, tol: float) -> float:
    return max(budget_of(model).endless * tol, FINEST_AIM, 500 * epsilon(model.dtype))


def horizon_for(model: Model, aim: float) -> int:
    """So many steps that only a drift nearly as slow as rounding could stay below `aim`."""
    return 2 ** int(np.clip(math.log2(aim / (2 * epsilon(float))), 20, budget_of(model).doublings))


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


def stepwise_scheme(model: Model, size: Size, grid: Grid, accuracy: float, rows: int = 1) -> Scheme:
    """One that stores nothing, for the few steps that are taken beside a run."""
    accuracy = max(accuracy, 20 * epsilon(model.dtype))
    return scheme_for(model, size, grid.starts, 1, "matrix_free", accuracy, rows)


def projected(
    model: Model,
    size: Size,
    start: Start,
    grid: Grid,
    save: SaveSpec,
    sampling: Sampling,
    options: Options,
    meter: Meter | None = None,
) -> tuple[Run, Plan]:
    """The run of `start.rows` over the horizon, and a plan that repeats it."""
    request = Request(sampling.horizon, sampling.aim, method=options.method)
    if options.plan is not None:
        run = replay_run(model, size, start, grid, request, save, options.plan, meter=meter)
        return run, options.plan
    request = request._replace(endless=save.span, broadened=options.broadened)
    run, plan = find_run(model, size, start, grid, request, save, meter=meter).outcome[:2]
    return jax.device_get(run), dataclasses.replace(plan, tol=options.tol, sampling=sampling)
