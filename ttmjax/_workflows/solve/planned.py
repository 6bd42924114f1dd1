"""The solution of a projected run, as traced code."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core.basis import to_coordinates
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag
from ..._core.types import RealLike
from ..._dilated.dynamics.exact import largest_error
from ..._dilated.projection.run import Run, SaveSpec, saved_values
from ..._operational.propagation.recording import Recording, observe
from ..._operational.propagation.solution import Solution, concluded


def save_for(recording: Recording) -> SaveSpec:
    """Without states, the real and then any imaginary parts of the observables' coordinates."""
    if recording.store_states:
        return SaveSpec(recording.save_every)
    coordinates = to_coordinates(recording.observables).T
    parts = [coordinates.real] if recording.hermitian else [coordinates.real, coordinates.imag]
    return SaveSpec(recording.save_every, jnp.concatenate(parts, axis=1))


def run_status(run: Run, start: Start, tol: RealLike) -> Int[Array, ""]:
    return first_fault(
        flag(run.error != run.error, Status.INACCURATE),
        flag(run.error + start.error > tol, Status.TOLERANCE_NOT_MET),
    )


@compiled
def solution_of(
    run: Run, recording: Recording, grid: Grid, start: Start, tol: Array, status: Int[Array, ""]
) -> Solution:
    """The saved steps of a run. Its memory and plan are left to the caller."""
    values = saved_values(run, save_for(recording), recording.steps)
    if recording.store_states:
        states, expect = observe(recording, values)
    else:
        count, states = len(recording.observables), None
        expect = values[..., :count] + 1j * (0 if recording.hermitian else values[..., count:])
        expect = expect[:, 0] if values.shape[1] == 1 else expect[:, 0] + 1j * expect[:, 1]
        expect = expect.real if recording.hermitian and values.shape[1] == 1 else expect
    saved = jnp.arange(recording.saves, dtype=float if grid.points is None else int)
    error = jnp.minimum(run.error + start.error, largest_error(start)).astype(values.dtype)
    solution = Solution(grid.time(recording.save_every * saved), states, expect.T, status, 0, error)
    # The states do not depend on the error, so a program that ignores it skips the checks.
    judged = first_fault(status, run_status(run, start, tol))
    return dataclasses.replace(concluded(solution, status), status=judged)
