"""The solution of a projected run, as traced code."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.basis import hermitian_basis, to_coordinates
from ..._core.grid import Grid
from ..._core.linalg import thin_product
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag
from ..._core.types import RealLike
from ..._dilated.dynamics.exact import largest_error
from ..._dilated.projection.run import Run, SaveSpec, saved_values
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import Solution, concluded


def save_for(recording: Recording) -> SaveSpec:
    """Without states, the real and then any imaginary parts of the observables' coordinates."""
    if recording.store_states:
        return SaveSpec(recording.save_every)
    coordinates = to_coordinates(recording.observables).T
    parts = [coordinates.real] if recording.hermitian else [coordinates.real, coordinates.imag]
    return SaveSpec(recording.save_every, jnp.concatenate(parts, axis=1))


def _joined(parts: Float[Array, "saves parts f"], matrix: Array) -> Array:
    """`(parts[:, 0] + i parts[:, 1]) @ matrix`, in real arithmetic."""
    if parts.shape[1] == 2:
        matrix = jnp.concatenate([matrix, 1j * matrix])
    flat = parts.reshape(len(parts), len(matrix))
    return jax.lax.complex(thin_product(flat, matrix.real), thin_product(flat, matrix.imag))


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
    count, d = recording.observables.shape[:2]
    dtype, states = recording.observables.dtype, None
    if recording.store_states:
        basis = jnp.asarray(hermitian_basis(d).reshape(d * d, d * d), dtype)
        states = _joined(values, basis).reshape(len(values), d, d)
        expect = _joined(values, to_coordinates(recording.observables).T)
    else:
        expect = values[..., :count] + 1j * (0 if recording.hermitian else values[..., count:])
        expect = expect[:, 0] if values.shape[1] == 1 else expect[:, 0] + 1j * expect[:, 1]
    if recording.hermitian and values.shape[1] == 1:
        expect = expect.real
    status = first_fault(status, run_status(run, start, tol))
    saved = jnp.arange(recording.saves, dtype=float if grid.points is None else int)
    error = jnp.minimum(run.error + start.error, largest_error(start)).astype(values.dtype)
    solution = Solution(grid.time(recording.save_every * saved), states, expect.T, status, 0, error)
    return concluded(solution, status)
