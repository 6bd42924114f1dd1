"""From a model to its long-time dynamics in one call."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex

from ..._core.basis import from_parts, from_real
from ..._core.checks.arguments import as_count, as_positive
from ..._core.checks.states import Start
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_grid
from ..._core.precision import compiled, epsilon
from ..._core.status import Status, first_fault, flag, raise_on_fault
from ..._dilated.drives.checks import model_status
from ..._dilated.evolution.exact import as_joint_start, first_states
from ..._dilated.evolution.extraction import accuracy_status, extract, require_room_for_maps
from ..._dilated.evolution.scheme import Scheme, build_process, choose_scheme
from ..._dilated.lindblad.model import Model, require_model
from ..._dilated.references.checks import as_references, default_reference
from ..._operational.propagation.propagate import run_recursion
from ..._operational.propagation.recording import Recording, plan_recording, record_on_host
from ..._operational.propagation.solution import Solution
from ..._operational.tensors.comparison import recursion_process, whole_run
from ..._operational.tensors.recursion import as_weights
from ..._operational.tensors.tensors import Tensors
from .search import Candidate, search

# Up to this size of recursion and of run, NumPy finishes before a compilation would.
_HOST_RECURSION, _HOST_NUMBERS = 256, 2**24


@compiled
def _solve_with_memory(
    model: Model,
    start: Start,
    references: Complex[Array, "starts e e"],
    grid: Grid,
    scheme: Scheme,
    recording: Recording,
    status: Array,
    memory: int,
) -> Solution:
    evolution = build_process(model, grid, scheme)
    history = from_parts(first_states(evolution, start, memory).swapaxes(0, 1))
    array = extract(evolution, references, memory, project=True)
    status = first_fault(status, accuracy_status(history, array))
    return run_recursion(Tensors(array, grid, status), start._replace(matrix=history), recording)


def _why_not(found: Candidate, tol: float, grid: Grid, max_memory: int) -> str:
    if np.isnan(found.error):
        return f"{Status.INACCURATE.message} A larger tol loosens the accuracy too."
    if found.error <= tol:
        return "Rounding errors alone exceed it. Use a larger tol, or fewer steps."
    best = f"The best estimate was {found.error:.2g}. " if np.isfinite(found.error) else ""
    return (
        f"{best}{Status.TOLERANCE_NOT_MET.message} With this dt, max_memory={max_memory} spans "
        f"a time of {max_memory * grid.dt:.3g}, which must far exceed the environment's lifetime."
    )


def _solve_to_tolerance(
    model: Model,
    start: Start,
    references: Complex[Array, "starts e e"],
    grid: Grid,
    scheme: Scheme,
    recording: Recording,
    tol: float,
    max_memory: int,
    fit: bool,
    throw: bool,
) -> Solution:
    finest = 20 * epsilon(model.dtype)
    accuracy = max(finest, min(float(scheme.accuracy), tol / 5000))
    for _ in range(2):
        evolution = build_process(
            model, grid, scheme._replace(accuracy=as_positive(accuracy, "accuracy"))
        )
        found = search(evolution, references, start, recording.steps, 0.75 * tol, max_memory, fit)
        # The integrator's errors add up for as long as the system remembers them.
        drift = accuracy * found.relaxation
        if drift <= tol / 4 or not found.error <= tol or accuracy == finest:
            break
        accuracy = max(finest, tol / (8 * found.relaxation))
    error = found.error + drift
    if throw and not error <= tol:
        raise TTMError(f"tol={tol:g} was not met. {_why_not(found, tol, grid, max_memory)}")
    size, known = found.tensors.shape[1] * found.tensors.shape[2], len(found.history)
    if error <= tol and size <= _HOST_RECURSION and recording.steps * size <= _HOST_NUMBERS:
        process = recursion_process(
            as_weights(found.tensors), grid, found.history, max(known, grid.transient)
        )
        solution = record_on_host(recording, grid, whole_run(process, recording.steps))
    else:
        status = first_fault(
            flag(np.isnan(error), Status.INACCURATE), flag(error > tol, Status.TOLERANCE_NOT_MET)
        )
        start = start._replace(matrix=from_parts(found.history.swapaxes(0, 1)))
        solution = run_recursion(Tensors(from_real(found.tensors), grid, status), start, recording)
    estimate = jax.device_put(np.array(error, found.tensors.dtype))
    return dataclasses.replace(
        solution, memory=found.tensors.shape[1], error=estimate, fitted=found.fitted
    )


def solve(
    model: Model,
    rho0: Any,
    grid: Grid,
    steps: int,
    *,
    memory: int | None = None,
    tol: float | None = None,
    reference: Any = None,
    observables: Any = None,
    save_every: int = 1,
    store_states: bool | None = None,
    operator: bool = False,
    max_memory: int = 512,
    fit: bool = True,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
) -> Solution:
    """The system's state at steps 0 to `steps`, from a short joint evolution.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`, correlated or not, as a matrix or a ket.
        grid: the times; every drive must repeat with its period.
        steps: the last step.
        memory: run the paper's scheme: exact up to this step, then this many tensors. This
            form works under `jit`, `vmap` and `grad`, and makes no estimate of its error.
        tol: choose the memory, or a fit, that meets this trace-norm error at every step;
            1e-6 if neither is given (1e-3 in single precision). This form chooses sizes, so it
            cannot be traced.
        reference: τ, as `(e, e)`, `(starts, e, e)` or a function of time; `tr_S rho0` by default.
        observables: system operators whose expectation values are kept in place of the states.
        save_every: keep the steps that are multiples of this, which the last may not be.
        store_states: keep the states even with observables.
        operator: accept any matrix as `rho0`. Traceless ones, and non-Hermitian ones whose
            trace is not 1, such as |0⟩⟨1| ⊗ τ, are accepted without it.
        max_memory: the longest memory that `tol` may try.
        fit: let `tol` use a fitted recursion. Its order is far below the memory that truncation
            needs, so pass False to get a result whose `memory` can be used as `memory=`.
        accuracy: the integrator's error in each step of the grid; 1e-9 by default, and with
            `tol` as much less as that needs.
        method: `"dense"` stores step propagators, `"matrix_free"` evolves only d² states from
            each start, and `"auto"` takes the cheaper.
        throw: raise on a numerical fault. If False, or under tracing, `status` tells.

    >>> model, rho0 = tj.models.two_qubits()
    >>> result = tj.solve(model, rho0, tj.Grid(np.pi / 5, period=5), 1000)
    >>> round(float(result.states[-1, 0, 0].real), 5), bool(result.error < 1e-6)
    (0.58273, True)
    """
    require_model(model)
    require_grid(grid)
    if memory is not None and tol is not None:
        raise TTMError("Both `memory` and `tol` were given. Give one: `tol` chooses the memory.")
    d = model.dims[0]
    start = as_joint_start(rho0, model, operator)
    recording = plan_recording(grid, d, model.dtype, steps, observables, save_every, store_states)
    status = model_status(model, grid, recording.steps)
    if reference is None:
        reference = default_reference(start, d)
    references, valid = as_references(reference, model, grid)
    status = first_fault(start.status, status, valid)
    if memory is None:
        if not is_concrete(model, start, references, grid, recording, tol) or is_staging():
            raise TTMError(
                "solve(tol=...), the default, chooses the memory, so it cannot run under jit, "
                "vmap or grad. Outside them, solve(..., fit=False).memory is a memory that meets "
                "the tolerance; pass memory=... inside."
            )
        default = 1e-6 if model.dtype == np.complex128 else 1e-3
        tol = float(as_positive(default if tol is None else tol, "tol"))
        max_memory = as_count(max_memory, "max_memory", 1)
        require_room_for_maps(model, grid, min(max_memory, recording.steps, 64))
        # The memory is not yet known; this is a usual one.
        scheme = choose_scheme(
            model, grid.starts, min(32, recording.steps) * d * d, method, accuracy
        )
        solution = _solve_to_tolerance(
            model, start, references, grid, scheme, recording, tol, max_memory, fit, throw
        )
    else:
        memory = as_count(memory, "memory", 1)
        needed = max(1, min(memory, recording.steps))
        require_room_for_maps(model, grid, needed)
        scheme = choose_scheme(model, grid.starts, needed * d * d, method, accuracy)
        solution = _solve_with_memory(
            model, start, references, grid, scheme, recording, status, needed
        )
        solution = dataclasses.replace(solution, memory=memory)
    raise_on_fault(solution.status, throw)
    return solution
