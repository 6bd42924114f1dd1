"""The one driver of the Krylov projector, at any size: its search, and the replay of a plan."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.status import Status
from ..._core.types import AnyArray
from ..._core.watch import as_duration, current_watch
from ..evolution.metered import Meter, MeteredProcess
from ..evolution.process import JointProcess
from ..lindblad.halving import can_count_steps
from ..lindblad.real_forms import act_on_system, to_joint_parts
from ..lindblad.scheme import Scheme, build_process
from ..model.model import Model, without_baths
from ..projection import leaps
from ..projection.probing import largest_distance, probe
from ..projection.replay import Sizes, fitted_sizes, replay
from ..projection.run import Run, SaveSpec
from ..projection.runners import CompiledRunner
from ..projection.search import Effort, Outcome, find_projector, keep_whole_space
from .choice import scheme_for, treatment_of
from .currents import metered
from .joint_state import start_rows
from .lindblad import needed_accuracy
from .treatment import Request, Route, Size


class FoundRun(NamedTuple):
    outcome: Outcome
    direct_seconds: float  # what integrating the whole run would take


@compiled
def _operated(operation: Array, rows: Float[Array, "c size"], dims: tuple[int, int]) -> Array:
    forms = rows.reshape(len(rows), -1, (dims[0] * dims[1]) ** 2)
    return act_on_system(operation, forms, dims).reshape(rows.shape)


def _host_rows(start: Start, dims: tuple[int, int]) -> Float[np.ndarray, "parts leading"]:
    """As `start_rows`, before there is a process. The rest of each row is zero."""
    if start.rows is None:
        return np.asarray(to_joint_parts(jax.device_get(start.matrix), start.hermitian))
    operation = start.operation
    return np.asarray(start.rows if operation is None else _operated(operation, start.rows, dims))


def _at_one_accuracy(
    route: Route, rows: np.ndarray, request: Request, save: SaveSpec, lifetime: float
) -> Outcome:
    """Hold the integrator's accuracy, and begin again if errors add up past the `lifetime`."""
    (steps, tol), (finest, coarsest) = request[:2], (route.effort.finest, route.effort.coarsest)
    accuracy = float(np.clip(tol / (5 * max(1, lifetime)), finest, coarsest))
    while True:
        effort = route.effort._replace(finest=accuracy, coarsest=accuracy)
        outcome = find_projector(route.build, rows, steps, tol, effort, save)
        drift = float(outcome.run.drift)
        enough = not outcome.run.error > tol or drift < tol / 2 or accuracy == finest
        if enough or outcome.exhausted:
            return outcome._replace(plan=dataclasses.replace(outcome.plan, accuracy=accuracy))
        accuracy = max(finest, accuracy * tol / (4 * drift))


def _with_leaps(effort: Effort) -> Effort:
    """Short steps are taken many at a time, where that is clearly cheaper."""
    steps = int(min(256, leaps.SWEEP / max(effort.sweep, 1e-300)))
    # A step of the integrator has twelve stages, and a call of compiled code takes some time too.
    seconds = (leaps.USUAL_TERMS / 12 * effort.step_seconds + 3e-4) / max(1, steps)
    cheaper = 1.5 * seconds < effort.step_seconds
    return effort._replace(leap=steps, step_seconds=seconds) if cheaper else effort


def _follow(
    route: Route,
    rows: np.ndarray,
    grid: Grid,
    request: Request,
    save: SaveSpec,
    similar: Outcome | None,
) -> Outcome:
    steps, tol, effort = request.steps, request.tol, route.effort
    rows = np.pad(rows, [(0, 0), (0, route.row_size - rows.shape[1])])
    if request.endless:
        effort = effort._replace(affordable=0.0, patience=effort.patience / 3)
    if route.whole:
        lead = steps if steps - grid.transient <= grid.period else grid.transient
        sizes = Sizes(steps, lead, grid.period, route.row_size, False)
        build = lambda accuracy: cast(CompiledRunner, route.build(accuracy)).process
        return keep_whole_space(build, rows, sizes, tol, effort, save)
    if (lifetime := route.lifetime) is None:
        return find_projector(route.build, rows, steps, tol, effort, save)
    if similar is not None and similar.run.error <= tol:
        lifetime = max(lifetime, float(similar.run.drift) / similar.plan.accuracy)
    return _at_one_accuracy(route._replace(effort=effort), rows, request, save, lifetime)


