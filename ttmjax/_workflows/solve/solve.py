"""From a model to its long-time dynamics in one call."""

import dataclasses

import jax
import numpy as np

from ..._core.checks.arguments import as_count, as_positive, require_choice
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError, warn
from ..._core.grid import Grid, require_grid
from ..._core.plan import Plan, require_plan
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, raise_on_fault
from ..._core.types import OperatorLike, ReferenceLike, StateLike
from ..._dilated.baths.hierarchy.ladder import DEFAULT_TOL
from ..._dilated.convergence.joint_state import JointState, accurate_for
from ..._dilated.convergence.scheme import choose_scheme, compiled_process
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.dynamics.extraction import require_room_for_maps
from ..._dilated.dynamics.on_hierarchy import Options, Work, evolve
from ..._dilated.evolution.integrator import as_accuracy
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, refuse_baths, require_model
from ..._dilated.projection.replay import fitted_sizes
from ..._dilated.projection.run import SaveSpec
from ..._dilated.references.checks import (
    References,
    as_references,
    correlated_in,
    default_reference,
)
from ..._operational.propagation.recording import Recording, plan_recording
from ..._operational.propagation.solution import Solution
from ..baths.solve import to_tolerance, with_plan
from .memory import Rank, shortest_memory, solve_with_memory
from .on_host import keep_on_host, solution_on_host
from .planned import solve_with_plan
from .tolerance import Request, after_start, needed_accuracy, search, start_share, why_not


def _to_tolerance(
    model: Model, start: Start, grid: Grid, recording: Recording, request: Request, throw: bool
) -> Solution:
    found = search(model, start, grid, after_start(request, start), keep_on_host(recording))
    run, plan, rank, _ = found.outcome
    if throw and not run.error + start.error <= request.tol:
        cause = f"{start_share(start, request.tol)} {why_not(found, request)}"
        raise TTMError(f"tol={request.tol:g} was not met.{cause}")
    solution = solution_on_host(run, recording, grid, start, request.tol)
    plan = dataclasses.replace(plan, tol=request.tol)
    return dataclasses.replace(solution, memory=Rank(rank), fitted=True, plan=plan)


def _with_reusable_memory(
    solution: Solution,
    model: Model,
    start: Start,
    grid: Grid,
    references: References,
    request: Request,
    throw: bool,
) -> Solution:
    """The solution, with a `memory` at which the paper's scheme meets the tolerance too."""
    require_room_for_maps(model, grid, min(request.max_memory, request.steps, 64))
    found = search(model, start, grid, request._replace(tol=request.tol / 4), SaveSpec())
    uses = min(32, request.steps) * model.dims[0] ** 2
    scheme = choose_scheme(model, grid.starts, uses, request.method, request.accuracy)
    memory = shortest_memory(
        compiled_process(model, grid, scheme),
        references,
        found.outcome.run,
        request.steps,
        request.tol,
        request.max_memory,
    )
    if memory is not None:
        return dataclasses.replace(solution, memory=memory, fitted=False)
    if throw:
        raise TTMError(
            f"tol={request.tol:g} was not met by any memory up to max_memory={request.max_memory}, "
            f"a time of {request.max_memory * grid.dt:.3g}: the environment forgets too slowly. "
            "Leave out fit=False, and pass the result's `plan` where you meant to pass its memory."
        )
    return dataclasses.replace(solution, status=jax.device_put(np.int32(Status.TOLERANCE_NOT_MET)))


