"""From a model to its long-time dynamics in one call."""

import dataclasses

from ..._core.checks.arguments import as_count, require_choice
from ..._core.checks.capacity import require_few_levels
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, raise_on_fault
from ..._core.types import OperatorLike, ReferenceLike, StateLike
from ..._core.watch import watched
from ..._dilated.convergence.choice import as_tolerance, budget_of, require_currents
from ..._dilated.convergence.joint_state import JointState, accurate_for, grid_from
from ..._dilated.convergence.loop import require_search
from ..._dilated.convergence.treatment import Request
from ..._dilated.dynamics.evaluation import Options
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.lindblad.scheme import METHODS
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, refuse_baths, require_model
from ..._dilated.references.checks import (
    as_references,
    correlated_in,
    default_reference,
)
from ..._operational.propagation.recording import plan_recording
from ..._operational.propagation.solution import Solution
from ..multitime.final_state import final_state
from .memory import with_memory, with_reusable_memory
from .projected import to_tolerance, with_plan


def _require_one_form(model: Model, **forms: object) -> None:
    given = [name for name, value in forms.items() if value is not None]
    if len(given) > 1 + bool(budget_of(model).size and "memory" in given):
        raise TTMError(
            f"Both `{given[0]}` and `{given[1]}` were given. Give one: `tol` chooses the sizes, "
            "a `plan` holds them with its tol, and `memory` is the paper's scheme."
        )


def _require_continuable(start: Start, projected: bool) -> None:
    if not projected:
        raise TTMError(
            "store_joint=True cannot come with `memory` or fit=False, as transfer tensors hold "
            "the system alone. Use `tol` or a `plan`."
        )
    if is_concrete(start.matrix) and not (start.hermitian or start.is_state):
        raise TTMError(
            "store_joint=True needs a Hermitian `rho0`. To act on the system from one side in the "
            "middle of a run, use ttmjax.multitime."
        )


@watched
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
    store_joint: bool = False,
    operator: bool = False,
    currents: bool = False,
    max_memory: int = 512,
    fit: bool = True,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Solution:
    """The system's state at steps 0 to `steps`, from a short joint evolution.

    Give at most one of `tol`, `plan` and `memory`. With baths, `memory` may come with one of the
    others, which then sizes them.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`, correlated or not, as a matrix or a ket, or the result of
            `equilibrate`. From a solution's `joint`, the run begins at that state's time.
        grid: the times; every drive must repeat with its period.
        steps: the last step.
        tol: meet this trace-norm error at every step, by projecting onto the run's own joint
            states; 1e-6 by default, 1e-4 with baths and 1e-3 in single precision. This form
            chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap`, `grad` and
            `sweep`, and each run reports its own `error` and `status`.
        memory: run the paper's scheme: exact up to this step, then this many tensors. This
            form can be traced too. It estimates its error only for a correlated `reference`,
            and not under tracing.
        reference: τ for `memory` and `fit=False`, as `(e, e)`, `(starts, e, e)` or a function of
            time; `tr_S rho0` by default.
        observables: system operators whose expectation values are kept in place of the states.
        save_every: keep the steps that are multiples of this, which the last may not be.
        store_states: keep the states even with observables.
        store_joint: keep the joint state at step `steps` as `joint`, from which another run goes
            on. It takes about as long again, and needs `tol` or `plan`.
        operator: accept any matrix as `rho0`. Traceless ones, and non-Hermitian ones whose
            trace is not 1, such as |0⟩⟨1| ⊗ τ, are accepted without it.
        currents: also give each bath's `heat_currents` and `particle_currents`. `tol` then covers
            them too, relative to the largest.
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
        max_seconds: stop searching after about this long, and raise with the error reached, or
            with `throw=False` return the best result so far. A compilation is not interrupted.

    >>> model, rho0 = tj.models.two_qubits()
    >>> result = tj.solve(model, rho0, tj.Grid(np.pi / 5, period=5), 1000)
    >>> round(float(result.states[-1, 0, 0].real), 5), bool(result.error < 1e-6)
    (0.58273, True)
    """
    require_model(model)
    grid = grid_from(rho0, grid)
    require_choice(method, "method", METHODS)
    _require_one_form(model, memory=memory, tol=tol, plan=plan)
    if currents:
        require_currents(model, memory)
    aim, d = as_tolerance(model, tol, plan), model.dims[0]
    if memory is None and plan is None:
        rho0 = accurate_for(rho0, aim)
    start = as_joint_start(rho0, model, operator)
    if store_joint:
        _require_continuable(start, memory is None and fit)
    recording = plan_recording(grid, d, model.dtype, steps, observables, save_every, store_states)
    model, status = checked_model(model, grid, recording.steps, accuracy)
    status = first_fault(start.status, status)
    if reference is None and (memory is not None or not fit):
        reference = default_reference(start, d)
    if reference is not None:
        references, valid = as_references(reference, model, grid)
        status = first_fault(status, valid)
    request = Request(recording.steps, aim, max_memory, accuracy, method, currents=bool(currents))
    if memory is not None:
        options = Options(method, accuracy, tol, plan, throw, reference=correlated_in(reference))
        solution = with_memory(model, start, references, grid, recording, status, memory, options)
    elif plan is not None:
        solution = with_plan(model, start, grid, recording, request, plan, status)
    else:
        require_search("sizes", "solve(..., tol=...)", model, start, status, grid, recording)
        as_count(max_memory, "max_memory", 1)
        if not fit:
            refuse_baths(model, "fit=False", "Pass the result's `plan` in place of a memory.")
            require_few_levels(model.dims[0], model.dtype.itemsize)
        solution = to_tolerance(model, start, grid, recording, request, throw)
        if not fit and solution.status == Status.OK:
            solution = with_reusable_memory(
                solution, model, start, grid, references, request, throw
            )
    raise_on_fault(solution.status, throw)
    if store_joint:
        joint = final_state(model, rho0, start, grid, recording.steps, solution)
        return dataclasses.replace(solution, joint=joint)
    return solution
