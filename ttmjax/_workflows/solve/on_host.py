"""The solution of a run that the host's search found, in NumPy.

`planned.py` has the same as traced code. Compiling that would add half a second to each call with a
new number of steps, which is longer than most searches take.
"""

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._core.basis import FEW, from_parts, hermitian_basis, to_coordinates
from ..._core.grid import Grid
from ..._core.state_checks import Start
from ..._core.status import first_fault
from ..._dilated.dynamics.exact import largest_error
from ..._dilated.projection.reduced import Reduced, cycle_of_saves, doubling_pays
from ..._dilated.projection.run import Run, SaveSpec
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import Solution
from .planned import run_status


def save_on_host(recording: Recording) -> SaveSpec:
    """Without states, the observables' coordinates, with real and imaginary parts in turn."""
    if recording.store_states:
        return SaveSpec(recording.save_every)
    return SaveSpec(
        recording.save_every, _as_real(to_coordinates(np.asarray(recording.observables)).T)
    )


def _as_real(matrix: Complex[np.ndarray, "a b"]) -> Float[np.ndarray, "a 2b"]:
    return np.ascontiguousarray(matrix).view(matrix.real.dtype)


def _unfold(reduced: Reduced, every: int, first: int, count: int) -> Float[np.ndarray, "count p f"]:
    state, matrix, readout = map(np.asarray, reduced[:3])
    rank, stride, g, _ = readout.shape
    exponents, phases, span = cycle_of_saves(stride, first, every, count)
    table, leap = readout[:, phases].reshape(rank, len(phases), -1), None
    for digit in range(max(span, int(exponents.max())).bit_length()):
        matrix = matrix @ matrix if digit else matrix
        chosen = (exponents >> digit) & 1 == 1
        table[:, chosen] = np.tensordot(matrix, table[:, chosen], 1)
        if (span >> digit) & 1:
            leap = matrix if leap is None else leap @ matrix
    assert leap is not None
    while doubling_pays(table.shape, count):
        table, leap = np.concatenate([table, np.tensordot(leap, table, 1)], axis=1), leap @ leap
    states = [state]
    while len(states) * table.shape[1] < count:
        states.append(states[-1] @ leap)
    values = np.tensordot(np.array(states), table, 1).swapaxes(1, 2)
    return values.reshape(-1, len(state) * g, readout.shape[-1])[:count]


def _complex(values: Float[np.ndarray, "saves parts 2f"], dtype: np.dtype) -> np.ndarray:
    parts = np.ascontiguousarray(values).view(dtype)
    return parts[:, 0] if parts.shape[1] == 1 else parts[:, 0] + 1j * parts[:, 1]


def solution_on_host(
    run: Run, recording: Recording, grid: Grid, start: Start, tol: float
) -> Solution:
    """Its memory and plan are left to the caller."""
    run, recording, grid, start = jax.device_get((run, recording, grid, start))
    every, dtype, values = recording.save_every, recording.observables.dtype, np.asarray(run.head)
    if run.reduced is not None and len(values) < recording.saves:
        first, count = len(values) * every - run.lead, recording.saves - len(values)
        later = _unfold(run.reduced, every, first, count)
        values = np.concatenate([values, later])
    states = None
    if recording.store_states:
        d = recording.observables.shape[-1]
        times = lambda matrix: np.tensordot(values, _as_real(matrix.astype(dtype)), 1)
        if d > FEW:
            states = from_parts(values.swapaxes(0, 1))
        else:
            states = _complex(times(hermitian_basis(d).reshape(d * d, -1)), dtype).reshape(-1, d, d)
        values = times(to_coordinates(recording.observables).T)
    expect = _complex(values, dtype)
    expect = expect.real if recording.hermitian and values.shape[1] == 1 else expect
    saved = every * np.arange(recording.saves, dtype=float if grid.points is None else int)
    error = np.minimum(run.error + start.error, largest_error(start)).astype(values.dtype)
    status = first_fault(start.status, run_status(run, start, tol))
    fields = grid.time(saved), states, expect.T, status, error
    at, kept, means, code, bound = jax.device_put(fields)
    return Solution(at, kept, means, code, 0, bound)
