"""Least-squares recursions for a set of trajectories, and their free-running predictions.

A recursion of order `m` is an array `(period, q + m f, f)`. For each arrival phase it takes the
`q` conserved coordinates and the last `m` values of the `f` others, oldest first, to their next.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.grid import Grid

DOUBLINGS = 16


class Runs(NamedTuple):
    """Groups of `c` trajectories, padded with zeros in front so that all end together.

    Attributes:
        moving: the coordinates that change.
        constant: those that are conserved.
        first: the index at which each group begins.
        phase: each group's phase at index 0.
        period: how many phases there are.
    """

    moving: Float[np.ndarray, "groups c times f"]
    constant: Float[np.ndarray, "groups c q"]
    first: Int[np.ndarray, " groups"]
    phase: Int[np.ndarray, " groups"]
    period: int


def as_runs(groups: Float[np.ndarray, "starts times n n"], grid: Grid, conserved: int) -> Runs:
    """The trajectories from each start, less the grid's transient."""
    times = groups.shape[1]
    first = np.maximum(grid.transient - np.arange(grid.starts), 0)
    periodic = np.arange(times) >= first[:, None]
    moving = (groups * periodic[..., None, None])[:, :, conserved:].transpose(0, 3, 1, 2).copy()
    constant = groups[:, 0, :conserved].swapaxes(1, 2)
    return Runs(moving, constant, first, np.arange(grid.starts) - grid.transient, grid.period)


def _equations(runs: Runs, order: int, end: int) -> Float[np.ndarray, "period rows columns"]:
    """Each full window before `end` with the state that follows it, sorted by arrival phase."""
    _, c, _, f = runs.moving.shape
    q = runs.constant.shape[-1]
    group, arrival = np.nonzero(np.arange(end) >= runs.first[:, None] + order)
    phase = (runs.phase[group] + arrival) % runs.period
    by_phase = np.argsort(phase, kind="stable")
    group, arrival, phase = group[by_phase], arrival[by_phase], phase[by_phase]
    slot = np.arange(len(phase)) - np.searchsorted(phase, phase)
    windows = runs.moving[group[:, None], :, arrival[:, None] + np.arange(-order, 1)]
    rows = np.zeros((runs.period, slot.max() + 1, c, q + (order + 1) * f))
    rows[phase, slot, :, :q] = runs.constant[group]
    rows[phase, slot, :, q:] = windows.swapaxes(1, 2).reshape(len(group), c, -1)
    return rows.reshape(runs.period, -1, rows.shape[-1])


def regress(
    runs: Runs, order: int, end: int, cutoffs: Float[np.ndarray, " cuts"]
) -> Float[np.ndarray, "cuts period inputs f"]:
    """Fit the times before `end`, once for each relative cut of the singular values.

    The cuts are Tikhonov's smooth ones, in falling order. Those too small to differ are left out.
    """
    f = runs.moving.shape[-1]
    rows = _equations(runs, order, end)
    left, values, right = np.linalg.svd(rows[..., :-f], full_matrices=False)
    distinct = (cutoffs[:, None] * values[:, 0] > 1e-6 * values[:, -1]).any(axis=1).sum()
    cuts = cutoffs[: distinct + 1, None, None] * values[:, :1]
    gains = values / (values**2 + cuts**2 + np.finfo(float).tiny)
    return right.swapaxes(1, 2) @ (gains[..., None] * (left.swapaxes(1, 2) @ rows[..., -f:]))


