"""`solve(tol=)` and `solve(plan=)`: a projector at each size that the loop asks for."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import first_fault
from ..._core.types import AnyArray
from ..._dilated.convergence.choice import budget_of, meter_for
from ..._dilated.convergence.computation import Computation, Converged
from ..._dilated.convergence.currents import FAINTEST, current_fields
from ..._dilated.convergence.joint_state import start_on
from ..._dilated.convergence.loop import converge, duration_of
from ..._dilated.convergence.projector import FoundRun, find_run, replay_run, why_not
from ..._dilated.convergence.substeps import with_substeps
from ..._dilated.convergence.treatment import Request, Size
from ..._dilated.dynamics.exact import largest_error
from ..._dilated.evolution.metered import Meter
from ..._dilated.model.model import Model
from ..._dilated.projection.probing import probe
from ..._dilated.projection.run import Run, SaveSpec, saved_values
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import ErrorShares, Solution
from .memory import Rank
from .on_host import save_on_host, solution_on_host
from .planned import save_for, solution_of
from .probes import Probed, distance, probed_with, thinned

_save_for = compiled(save_for)


def _probed(model: Model, run: Run, start: Start, request: Request, meter: Meter | None) -> Probed:
    """Where sizes are compared, a run keeps every step until one is chosen."""
    if meter is not None:
        return probed_with(meter, run, start, request.steps, request.tol)
    if budget_of(model).size:
        return Probed(run, start, *probe(run, request.steps))
    return Probed(run, start, None, run.error)


@compiled
def _with_shares(
    probed: Probed, fit: AnyArray, truncation: AnyArray, save: SaveSpec
) -> tuple[Run, ErrorShares]:
    own = jnp.where(jnp.isinf(fit + truncation) & jnp.isnan(probed.error), 0, probed.error)
    run = thinned(probed.run, save)._replace(bound=own, drift=jnp.add(fit, truncation))
    shown = (jnp.minimum(share, largest_error(probed.start)) for share in (fit, truncation, own))
    return run, ErrorShares(*shown)


def _chosen(probed: Probed, found: Converged, save: SaveSpec) -> tuple[Run, ErrorShares | None]:
    """The run with what is to be saved and all its error, and any shares of that error."""
    if found.estimate is None:
        return probed.run, None
    return _with_shares(probed, *(share + np.zeros(()) for share in found.estimate[1:]), save)


@compiled
def _saved_readings(run: Run, every: int, steps: int) -> Array:
    return saved_values(thinned(run, SaveSpec(every)), SaveSpec(every), steps)[:, 0]


def _with_currents(solution: Solution, probed: Probed, recording: Recording) -> Solution:
    if probed.currents is None:
        return solution
    readings = _saved_readings(probed.currents.run, recording.save_every, recording.steps)
    fields = current_fields(probed.currents.gauge, readings, solution.error, solution.status)
    return dataclasses.replace(solution, **fields)


def to_tolerance(
    model: Model, start: Start, grid: Grid, recording: Recording, request: Request, throw: bool
) -> Solution:
    tol, budget, spent = request.tol, budget_of(model), float(start.error)
    # A start's small error comes out of the projector's share, so that its size still serves.
    shared = tol - spent if tol / 10 < spent < tol else tol
    save = SaveSpec() if budget.size else save_on_host(recording)
    searches: list[FoundRun] = []
    scale = 1.0  # of the currents at the last size, in proportion to which a run must be finer

    def compute(model: Model, size: Size) -> tuple[Probed, FoundRun]:
        nonlocal scale
        meter = meter_for(model, size, grid) if request.currents else None
        placed = start_on(start, size)
        left = max(tol - budget.size * shared - float(placed.error), shared / 20)
        wanted = scale * min(budget.projector * tol, left)
        for _ in range(2 + request.currents):
            if start.source is not None and scale < 1:
                finer = start.source.found_again(size, scale * tol)
                placed = start_on(start._replace(source=finer), size)
            similar, aim = searches[-1].outcome if searches else None, request._replace(tol=wanted)
            searches.append(found := find_run(model, size, placed, grid, aim, save, similar, meter))
            run, before = found.outcome.run, scale
            probed = _probed(model, run, placed, request, meter)
            scale = min(1.0, float(probed.currents.gauge.scale)) if probed.currents else 1.0
            gain = scale * float(probed.error) / max(float(run.error), 1e-300)
            if not (run.error <= wanted and (gain < 1e3 or scale < before) and probed.error > left):
                break
            wanted *= scale / before / (1.5 * min(gain, 1e3))
        return probed, found

    apart = lambda one, other: distance(one[0], other[0])
    duration = duration_of(grid, request.steps)
    runs = Computation(model, compute, apart, duration, 1, start.source, currents=request.currents)
    found = converge(model, grid, runs, shared, None)
    probed, search = found.result
    own = float(probed.error + probed.start.error)
    if throw and not found.error + own <= tol:
        blame = f"`rho0` itself has an error of {spent:.1e}. " * (spent > tol / 10)
        stalled = search.outcome.exhausted
        raise found.refusal(model, tol, own, blame + why_not(search, request), stalled)
    run, shares = _chosen(probed, found, save_on_host(recording))
    solution = solution_on_host(run, recording, grid, probed.start, tol)
    solution = _with_currents(solution, probed, recording)
    plan = dataclasses.replace(found.plan([r[1].outcome.plan for r in found.results]), tol=tol)
    if solution.error <= tol:
        plan = with_substeps(plan, model, probed.start, grid, request)
    rank = Rank(search.outcome.rank)
    return dataclasses.replace(solution, memory=rank, fitted=True, plan=plan, shares=shares)


def with_plan(
    model: Model,
    start: Start,
    grid: Grid,
    recording: Recording,
    request: Request,
    plan: Plan,
    status: Int[Array, ""],
) -> Solution:
    budget, sizes, wanted = budget_of(model), plan, _save_for(recording)
    if request.method == "dense" and plan.rank:
        whole = (model.dims[0] * model.dims[1]) ** 2
        sizes = dataclasses.replace(plan, lead=0, rank=max(whole, plan.rank))
    save, share = SaveSpec() if budget.size else wanted, budget.projector

    def compute(inputs: tuple[Model, Start, Grid], size: Size) -> Probed:
        model, start, grid = inputs
        meter = meter_for(model, size, grid) if request.currents else None
        aim = request._replace(tol=share * plan.tol * (1e2 * FAINTEST if meter else 1))
        placed = start_on(start._replace(source=source), size)
        run = replay_run(model, size, placed, grid, aim, save, sizes, share, meter, plan.substeps)
        return _probed(model, run, placed, request, meter)

    # A correlated start stays traced, or a check would search for it anew.
    source, inputs = start.source, (model, start._replace(source=None), grid)
    runs = Computation(inputs, compute, distance, duration_of(grid, request.steps), 1, start.source)
    found = converge(model, grid, runs, plan.tol, plan)
    (run, shares), placed = _chosen(found.result, found, wanted), found.result.start
    status = first_fault(status, found.valid, placed.status)
    solution = solution_of(run, recording, grid, placed, np.array(plan.tol), status)
    solution = _with_currents(solution, found.result, recording)
    rank = Rank(plan.rank)
    return dataclasses.replace(solution, memory=rank, fitted=True, plan=plan, shares=shares)
