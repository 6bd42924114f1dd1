"""Any computation with a model, on a hierarchy that has converged if the model has baths."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..._core.checks.arguments import as_positive
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, RealLike, ReferenceLike
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import ErrorShares, Solution, concluded
from ..baths.hierarchy.ladder import (
    BATH_SHARE,
    DEFAULT_TOL,
    Compute,
    Converged,
    Distance,
    Result,
    converge,
    why_not,
)
from ..baths.hierarchy.replay import hierarchy_of, on_plan
from ..convergence.joint_state import JointState, same_numbers, start_on
from ..convergence.scheme import Scheme, choose_continuous_scheme, choose_scheme
from ..model.model import Model, without_baths
from ..references.correlated import CorrelatedReference
from ..references.pinned import on_own_hierarchy


class Options(NamedTuple):
    """What the user asked of the evolution."""

    method: str = "auto"
    accuracy: RealLike | None = None
    tol: float | None = None
    plan: Plan | None = None
    throw: bool = True
    slack: float = 1.0  # how many times the default or planned tolerance suffices
    reference: CorrelatedReference | None = None  # which may fix the hierarchy


class Work(NamedTuple):
    """What is evolved: so many `rows` at once, over `steps` steps, and `uses` through each step."""

    steps: int
    uses: float | None  # None where the process is needed between steps
    rows: int = 1
    horizon: int = 1  # how many times longer than `steps` the result will be relied on
    starts: int = 1  # from how many of the grid's starts those steps are taken


class Evaluated(NamedTuple, Generic[Result]):
    """A result, the status of its hierarchy, and with baths that hierarchy and a plan for it."""

    result: Result
    status: Int[AnyArray, ""]
    found: Converged[Result] | None = None
    plan: Plan | None = None


def duration_of(grid: Grid, steps: int, starts: int = 1) -> Float[AnyArray, ""]:
    """The longest that `steps` steps last from any of the first `starts`."""
    first = np.arange(1 if grid.points is None else starts)
    return (grid.time(first + max(1, steps)) - grid.time(first)).max()


def with_default(reference: ReferenceLike | None, model: Model) -> ReferenceLike:
    """Baths are in equilibrium in any reference, so one is needed only for an environment."""
    if reference is None and model.dims[1] > 1:
        raise TTMError(
            f"`reference` is None, but dims={model.dims} has an environment. Give its state; any "
            "baths are in equilibrium."
        )
    return np.ones((1, 1)) if reference is None else reference


@compiled
def largest_gap(
    one: Complex[Array, "... a b"], other: Complex[Array, "... a b"], d: int, summed: bool = False
) -> Float[Array, ""]:
    """A bound on the trace norm of the difference of two states, or of two maps' outputs."""
    gaps = jnp.linalg.norm(one - other, axis=(-2, -1))
    return d**0.5 * (gaps.sum(axis=-1) if summed else gaps).max()


def converge_from(
    source: JointState | None,
    model: Model,
    grid: Grid,
    duration: float,
    tol: float,
    compute: Compute[Result],
    distance: Distance[Result],
    rows: int = 1,
) -> Converged[Result]:
    """`converge` for a start that may be correlated with baths, whose hierarchy may do. Host."""
    if source is None:
        return converge(model, grid, duration, tol, compute, distance, rows=rows)
    results: dict[Rung, Result] = {}

    def once(model: Model, rung: Rung) -> Result:
        if rung not in results:
            results[rung] = compute(model, rung)
        return results[rung]

    found_with, first, settling = source.background()
    duration = max(duration, float(settling))
    if same_numbers(found_with, model):
        found = on_plan(model, first, grid, duration, once, distance)[0]
        if found.error <= BATH_SHARE * tol:
            return found._replace(fit=float(found.fit), hierarchy=float(found.hierarchy))
    return converge(model, grid, duration, tol, once, distance, first, rows)


