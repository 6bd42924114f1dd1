"""A computation that takes every joint step, at a size that has converged."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._core.errors import TTMError, TTMWarning, warn
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.state_checks import Start
from ..._core.types import RealLike, ReferenceLike
from ..._core.watch import current_watch, out_of_time
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import ErrorShares, Solution, concluded
from ..convergence.choice import as_tolerance, budget_of, scheme_for
from ..convergence.computation import Computation, Result
from ..convergence.joint_state import JointState, start_on
from ..convergence.loop import converge, duration_of, largest_gap, require_search
from ..convergence.treatment import Estimate, Size
from ..lindblad.scheme import Scheme
from ..model.model import Model, without_baths
from ..references.correlated import CorrelatedReference
from ..references.pinned import at_own_size


class Options(NamedTuple):
    """What the user asked of the evolution."""

    method: str = "auto"
    accuracy: RealLike | None = None
    tol: float | None = None
    plan: Plan | None = None
    throw: bool = True
    slack: float = 1.0  # how many times the default or planned tolerance suffices
    reference: CorrelatedReference | None = None  # which may fix the size


class Work(NamedTuple):
    """What is evolved: so many `rows` at once, over `steps` steps, and `uses` through each step."""

    steps: int
    uses: float | None  # None where the process is needed between steps
    rows: int = 1
    horizon: int = 1  # how many times longer than `steps` the result will be relied on
    starts: int = 1  # from how many of the grid's starts those steps are taken


class Evaluated(NamedTuple, Generic[Result]):
    """A result, its status with that of its size, and any error and plan of that size."""

    result: Result
    status: Int[Array, ""]
    estimate: Estimate | None = None
    plan: Plan | None = None


def with_default(reference: ReferenceLike | None, model: Model) -> ReferenceLike:
    """Baths are in equilibrium in any reference, so one is needed only for an environment."""
    if reference is None and model.dims[1] > 1:
        raise TTMError(
            f"`reference` is None, but dims={model.dims} has an environment. Give its state; any "
            "baths are in equilibrium."
        )
    return np.ones((1, 1)) if reference is None else reference


def evaluate(
    model: Model,
    grid: Grid,
    work: Work,
    options: Options,
    compute: Callable[[Model, Scheme, Size], Result],
    distance: Callable[[Result, Result], RealLike],
    status_of: Callable[[Result], Int[Array, ""]],
    inputs: PyTree = None,
    source: JointState | None = None,
) -> Evaluated[Result]:
    """`converge` for a `compute` that takes a scheme, and closes over `inputs`."""
    method, accuracy, given, plan, throw, slack, reference = options

    def at(model: Model, size: Size) -> Result:
        scheme = scheme_for(model, size, grid.starts, work.uses, method, accuracy, work.rows)
        return compute(without_baths(model), scheme, size)

    if not budget_of(model).size:  # `tol` and `plan` then concern nothing
        result = at(model, None)
        return Evaluated(result, status_of(result))
    tol = as_tolerance(model, given, plan, slack)
    if reference is not None and reference.plan is not None:
        steps = work.steps if work.uses is None or grid.points is not None else None
        size, found, allowed = at_own_size(reference, model, grid, steps, given, plan)
        status = found.status(status_of(result := at(model, size)), slack * allowed)
        return Evaluated(result, status, found.estimate, reference.plan)
    finest = max(1e-14, min(1e-7, tol / (32 * max(1, work.steps))))
    accuracy = finest if accuracy is None else accuracy
    duration = duration_of(grid, work.steps, work.starts) * (1 if plan else work.horizon)
    if plan is None:
        require_search("the size of the baths", "ttmjax.solve(...)", model, grid, inputs)
    computation = Computation(model, at, distance, duration, work.rows, source)
    found = converge(model, grid, computation, tol, plan)
    if plan is None:
        plan = found.plan([Plan(tol, work.steps, grid.period, 0, finest, False)])
        if throw and not found.error <= tol:
            raise found.refusal(model, tol)
        if current_watch().ran_out:  # not every result has a field for its error
            warn(out_of_time(float(found.error)), TTMWarning)
    return Evaluated(found.result, found.status(status_of(found.result), tol), found.estimate, plan)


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
    """`evaluate` for a solution, whose error then includes that of its size."""
    # Sizes are compared by their states.
    kept = dataclasses.replace(recording, store_states=True) if budget_of(model).size else recording
    solution, status, estimate, plan = evaluate(
        model,
        grid,
        work,
        options,
        lambda model, scheme, size: compute(model, start_on(start, size), scheme, kept),
        lambda one, other: largest_gap(one.states, other.states, model.dims[0]),
        lambda solution: solution.status,
        (start, recording, inputs),
        start.source,
    )
    if estimate is None:
        return solution
    return concluded(
        dataclasses.replace(solution, states=solution.states if recording.store_states else None),
        status,
        error=solution.error + estimate.error,
        plan=plan,
        shares=ErrorShares(
            jnp.asarray(estimate.fit), jnp.asarray(estimate.truncation), solution.error
        ),
    )
