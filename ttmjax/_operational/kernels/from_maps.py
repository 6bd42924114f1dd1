"""The three terms of the master equation, from the system's maps and states alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.basis import from_parts, from_real, to_parts
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import first_fault
from ..._core.types import StateLike
from ..maps.maps import Maps
from ..propagation.checks import as_history
from ..tensors.tensors import Tensors, real_tensors, transfer_tensors
from .interpolation import interpolate_line, spacing
from .kernel import (
    Undressed,
    as_kernel,
    checked_for_kernel,
    convolve,
    limit_table,
    second_order_table,
    undress,
)
from .master_equation import InitialState, MasterEquation


def _per_step(values: Float[Array, "k a b"], grid: Grid) -> Float[Array, "k a b"]:
    return values / spacing(grid, np.arange(len(values))).astype(values.dtype)[:, None, None]


def _at_steps(middles: Float[Array, "k a b"], grid: Grid, repeats: bool) -> Array:
    steps = jnp.arange(len(middles) + 1.0)
    return interpolate_line(middles, grid, steps, degree=2, centered=True, repeats=repeats)


def _limit_generator(first: Float[Array, "starts n n"], grid: Grid) -> Array:
    slopes = _per_step(first - jnp.eye(first.shape[-1], dtype=first.dtype)[None], grid)
    return slopes[grid.start(np.arange(grid.starts + 1))]


def _second_order_generator(undressed: Undressed, diagonal: Array, grid: Grid) -> Array:
    """From `log T = hL + h² K(t, t) / 2` for the first tensor, at the middle of its step."""
    # The series is that of log T = 2 artanh Z, with Z = (T - 1) / (T + 1).
    z = jnp.eye(diagonal.shape[-1], dtype=diagonal.dtype)[None] - undressed.inverse
    square = z @ z
    logarithm = 2 * (z + z @ (square / 3 + square @ square / 5))
    widths = spacing(grid, np.arange(grid.starts)).astype(z.dtype)[:, None, None]
    middles = logarithm / widths - widths * (diagonal[:-1] + diagonal[1:]) / 4
    return _at_steps(middles, grid, repeats=True)


def _second_order_source(xi: Float[Array, "k parts n"], undressed: Undressed, grid: Grid) -> Array:
    """From `Ξ = h (1 + hL/2) [J + (h/2) K∗J]`, with `J` at the middle of the step before."""
    starts = grid.start(np.arange(len(xi)))
    bare = xi @ undressed.inverse[starts].swapaxes(1, 2)
    middles = _per_step(bare - convolve(undressed.tensors, starts, bare) / 2, grid)
    return _at_steps(middles, grid, repeats=False)


@compiled
def _master_equation(tensors: Tensors, start: Start | None, order: int) -> MasterEquation:
    real, grid = real_tensors(tensors.array), tensors.grid
    if order == 1:
        table, generator = limit_table(real, grid), _limit_generator(real[:, 0], grid)
    else:
        undressed = undress(real, grid)
        table = second_order_table(undressed, grid)
        generator = _second_order_generator(undressed, table[:, 0], grid)
    if start is None:
        return MasterEquation(from_real(generator), as_kernel(table, grid, tensors.status))

    states = to_parts(start.matrix, start.hermitian).swapaxes(0, 1)
    xi = (states - convolve(real, grid.start(np.arange(len(states))), states)).at[0].set(0)
    if len(states) == 1:
        source = xi
    elif order == 1:
        source = _per_step(xi[1:], grid)[np.maximum(np.arange(len(xi)) - 1, 0)]
    else:
        source = _second_order_source(xi[1:], undressed, grid)
    return MasterEquation(
        from_real(generator),
        as_kernel(table, grid, first_fault(start.status, tensors.status)),
        from_parts(source.swapaxes(0, 1)),
        from_parts(xi.swapaxes(0, 1)),
        InitialState.of(start, start.matrix[0]),
    )


def master_equation(
    tensors: Tensors | Maps,
    history: StateLike | None = None,
    *,
    order: int | None = None,
    operator: bool = False,
) -> MasterEquation:
    """The Nakajima-Zwanzig equation of a process, from its maps or transfer tensors alone.

    Order 1 is the paper's limit: `L = (Λ(t + dt ← t) - 1) / dt`, `K = T / dt²` and `J = Ξ / dt`,
    where `Ξ_k = ρ_k - Σ_l T[k - l, l - 1] ρ_(k - l)` is what the tensors leave unexplained.

    Args:
        tensors: transfer tensors, fitted ones, or the maps to take them from.
        history: the system's first states, `(k, d, d)`, which give `Ξ` and `J` up to step `k - 1`.
            It is needed unless the process starts as a product with the reference state.
        order: the error falls as `dt**order`; 1 or 2. Take 2 to solve the equation. It is 2
            by default for fitted tensors, and otherwise 1.
        operator: accept any matrices as `history`.

    >>> decay = [np.diag([1, np.exp(-0.01 * k), np.exp(-0.01 * k), 1]) for k in range(1, 5)]
    >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.01), stacking="column")
    >>> equation = tj.master_equation(maps, order=2)
    >>> round(float(equation.generator[0, 1, 1].real), 6)
    -1.0
    >>> states = equation.solve(100, state=np.full((2, 2), 0.5)).states
    >>> round(float(states[-1, 0, 1].real), 4)  # exp(-1) / 2
    0.1839
    """
    tensors = transfer_tensors(tensors) if isinstance(tensors, Maps) else tensors
    tensors, order = checked_for_kernel(tensors, order)
    start = None if history is None else as_history(tensors, history, operator)
    grid = tensors.grid
    if start is not None and grid.points is not None and len(start.matrix) > grid.starts + 1:
        raise TTMError(
            f"`history` has {len(start.matrix)} states, but this finite grid has only "
            f"{grid.starts + 1} times. Give one state for each time, or fewer."
        )
    return _master_equation(tensors, start, order)