def evaluate(
    model: Model,
    grid: Grid,
    work: Work,
    options: Options,
    compute: Callable[[Model, Scheme, Rung | None], Result],
    distance: Distance[Result],
    inputs: PyTree = None,
    source: JointState | None = None,
) -> Evaluated[Result]:
    """Call `compute` once, or with baths until its results agree. It closes over `inputs`."""
    method, accuracy, tol, plan, throw, slack, reference = options
    if not model.baths:
        if work.uses is None:
            scheme = choose_continuous_scheme(model, accuracy)
        else:
            scheme = choose_scheme(model, grid.starts, work.uses, method, accuracy)
        return Evaluated(compute(model, scheme, None), np.array(Status.OK, np.int32))
    if tol is not None and plan is not None:
        raise TTMError("Both `tol` and `plan` were given. Give one: a plan holds its tol.")
    if reference is not None and reference.plan is not None:
        steps = work.steps if work.uses is None or grid.points is not None else None
        found, status = on_own_hierarchy(reference, model, grid, steps, tol, plan, slack)
        rung = found.plan.rung
        scheme = choose_scheme(model, grid.starts, 1, method, accuracy, rung, work.rows)
        result = compute(without_baths(model), scheme, rung)
        return Evaluated(result, status, found._replace(result=result), reference.plan)
    hierarchy = None if plan is None else hierarchy_of(plan, model)
    if plan is None and (not is_concrete(model, grid, inputs, tol) or is_staging()):
        raise TTMError(
            "With baths this call chooses the hierarchy's size, so it cannot run under jit, vmap "
            "or grad. Outside them, take the `plan` of ttmjax.solve for one case, and pass "
            "plan=... inside."
        )
    if tol is None:
        tol = slack * (plan.tol if plan else DEFAULT_TOL)
    tol = float(as_positive(tol, "tol"))
    finest = max(1e-14, min(1e-7, tol / (32 * max(1, work.steps))))
    accuracy = finest if accuracy is None else accuracy

    def on_rung(model: Model, rung: Rung) -> Result:
        scheme = choose_scheme(model, grid.starts, 1, method, accuracy, rung, work.rows)
        return compute(without_baths(model), scheme, rung)

    duration = duration_of(grid, work.steps, work.starts)
    valid: AnyArray = np.array(Status.OK, np.int32)
    if hierarchy is None:
        longest = work.horizon * float(duration)
        found = converge_from(source, model, grid, longest, tol, on_rung, distance, work.rows)
        plan = Plan(tol, work.steps, grid.period, 0, finest, False, hierarchy=found.plan)
        if throw and not found.error <= tol:
            raise TTMError(f"tol={tol:g} was not met. {why_not(found, model)}")
    else:
        found, valid = on_plan(model, hierarchy, grid, duration, on_rung, distance)
    status = first_fault(valid, flag(found.error > tol, Status.TOLERANCE_NOT_MET))
    return Evaluated(found.result, status, found, plan)


def evolve(
    model: Model,
    start: Start,
    grid: Grid,
    recording: Recording,
    work: Work,
    options: Options,
    compute: Callable[[Model, Start, Scheme, Recording], Solution],
    inputs: PyTree = None,
) -> Solution:
    """`evaluate` for a solution, whose error then includes that of the baths."""
    # Hierarchies are compared by their states.
    kept = dataclasses.replace(recording, store_states=True) if model.baths else recording
    solution, status, found, plan = evaluate(
        model,
        grid,
        work,
        options,
        lambda model, scheme, rung: compute(model, start_on(start, rung), scheme, kept),
        lambda one, other: largest_gap(
            cast(Array, one.states), cast(Array, other.states), model.dims[0]
        ),
        (start, recording, inputs),
        start.source,
    )
    if found is None:
        return solution
    # A hierarchy that has not converged is the cause of whatever else went wrong.
    refused = (solution.status == Status.INVALID_INPUT) | (solution.status == Status.NOT_PERIODIC)
    return concluded(
        dataclasses.replace(solution, states=solution.states if recording.store_states else None),
        first_fault(solution.status * refused, status, solution.status),
        error=solution.error + found.error,
        plan=plan,
        shares=ErrorShares(jnp.asarray(found.fit), jnp.asarray(found.hierarchy), solution.error),
    )