def exact_order(runs: Runs, end: int, largest: int, floor: float) -> int | None:
    """The lowest order that seems to leave no residual, from one factorisation for them all."""
    _, c, _, f = runs.moving.shape
    q = runs.constant.shape[-1]
    times = end - int(runs.first[0])
    largest = min(largest, (c * times - q - 1) // (c + f))  # more equations than unknowns
    if largest < 1:
        return None
    rows = _equations(runs, largest, end)
    if rows.shape[1] < rows.shape[2] - f + 1:
        return None
    # With the newest states first, each order's columns begin those of the next.
    rows[..., q:-f] = rows[..., q:-f][..., ::-1].copy()
    targets = np.asarray(np.linalg.qr(rows, mode="r"))[..., -f:]
    orders = range(1, largest + 1)
    return next((m for m in orders if np.abs(targets[:, q + m * f :]).max() <= floor), None)


def misses(
    runs: Runs, recursions: Float[np.ndarray, "cuts period inputs f"], order: int
) -> Float[np.ndarray, "cuts groups c steps f"]:
    """The errors of running freely from each group's first full window."""
    times, q = runs.moving.shape[2], runs.constant.shape[-1]
    states = np.repeat(runs.moving[None], len(recursions), axis=0)
    full = runs.first + order
    all_full = full.max()
    for time in range(order, times):
        step = recursions if runs.period == 1 else recursions[:, (runs.phase + time) % runs.period]
        window = states[..., time - order : time, :].reshape(*states.shape[:3], -1)
        predicted = runs.constant @ step[:, :, :q] + window @ step[:, :, q:]
        if time < all_full:
            predicted = np.where((full <= time)[:, None, None], predicted, runs.moving[:, :, time])
        states[..., time, :] = predicted
    return states[..., order:, :] - runs.moving[:, :, order:]


def far_future(
    runs: Runs,
    group: int,
    recursion: Float[np.ndarray, "period inputs f"],
    order: int,
    rounding: float,
) -> Float[np.ndarray, "samples n c"] | None:
    """A group's states 1, 2, 4 … periods past its end, or None if the recursion is unstable.

    So counts one that amplifies a disturbance greatly before damping it. Its powers would lose
    about the cube of that gain to rounding, and it would magnify the errors of a history.
    """
    _, c, times, f = runs.moving.shape
    q = runs.constant.shape[-1]
    cycle = np.eye(q + order * f)
    for time in range(times, times + runs.period):
        step = recursion[(runs.phase[group] + time) % runs.period]
        cycle = np.concatenate([cycle[:, :q], cycle[:, q + f :], cycle @ step], axis=1)
    window = np.hstack([runs.constant[group], runs.moving[group, :, -order:].reshape(c, -1)])
    samples = np.empty((DOUBLINGS, *window.shape))
    power = cycle
    for doubling in range(DOUBLINGS):
        if not (np.isfinite(power).all() and np.abs(power[-f:]).max() <= rounding**-0.2):
            return None
        samples[doubling] = window @ power
        if np.abs(power[q:, q:]).max() < rounding:  # all has decayed, which proves stability
            samples[doubling:] = samples[doubling]
            break
        power = power @ power
    else:
        # Undamped modes are no fault, and the conserved coordinates do not count.
        if np.abs(np.linalg.eigvals(cycle[q:, q:])).max() > 1 + max(1e-9, 10 * rounding):
            return None
    return np.delete(samples, np.s_[q:-f], axis=-1).swapaxes(1, 2)


def as_tensors(
    recursion: Float[np.ndarray, "period inputs f"], order: int, grid: Grid
) -> Float[np.ndarray, "starts memory n n"]:
    """The layout by start.

    The recursion holds once its window has left the transient. So the memory is padded with
    that many zeros, and any history of that length is continued correctly.
    """
    period, inputs, f = recursion.shape
    q = inputs - order * f
    tensors = np.zeros((grid.starts, order + grid.transient, q + f, q + f))
    periodic = tensors[grid.transient :]
    lags = np.arange(1, order + 1)
    arrivals = (np.arange(period)[:, None] + lags) % period
    blocks = recursion[:, q:].reshape(period, order, f, f).swapaxes(2, 3)
    periodic[:, :order, q:, q:] = blocks[arrivals, order - lags]
    periodic[:, 0, q:, :q] = recursion[arrivals[:, 0], :q].swapaxes(1, 2)
    periodic[:, 0, :q, :q] = np.eye(q)
    return tensors