def solve(
    model: Model,
    rho0: StateLike | JointState,
    grid: Grid,
    steps: int,
    *,
    memory: int | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    reference: ReferenceLike | None = None,
    observables: OperatorLike | None = None,
    save_every: int = 1,
    store_states: bool | None = None,
    operator: bool = False,
    max_memory: int = 512,
    fit: bool = True,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
) -> Solution:
    """The system's state at steps 0 to `steps`, from a short joint evolution.

    Give at most one of `tol`, `plan` and `memory`. With baths, `memory` may come with one of the
    others, which then sizes their hierarchy.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`, correlated or not, as a matrix or a ket, or the result of
            `equilibrate`.
        grid: the times; every drive must repeat with its period.
        steps: the last step.
        tol: meet this trace-norm error at every step, by projecting onto the run's own joint
            states; 1e-6 by default, 1e-4 with baths and 1e-3 in single precision. This form
            chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap`, `grad` and
            `sweep`, and each run reports its own `error` and `status`.
        memory: run the paper's scheme: exact up to this step, then this many tensors. This
            form can be traced too, but makes no estimate of its error.
        reference: τ for `memory` and `fit=False`, as `(e, e)`, `(starts, e, e)` or a function of
            time; `tr_S rho0` by default.
        observables: system operators whose expectation values are kept in place of the states.
        save_every: keep the steps that are multiples of this, which the last may not be.
        store_states: keep the states even with observables.
        operator: accept any matrix as `rho0`. Traceless ones, and non-Hermitian ones whose
            trace is not 1, such as |0⟩⟨1| ⊗ τ, are accepted without it.
        max_memory: the largest rank that `tol` may try, and with `fit=False` the longest memory.
        fit: with `tol`, the result's `memory` is the projector's rank. Pass False to get in its
            place a memory that meets the tolerance as `memory=`, which takes longer.
        accuracy: the integrator's error in each step of the grid; 1e-9 with `memory`. With `tol`
            or `plan` it is what the tolerance needs, or this if it is less.
        method: `"dense"` stores step propagators, `"matrix_free"` evolves only a few joint
            states, and `"auto"` takes the cheaper, or the plan's. With a plan, `"dense"`
            keeps the whole space.
        throw: raise on a numerical fault. If False, or under tracing, `status` tells.
        progress: show a bar with the present error while `tol` searches. By default it appears
            after two seconds, in a terminal or a notebook.

    >>> model, rho0 = tj.models.two_qubits()
    >>> result = tj.solve(model, rho0, tj.Grid(np.pi / 5, period=5), 1000)
    >>> round(float(result.states[-1, 0, 0].real), 5), bool(result.error < 1e-6)
    (0.58273, True)
    """
    require_model(model)
    require_grid(grid)
    require_choice(method, "method", ("auto", "dense", "matrix_free"))
    given = [k for k, v in dict(memory=memory, tol=tol, plan=plan).items() if v is not None]
    if len(given) > 1 and not (model.baths and len(given) == 2 and memory is not None):
        raise TTMError(
            f"Both `{given[0]}` and `{given[1]}` were given. Give one: `tol` chooses the sizes, "
            "a `plan` holds them with its tol, and `memory` is the paper's scheme."
        )
    d = model.dims[0]
    default = DEFAULT_TOL if model.baths else 1e-6 if model.dtype == np.complex128 else 1e-3
    if memory is None and plan is None:
        rho0 = accurate_for(rho0, default if tol is None else tol)
    start = as_joint_start(rho0, model, operator)
    recording = plan_recording(grid, d, model.dtype, steps, observables, save_every, store_states)
    model, status = checked_model(model, grid, recording.steps, accuracy)
    status = first_fault(start.status, status)
    if reference is None and (memory is not None or not fit):
        reference = default_reference(start, d)
    if reference is not None:
        references, valid = as_references(reference, model, grid)
        status = first_fault(status, valid)
    if memory is not None:
        if isinstance(memory, Rank):
            warn(
                "This `memory` is the rank of a projector, and as a memory it is probably far too "
                "short. Pass the result's `plan` instead, or solve with fit=False for a memory."
            )
        memory = as_count(memory, "memory", 1)
        needed = max(1, min(memory, recording.steps))
        exact_steps = getattr(correlated_in(reference), "exact_steps", 0)
        require_room_for_maps(model, grid, needed)
        solution = evolve(
            model,
            start,
            grid,
            recording,
            Work(needed, needed * d * d, grid.starts * d * d, max(1, recording.steps // needed)),
            Options(method, accuracy, tol, plan, throw, reference=correlated_in(reference)),
            lambda model, start, scheme, kept: solve_with_memory(
                model, start, references, grid, scheme, kept, status, needed, exact_steps
            ),
            references,
        )
        solution = dataclasses.replace(solution, memory=int(memory))
    elif plan is not None and model.baths:
        solution = with_plan(model, start, grid, recording, status, plan, method, accuracy)
    elif plan is not None:
        require_plan(plan)
        sizes = fitted_sizes(plan, grid, recording.steps)
        if method == "dense" and sizes.rank:
            sizes = sizes._replace(lead=grid.transient, rank=(d * model.dims[1]) ** 2)
        if method == "auto":
            method = "dense" if plan.dense else "matrix_free"
        accuracy = min(plan.accuracy, accuracy or plan.accuracy)
        accuracy = needed_accuracy(model, method == "dense", accuracy, plan.tol)
        scheme = choose_scheme(model, grid.starts, 1, method, accuracy)._replace(reused=True)
        solution = solve_with_plan(
            model, start, grid, scheme, recording, status, sizes, np.array(plan.tol)
        )
        solution = dataclasses.replace(solution, memory=Rank(plan.rank), fitted=True, plan=plan)
    else:
        if not is_concrete(model, start, status, grid, recording, tol) or is_staging():
            raise TTMError(
                "solve(tol=...), the default, chooses sizes, so it cannot run under jit, vmap or "
                "grad. Solve one case outside them, and pass plan=result.plan inside."
            )
        request = Request(
            recording.steps,
            float(as_positive(default if tol is None else tol, "tol")),
            as_count(max_memory, "max_memory", 1),
            None if accuracy is None else float(as_accuracy(accuracy, model.dtype)),
            method,
            progress,
        )
        if not fit:
            refuse_baths(model, "fit=False", "Pass the result's `plan` in place of a memory.")
        solution = (to_tolerance if model.baths else _to_tolerance)(
            model, start, grid, recording, request, throw
        )
        if not fit and solution.status == Status.OK:
            solution = _with_reusable_memory(
                solution, model, start, grid, references, request, throw
            )
    raise_on_fault(solution.status, throw)
    return solution
