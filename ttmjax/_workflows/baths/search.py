"""The search for a projector on one hierarchy. Host code."""

import dataclasses
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks.tracing import to_host
from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._dilated.baths.hierarchy.host_process import host_hierarchy
from ..._dilated.baths.hierarchy.process import HierarchyProcess
from ..._dilated.convergence.scheme import (
    Scheme,
    build_continuous,
    choose_scheme,
    require_hierarchy_method,
)
from ..._dilated.lindblad.generators import fastest_rate
from ..._dilated.lindblad.real_forms import act_on_system, to_joint_parts
from ..._dilated.model.model import Model, without_baths
from ..._dilated.projection.certify import Build, Effort, Outcome, Report, certify
from ..._dilated.projection.host_runner import HostRunner
from ..._dilated.projection.run import SaveSpec
from ..._dilated.projection.runners import CompiledRunner
from ..solve.tolerance import Certified, Request

# Errors are first taken to add up over this many decay times.
_LIFETIMES = 16
# Seconds for each number of a row, and to begin, in a stage of the integrator.
_STAGE, _LAUNCH = 1.5e-8, 1e-5

_fastest_rate = compiled(fastest_rate)


@compiled
def _operated(operation: Array, rows: Float[Array, "c size"], dims: tuple[int, int]) -> Array:
    forms = rows.reshape(len(rows), -1, (dims[0] * dims[1]) ** 2)
    return act_on_system(operation, forms, dims).reshape(rows.shape)


@compiled
def _process(
    model: Model, grid: Grid, scheme: Scheme, times: Float[Array, " k"]
) -> tuple[HierarchyProcess, Float[Array, ""]]:
    process = cast(HierarchyProcess, build_continuous(model, grid, scheme))
    return process, jax.vmap(process.generator.rate)(jnp.asarray(times)).max()


def _prepared(
    model: Model, start: Start, grid: Grid, rung: Rung, method: str
) -> tuple[Build, Float[np.ndarray, "parts size"], float, bool]:
    """The runner for each accuracy, the start's rows, the fastest rate times dt, and whether the
    runner is the host's."""
    require_hierarchy_method(method)
    first, last = (float(to_host(grid).time(step)) for step in (0, grid.starts))
    times, dt, bare = (
        np.linspace(first, last, 16),
        (last - first) / grid.starts,
        without_baths(model),
    )
    if start.rows is None:
        rows = np.asarray(to_joint_parts(jax.device_get(start.matrix), start.hermitian))
    else:
        rows = np.asarray(start.rows)
        if start.operation is not None:
            rows = np.asarray(_operated(start.operation, rows, model.dims))
    lifted = lambda size: np.pad(rows, [(0, 0), (0, size - rows.shape[1])])
    if (small := host_hierarchy(model, grid, rung, len(rows))) is not None:
        sweep = dt * small.integrator.rate(float(_fastest_rate(bare, times)))
        on_host = lambda accuracy: HostRunner(small.with_accuracy(accuracy))
        return on_host, lifted(small.size), sweep, True
    scheme = choose_scheme(model, grid.starts, 1, method, None, rung, 2)
    process, fastest = _process(bare, grid, scheme, times)
    build = lambda accuracy: CompiledRunner(
        dataclasses.replace(process, accuracy=jax.device_put(np.array(accuracy)))
    )
    return build, lifted(process.size), dt * float(fastest), False


def search_hierarchy(
    model: Model,
    start: Start,
    grid: Grid,
    request: Request,
    keep: SaveSpec,
    rung: Rung,
    report: Report | None = None,
    similar: Outcome | None = None,
) -> Certified:
    """The best run on one hierarchy, from a start in it. Its error may exceed the tolerance.

    The same run on a `similar` hierarchy tells how fine the integrator must be.
    """
    build, rows, sweep, on_host = _prepared(model, start, grid, rung, request.method)
    sweep = float(np.nan_to_num(sweep, posinf=0))
    seconds = 12 * (1 + sweep / 5) * (_STAGE * rows.size + _LAUNCH)
    finest = 20 * epsilon(model.dtype)
    coarsest = max(finest, min(request.accuracy or math.inf, 1e-6))
    # A hierarchy is stiff, so a fine integrator is dear. First trust the baths' own decay rate.
    rate = min((bath.rate for bath in rung.baths), default=0) * float(grid.dt)
    lifetime = min(request.steps, _LIFETIMES / rate) if rate else request.steps
    if similar is not None and similar.run.error <= request.tol:
        lifetime = max(lifetime, float(similar.run.drift) / similar.plan.accuracy)
    accuracy = float(np.clip(request.tol / (5 * max(1, lifetime)), finest, coarsest))
    while True:
        effort = Effort(
            sweep,
            seconds,
            accuracy,
            accuracy,
            False,
            request.max_memory,
            may_grow=not request.broadened,
            roughest=0.5,  # a hierarchy's fastest modes are damped within a step
            settles=on_host and not request.endless,
        )
        if request.endless:
            effort = effort._replace(affordable=0.0, patience=effort.patience / 3)
        outcome = certify(build, rows, request.steps, request.tol, effort, keep, report)
        drift = float(outcome.run.drift)
        if not outcome.run.error > request.tol or drift < request.tol / 2 or accuracy == finest:
            break
        if outcome.exhausted:
            break
        accuracy = max(finest, accuracy * request.tol / (4 * drift))
    plan = dataclasses.replace(outcome.plan, accuracy=accuracy)
    return Certified(outcome._replace(plan=plan), request.steps * seconds)