def find_run(
    model: Model,
    size: Size,
    start: Start,
    grid: Grid,
    request: Request,
    save: SaveSpec,
    similar: Outcome | None = None,
    meter: Meter | None = None,
) -> FoundRun:
    """The best run within reach, from a start at this size. It may miss the tolerance. Host.

    The same run at a `similar` size tells how fine the integrator must be. The readings of a
    `meter` follow the system's coordinates, and end each row.
    """
    rows, save = _host_rows(start, model.dims), jax.device_get(save)
    request = request._replace(tol=current_watch().loosening * request.tol)
    for route in treatment_of(size).routes(model, size, grid, request, len(rows)):
        first, t0 = rows, None if start.rows is None else float(grid.t0)
        if meter is not None:
            route, first = metered(route, rows, meter, t0)
        elif not (model.driven or route.whole or route.effort.dense) and grid.points is None:
            route = route._replace(effort=_with_leaps(route.effort))
        outcome = _follow(route, first, grid, request, save, similar)
        if not outcome.run.error > request.tol or current_watch().ran_out:
            break
    return FoundRun(outcome, request.steps * route.effort.step_seconds)


def why_not(found: FoundRun, request: Request) -> str:
    """The cause of a projector's missed tolerance, and the remedy."""
    run = found.outcome.run
    if np.isnan(run.error):
        return f"{Status.INACCURATE.message} A larger tol loosens the accuracy too."
    if not found.outcome.exhausted:
        return (
            f"Rounding errors alone may add up to {float(run.error):.1e} over this run. Use a "
            "larger tol, or a shorter run."
        )
    best = f" The best had an error of {float(run.error):.1e}." if run.error < 1 else ""
    return (
        f"The environment forgets too slowly for a small projector.{best} Integrating all "
        f"{request.steps:,} steps would take about {as_duration(found.direct_seconds)}, which "
        f"ttmjax.exact will do. Or use fewer steps, a larger tol, or a max_memory above "
        f"{request.max_memory}, which also lets the search go on for longer."
    )


@compiled
def _replay(
    model: Model,
    start: Start,
    grid: Grid,
    scheme: Scheme,
    sizes: Sizes,
    tol: Float[AnyArray, ""],
    share: float,
    save: SaveSpec,
    meter: Meter | None,
) -> Run:
    process = build_process(model, grid, scheme)
    rows = start_rows(process, start)
    if meter is not None:
        process = MeteredProcess(process, meter)
        rows = process.padded(rows) if start.rows is None else process.with_readings(grid.t0, rows)
    left = jnp.maximum(tol - share * jax.lax.stop_gradient(start.error), tol / 16)
    run = replay(process, rows, sizes, left, save)
    if (rougher := process.rougher()) is None:
        return run

    def states(process: JointProcess) -> Array:
        process, first = jax.lax.stop_gradient((process, rows))
        return probe(replay(process, first, sizes, left, SaveSpec()), sizes.steps)[0]

    gap = largest_distance(states(process), states(rougher))
    return run._replace(drift=jnp.maximum(run.drift, jnp.where(jnp.isnan(gap), jnp.inf, gap)))


def replay_run(
    model: Model,
    size: Size,
    start: Start,
    grid: Grid,
    request: Request,
    save: SaveSpec,
    plan: Plan,
    share: float = 0.0,
    meter: Meter | None = None,
    substeps: int = 0,
) -> Run:
    """A plan's run, which aims at the tolerance less a `share` of the start's error. Traced.

    So many `substeps` replace adaptive ones where they can. Their check sees the system alone.
    """
    dense = plan.dense if request.method == "auto" else request.method == "dense"
    finest = treatment_of(size).finest * epsilon(model.dtype)
    accuracy = max(finest, min(plan.accuracy, request.accuracy or plan.accuracy))
    accuracy = needed_accuracy(model, dense, accuracy, request.tol)
    method, parts = (
        "dense" if dense else "matrix_free",
        2 if start.rows is None else len(start.rows),
    )
    scheme = scheme_for(model, size, grid.starts, 1, method, accuracy, parts)._replace(reused=True)
    if substeps and scheme.dense and request.accuracy is None and can_count_steps(model):
        scheme = scheme._replace(substeps=np.array(substeps, np.int32))
    sizes, tol = fitted_sizes(plan, grid, request.steps), np.array(request.tol)
    return _replay(without_baths(model), start, grid, scheme, sizes, tol, share, save, meter)
