"""`solve` with baths: a projector on each hierarchy that the ladder or a plan asks for."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan
from ..._core.precision import compiled, epsilon
from ..._core.progress import progress_bar
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault
from ..._core.types import AnyArray, RealLike
from ..._dilated.baths.hierarchy import ladder
from ..._dilated.baths.hierarchy.replay import hierarchy_of, on_plan
from ..._dilated.convergence.joint_state import start_on
from ..._dilated.convergence.scheme import Scheme, build_continuous, choose_scheme
from ..._dilated.dynamics.exact import largest_error, start_rows
from ..._dilated.dynamics.on_hierarchy import converge_from, duration_of
from ..._dilated.model.model import Model, without_baths
from ..._dilated.projection.replay import Sizes, fitted_sizes, replay
from ..._dilated.projection.run import SaveSpec
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import ErrorShares, Solution
from ..solve.memory import Rank
from ..solve.planned import keep_for, solution_of
from ..solve.tolerance import Certified, Request, after_start, start_share, why_not
from .probes import Probed, distance, probe, thinned
from .search import search_hierarchy

# Each projector may spend this much of the tolerance.
PROJECTOR_SHARE = 1 / 6


@compiled
def _solution(
    probed: Probed,
    shares: tuple[AnyArray, AnyArray],
    recording: Recording,
    grid: Grid,
    tol: AnyArray,
    status: Int[AnyArray, ""],
) -> Solution:
    status = first_fault(status, probed.start.status)
    projector = jnp.where(jnp.isinf(sum(shares)) & jnp.isnan(probed.error), 0, probed.error)
    run = thinned(probed.run, keep_for(recording))._replace(bound=projector, drift=jnp.add(*shares))
    solution = solution_of(run, recording, grid, probed.start, jnp.asarray(tol), status)
    shown = (jnp.minimum(share, largest_error(probed.start)) for share in (*shares, projector))
    return dataclasses.replace(solution, shares=ErrorShares(*shown))


def _concluded(
    found: ladder.Converged[Probed],
    recording: Recording,
    grid: Grid,
    plan: Plan,
    status: Int[AnyArray, ""],
) -> Solution:
    shares = found.fit + np.zeros(()), found.hierarchy + np.zeros(())
    solution = _solution(found.result, shares, recording, grid, np.array(plan.tol), status)
    return dataclasses.replace(solution, memory=Rank(plan.rank), fitted=True, plan=plan)


def to_tolerance(
    model: Model, start: Start, grid: Grid, recording: Recording, request: Request, throw: bool
) -> Solution:
    tol = request.tol
    # A start's small error comes out of the projector's share, so that its hierarchy still serves.
    shared = tol if float(start.error) <= tol / 10 else after_start(request, start).tol
    searches: dict[Rung, Certified] = {}
    with progress_bar(request.progress, desc="solve", unit=" joint steps") as bar:

        def compute(model: Model, rung: Rung) -> Probed:
            bar.set_postfix_str(f"hierarchy {len(searches) + 1}", refresh=False)
            placed = start_on(start, rung)
            left = max(tol - ladder.BATH_SHARE * shared - float(placed.error), shared / 20)
            wanted = min(PROJECTOR_SHARE * tol, left)
            for _ in range(2):
                arguments = grid, request._replace(tol=wanted), SaveSpec(), rung
                before = [found.outcome for found in searches.values()][-1:]
                searches[rung] = search_hierarchy(
                    model, placed, *arguments, lambda steps, _: bar.update(steps), *before
                )
                run = searches[rung].outcome.run
                probed = Probed(run, placed, *probe(run, request.steps))
                gain = float(probed.error) / max(float(run.error), 1e-300)
                if not (run.error <= wanted and gain < 1e3 and probed.error > left):
                    break
                wanted /= 1.5 * gain
            return probed

        duration = float(duration_of(grid, request.steps))
        found = converge_from(start.source, model, grid, duration, shared, compute, distance)
    search, error = searches[found.plan.rung], float(found.result.error)
    if throw and not found.error + error + found.result.start.error <= tol:
        stalled = search.outcome.exhausted or tol / 4 < error < math.inf and found.error < 4 * error
        cause = why_not(search, request) if stalled else ladder.why_not(found, model)
        raise TTMError(f"tol={tol:g} was not met.{start_share(found.result.start, tol)} {cause}")
    used = [
        searches[rung].outcome.plan for rung in (found.plan.shallower, found.plan.refitted) if rung
    ]
    plan = search.outcome.plan
    plan = dataclasses.replace(
        plan,
        tol=tol,
        rank=max(other.rank for other in [plan, *used]) if plan.rank else 0,
        hierarchy=found.plan,
    )
    solution = _concluded(found, recording, grid, plan, np.array(Status.OK, np.int32))
    return dataclasses.replace(solution, memory=Rank(search.outcome.rank))


@compiled
def _replayed(
    model: Model, start: Start, grid: Grid, scheme: Scheme, sizes: Sizes, tol: AnyArray
) -> Probed:
    process = build_continuous(model, grid, scheme)
    run = replay(process, start_rows(process, start), sizes, jnp.asarray(tol), SaveSpec())
    return Probed(run, start, *probe(run, sizes.steps))


def with_plan(
    model: Model,
    start: Start,
    grid: Grid,
    recording: Recording,
    status: Int[AnyArray, ""],
    plan: Plan,
    method: str,
    accuracy: RealLike | None,
) -> Solution:
    sizes, tol = fitted_sizes(plan, grid, recording.steps), np.array(PROJECTOR_SHARE * plan.tol)
    accuracy = max(20 * epsilon(model.dtype), min(plan.accuracy, accuracy or plan.accuracy))

    def compute(model: Model, rung: Rung) -> Probed:
        scheme = choose_scheme(model, grid.starts, 1, method, accuracy, rung, 2)
        return _replayed(without_baths(model), start_on(start, rung), grid, scheme, sizes, tol)

    duration = duration_of(grid, recording.steps)
    found, valid = on_plan(model, hierarchy_of(plan, model), grid, duration, compute, distance)
    return _concluded(found, recording, grid, plan, first_fault(status, valid))
