"""How far apart several periodic linear processes ever get, and their runs, in NumPy."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.checks.tracing import namespace
from ..._core.grid import Grid
from ..._core.precision import epsilon
from .recursion import push

# The first periods are all visited, and each later doubling of the time at half as many points.
_WINDOW = 128


class Process(NamedTuple):
    """A run up to its periodic part, and the matrices that carry it on from there."""

    head: Float[np.ndarray, "head c n"]
    state: Float[np.ndarray, "c size"]
    monodromy: Float[np.ndarray, "size size"]
    readout: Float[np.ndarray, "size period_n"]


def process_of(
    advance: Callable[[int, Any], Any],
    read: Callable[[Any], Any],
    state: Any,
    steps: range,
    period: int,
) -> Process:
    """Follow `state` through `steps`, after which `advance(step, rows)` has the given period."""
    head = [read(state)[None][:0]]
    for step in steps:
        head.append(read(state)[None])
        state = advance(step, state)
    rows, readout = np.eye(state.shape[1], dtype=state.dtype), []
    for step in range(steps.stop, steps.stop + period):
        readout.append(read(rows))
        rows = advance(step, rows)
    return Process(np.concatenate(head), state, rows, np.concatenate(readout, axis=1))


def recursion_process(weights: Any, grid: Grid, history: Any, origin: int) -> Process:
    """The recursion continuing a `history`, with its periodic part taken to begin at `origin`."""
    (known, columns, n), size = history.shape, weights.shape[-1]
    pending: Any = np.zeros((columns, size), weights.dtype)
    for step in range(max(0, known - size // n), known):
        pending = push(pending, history[step], weights[grid.start(step)])
    with np.errstate(all="ignore"):
        process = process_of(
            lambda step, rows: push(rows, rows[:, :n], weights[grid.start(step)]),
            lambda rows: rows[:, :n],
            pending,
            range(known, origin),
            grid.period,
        )
    return process._replace(head=np.concatenate([history, process.head]))


def whole_run(process: Process, steps: int) -> Float[np.ndarray, "steps+1 c n"]:
    """Every state, in blocks of whole periods.

    No power is squared: a fitted recursion is far from normal, and would lose up to ten digits.
    """
    origin, columns, n = process.head.shape
    size, period = len(process.monodromy), process.readout.shape[1] // n
    power, readouts = process.monodromy, [process.readout]
    # One more period in a block costs about as much as size / 4 more blocks.
    for _ in range(math.isqrt(4 * steps // (period * size))):
        readouts.append(power @ process.readout)
        power = power @ process.monodromy
    readout, span = np.concatenate(readouts, axis=1), period * len(readouts)
    rows = [process.state]
    while origin + len(rows) * span <= steps:
        rows.append(rows[-1] @ power)
    states = np.empty((columns, origin + len(rows) * span, n), power.dtype)
    states[:, :origin] = process.head.swapaxes(0, 1)
    for run, beginnings in zip(states, np.array(rows).swapaxes(0, 1), strict=True):
        np.dot(beginnings, readout, out=run[origin:].reshape(len(rows), -1))
    return states.swapaxes(0, 1)[: steps + 1]


def error_bound(difference: Any, every_state: bool) -> Any:
    """A bound on the trace norm of differences `(..., c, n)`, exact for one state of a qubit.

    The `c` runs are the parts of one matrix or, with `every_state`, start from each basis matrix.
    """
    xp, d = namespace(difference), math.isqrt(difference.shape[-1])
    # The tiny term keeps the derivative finite where there is no difference.
    squares = (difference**2).sum(axis=-1) + np.finfo(difference.dtype).tiny ** 0.5
    if not every_state:
        return xp.sqrt(d * squares.sum(axis=-1))
    return xp.sqrt(squares[..., 0]) + xp.sqrt((d - 1) * squares[..., 1:].sum(axis=-1))


@np.errstate(all="ignore")
def largest_distances(
    witness: Process, others: list[Process], steps: int, every_state: bool = False
) -> tuple[Float[np.ndarray, " others"], int]:
    """Each process's largest distance from the witness up to step `steps`.

    Also gives the number of steps over which the witness remembers a perturbation.
    """
    processes = [witness, *others]
    origin, columns, n = witness.head.shape
    period = witness.readout.shape[1] // n

    def distances(states: list[Any], valid: Any) -> Any:
        bounds = (error_bound(other - states[0], every_state)[valid] for other in states[1:])
        return np.array(
            [np.nan_to_num(b.max(initial=0), nan=np.inf, posinf=np.inf) for b in bounds]
        )

    largest = distances([p.head for p in processes], np.arange(origin) <= steps)
    windows, powers = [p.state[None] for p in processes], [p.monodromy for p in processes]
    periods, span, relaxation = np.zeros(1, int), 1, steps
    fresh, fresh_periods, double = windows, periods, witness.state.dtype == np.float64
    while True:
        states = [
            (w.reshape(-1, w.shape[-1]) @ p.readout).reshape(-1, columns, period, n).swapaxes(1, 2)
            for w, p in zip(fresh, processes, strict=True)
        ]
        valid = origin + period * fresh_periods[:, None] + np.arange(period) <= steps
        largest = np.maximum(largest, distances(states, valid))
        if origin + period * span > steps or not powers:
            return largest, relaxation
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
        settled = [
            not change > epsilon(witness.state.dtype) * (500 + 5 * span) for change in changes
        ]
        if settled[0]:
            relaxation = min(relaxation, origin + period * span // (16 if double else 6))
        finished = all(settled) and np.isfinite(changes).all()
        powers, span = [] if finished else squares, 2 * span
