"""The recursion and its modes in NumPy, where a compilation would take longer than the work."""

import numpy as np
from jaxtyping import Complex, Float, Int

from ..._core.basis import to_real
from ..._core.grid import Grid
from . import modes
from .recursion import as_weights, cycle_from
from .trace import ideal_trace, is_rounded


def real_on_host(array: Complex[np.ndarray, "starts m n n"]) -> Float[np.ndarray, "starts m n n"]:
    """See `real_tensors`."""
    real = to_real(array)
    ideal, trace_row = ideal_trace(real)
    return np.where(trace_row, ideal, real) if is_rounded(real) else real


def push_on_host(
    pending: Float[np.ndarray, "c mn"],
    state: Float[np.ndarray, "c n"],
    weight: Float[np.ndarray, "n mn"],
) -> Float[np.ndarray, "c mn"]:
    """See `push`."""
    pushed = state @ weight
    pushed[:, : -len(weight)] += pending[:, len(weight) :]
    return pushed


def plain_tensors(
    maps: Float[np.ndarray, "starts m n n"], grid: Grid
) -> Float[np.ndarray, "starts m n n"]:
    """`transfer_tensors` with no compilation."""
    tensors, (starts, length) = maps.copy(), maps.shape[:2]
    onward = grid.start(np.arange(starts + length))
    for lag in range(1, length):
        later = maps[onward[lag : lag + starts], : length - lag]
        tensors[:, lag:] -= later @ tensors[:, lag - 1, None]
    return tensors


def continued(
    tensors: Float[np.ndarray, "starts m n n"],
    grid: Grid,
    known: Float[np.ndarray, "groups k n c"],
    arrivals: Int[np.ndarray, " groups"],
    steps: int,
) -> Float[np.ndarray, "groups steps n c"]:
    """The next states of each group, whose first unknown one is at its step in `arrivals`."""
    groups, k, n, c = known.shape
    states = np.concatenate([known, np.zeros((groups, steps, n, c))], axis=1)
    starts = grid.start(arrivals[:, None] + np.arange(-k, steps))
    for time in range(k, k + steps):
        first = max(0, time - tensors.shape[1])
        weights = tensors[starts[:, first:time], np.arange(time - first)[::-1]]
        states[:, time] = (weights @ states[:, first:time]).sum(axis=1)
    return states[:, k:]


def _across(
    rows: Float[np.ndarray, "c mn"], cycle: Float[np.ndarray, "period n mn"], periods: int
) -> Float[np.ndarray, "c mn"]:
    for weight in [*cycle] * periods:
        rows = push_on_host(rows, rows[:, : len(weight)], weight)
    return rows


def _eigenvalues(cycle: Float[np.ndarray, "period n mn"]) -> Complex[np.ndarray, " modes"]:
    if cycle.shape[-1] <= modes.LARGEST_DENSE:
        monodromy = _across(np.eye(cycle.shape[-1], dtype=cycle.dtype), cycle, 1)
        return np.linalg.eigvals(monodromy) + 0j
    basis, periods = modes.first_guess(cycle)
    for _ in range(modes.REFINEMENTS):
        basis = np.linalg.qr(_across(basis, cycle, periods).T)[0].T
    long, vectors = np.linalg.eig(basis @ _across(basis, cycle, periods).T)
    short = (vectors.conj() * (basis @ _across(basis, cycle, 1).T @ vectors)).sum(axis=0)
    return abs(long) ** (1 / periods) * np.exp(1j * np.angle(short))


def multipliers_on_host(
    tensors: Float[np.ndarray, "starts m n n"], grid: Grid, keeps_trace: bool
) -> Complex[np.ndarray, " n"]:
    """See `multipliers`."""
    n, tensors = tensors.shape[-1], tensors.copy()
    if not np.isfinite(tensors).all():
        return np.full(n, np.nan, np.result_type(tensors, 1j))
    if keeps_trace:
        tensors[:, :, 0] = tensors[..., 0] = 0
    values = _eigenvalues(cycle_from(as_weights(tensors), grid, grid.transient))
    return values[np.argsort(-abs(values))[:n]]
