"""Polynomial interpolation of functions of one or two times that are tabulated on a grid.

Times are given as fractional steps. A `centered` table holds values at the middles of the steps.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.grid import Grid


def spacing(grid: Grid, step: Int[Array | np.ndarray, "..."]) -> Float[Array, "..."]:
    """The time from `step` to the next one."""
    if grid.points is None:
        return jnp.full(jnp.shape(step), grid.dt)
    return grid.time(step + 1) - grid.time(step)


def position(grid: Grid, step: Float[Array, "..."]) -> Float[Array, "..."]:
    """The time of a fractional step. On an even grid the step itself serves, free of rounding."""
    if grid.points is None:
        return step
    whole = jnp.floor(step).astype(int)
    return grid.time(whole) + (step - whole) * spacing(grid, whole)


def _newton(nodes: Float[Array, "... p"], x: Float[Array, "..."]) -> Float[Array, "... p p"]:
    """Entry `[i, a]` is the weight of node `a` in term `i` of Newton's interpolation formula."""
    count = nodes.shape[-1]
    gaps = jnp.where(np.eye(count, dtype=bool), 1, nodes[..., None, :] - nodes[..., :, None])
    factors = jnp.concatenate([jnp.ones_like(x)[..., None], x[..., None] - nodes[..., :-1]], -1)
    return jnp.tril(jnp.cumprod(factors[..., None] / gaps, axis=-2))


def _rows(
    grid: Grid, near: Int[Array, "..."], degree: int, last: int | Int[Array, "..."] | None
) -> tuple[Array, Array]:
    """The steps of a stencil that begins before `near`, and the table's rows that hold them.

    A table that ends at row `last` is not left. One that repeats has None.
    """
    offsets = np.arange(degree + 1)
    if last is not None:
        steps = jnp.clip(near - 1, 0, last - degree)[..., None] + offsets
        return steps, steps
    settled = (near >= grid.transient)[..., None]
    steps = jnp.where(settled | (near > 0)[..., None], near[..., None] - 1, 0) + offsets
    # The periodic part follows its own end, not the transient.
    cyclic = grid.transient + (steps - grid.transient) % grid.period
    return steps, jnp.where(settled, cyclic, grid.start(steps))


def interpolate_line(
    values: Float[Array, "rows a b"],
    grid: Grid,
    steps: Float[Array, " k"],
    *,
    degree: int,
    centered: bool,
    repeats: bool,
) -> Float[Array, "k a b"]:
    """A function of one time at `steps`. If it `repeats`, it does so as the grid does."""
    last = None if repeats and grid.points is None else len(values) - 1
    degree = degree if last is None else min(degree, last)
    nodes, rows = _rows(grid, jnp.floor(steps).astype(int), degree, last)
    weights = _newton(position(grid, nodes + centered / 2), position(grid, steps)).sum(axis=-2)
    return jnp.sum(weights.astype(values.dtype)[..., None, None] * values[rows], axis=1)


def interpolate_kernel(
    table: Float[Array, "starts lags n n"],
    grid: Grid,
    source: Float[Array, "..."],
    lag: Float[Array, "..."],
    *,
    degree: int,
    centered: bool,
) -> Float[Array, "... n n"]:
    """A function of two times, from step `source` to step `source + lag`.

    The table's lags begin at 1 if it is centered, and at 0 otherwise. The stencil is a triangle,
    which fits into every corner of the region `t0 ≤ s ≤ t ≤ end` of a finite grid.
    """
    source, lag = jnp.broadcast_arrays(source, lag)
    shortest, end = int(centered), grid.starts - centered
    longest = shortest + table.shape[1] - 1
    longest = longest if grid.points is None else min(longest, end)
    degree = min(degree, longest - shortest)
    lowest = jnp.clip(jnp.round(lag).astype(int) - 1, shortest, longest - degree)
    last = None if grid.points is None else end - lowest
    sources, rows = _rows(grid, jnp.round(source).astype(int), degree, last)
    arrivals = sources[..., ::-1] + lowest[..., None]
    by_source = _newton(position(grid, sources + centered / 2), position(grid, source))
    by_arrival = _newton(position(grid, arrivals + centered / 2), position(grid, source + lag))
    inside = np.add.outer(np.arange(degree + 1), np.arange(degree + 1)) <= degree
    i, k = np.nonzero(inside)
    weights = (by_arrival[..., i, :][..., i] * by_source[..., k, :][..., k]).sum(axis=-2)
    values = table[rows[..., k], lowest[..., None] + degree - i - k - shortest]
    return jnp.sum(weights.astype(table.dtype)[..., None, None] * values, axis=-3)
