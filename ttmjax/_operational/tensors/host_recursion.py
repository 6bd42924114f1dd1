"""The plain tensors and their predictions in NumPy, for sizes not worth a compilation."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._core.grid import Grid
from .recursion import as_weights, cycle_from, push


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


def period_radius(tensors: Float[np.ndarray, "starts m n n"], grid: Grid) -> float:
    """The spectral radius of the recursion over one period; a kept trace makes it at least 1."""
    weights: Any = tensors  # these helpers take NumPy arrays too
    cycle = cycle_from(as_weights(weights), grid, grid.transient)
    pending: Any = np.eye(cycle.shape[-1])
    for weight in cycle:
        pending = push(pending, pending[:, : len(weight)], weight)
    return float(np.abs(np.linalg.eigvals(pending)).max())
