"""How far apart the runs of several recursions ever get, in NumPy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.types import AnyArray
from .host_recursion import push_on_host

# The first periods are all visited, and each later doubling of the time at half as many points.
_WINDOW = 128


class Continuation(NamedTuple):
    """Real tensors, and the first states of the `c` runs that they continue."""

    tensors: Float[AnyArray, "starts m n n"]
    history: Float[AnyArray, "known c n"]


class Process(NamedTuple):
    """A run up to its periodic part, and the matrices that carry it on from there."""

    head: Float[np.ndarray, "head c n"]
    state: Float[np.ndarray, "c size"]
    monodromy: Float[np.ndarray, "size size"]
    readout: Float[np.ndarray, "size period_n"]


@np.errstate(all="ignore")
def recursion_process(
    weights: Float[np.ndarray, "starts n mn"],
    grid: Grid,
    history: Float[np.ndarray, "known c n"],
    origin: int,
) -> Process:
    """The recursion continuing a `history`, with its periodic part taken to begin at `origin`."""
    states = list(history)
    (columns, n), size = states[0].shape, weights.shape[-1]
    pending = np.zeros((columns, size), weights.dtype)
    for step in range(max(0, len(states) - size // n), origin):
        if step == len(states):
            states.append(pending[:, :n])
        pending = push_on_host(pending, states[step], weights[grid.start(step)])
    rows, readout = np.eye(size, dtype=weights.dtype), []
    for step in range(origin, origin + grid.period):
        readout.append(rows[:, :n])
        rows = push_on_host(rows, rows[:, :n], weights[grid.start(step)])
    return Process(np.array(states), pending, rows, np.concatenate(readout, axis=1))


def error_bound(
    difference: Float[AnyArray, "... c n"], every_state: bool
) -> Float[AnyArray, "..."]:
    """A bound on the trace norm of differences `(..., c, n)`, exact for one state of a qubit.

    The `c` runs are the parts of one matrix or, with `every_state`, start from each basis matrix.
    """
    d = math.isqrt(difference.shape[-1])
    # The tiny term keeps the derivative finite where there is no difference.
    squares = (difference**2).sum(axis=-1) + np.finfo(difference.dtype).tiny ** 0.5
    if not every_state:
        return (d * squares.sum(axis=-1)) ** 0.5
    return squares[..., 0] ** 0.5 + ((d - 1) * squares[..., 1:].sum(axis=-1)) ** 0.5


@np.errstate(all="ignore")
def largest_distances(
    witness: Process, others: Sequence[Process], steps: int, every_state: bool = False
) -> Float[np.ndarray, " others"]:
    """Each process's largest distance from the witness up to step `steps`."""
    processes, (origin, columns, n) = [witness, *others], witness.head.shape
    period = witness.readout.shape[1] // n

    def distances(states: list[np.ndarray], valid: np.ndarray) -> np.ndarray:
        bounds = (error_bound(other - states[0], every_state)[valid] for other in states[1:])
        return np.array(
            [np.nan_to_num(b.max(initial=0), nan=np.inf, posinf=np.inf) for b in bounds]
        )

    largest = distances([p.head for p in processes], np.arange(origin) <= steps)
    windows, powers = [p.state[None] for p in processes], [p.monodromy for p in processes]
    periods, span = np.zeros(1, int), 1
    fresh, fresh_periods, rounding = windows, periods, epsilon(witness.state.dtype)
    while True:
        states = [
            (w.reshape(-1, w.shape[-1]) @ p.readout).reshape(-1, columns, period, n).swapaxes(1, 2)
            for w, p in zip(fresh, processes, strict=True)
        ]
        valid = origin + period * fresh_periods[:, None] + np.arange(period) <= steps
        largest = np.maximum(largest, distances(states, valid))
        if origin + period * span > steps or not powers:
            return largest
        if len(periods) == _WINDOW:
            windows, periods = [window[::2] for window in windows], periods[::2]
        fresh = [
            (w.reshape(-1, len(p)) @ p).reshape(w.shape)
            for w, p in zip(windows, powers, strict=True)
        ]
        fresh_periods = periods + span
        windows = [np.concatenate(pair) for pair in zip(windows, fresh, strict=True)]
        periods = np.concatenate([periods, fresh_periods])
        squares = [power @ power for power in powers]
        changes = [abs(a - b).max() for a, b in zip(squares, powers, strict=True)]
        # Powers that have settled to rounding have decayed by e^-10 to e^-30.
        finished = np.max(changes) <= rounding * (500 + 5 * span)
        powers, span = [] if finished else squares, 2 * span
