"""The memory kernel, and how transfer tensors determine it."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_real, to_real
from ..._core.checks.arguments import as_count, require_choice
from ..._core.checks.capacity import require_memory
from ..._core.errors import TTMError
from ..._core.grid import Grid, within_grid
from ..._core.precision import compiled
from ..._core.status import describe
from ..tensors.recursion import as_weights, push
from ..tensors.tensors import Tensors, real_recursion, real_tensors, require_tensors
from .interpolation import interpolate_kernel, spacing


class Kernel(eqx.Module):
    """The kernel `K(t, s)` of a Nakajima-Zwanzig equation, laid out as transfer tensors are.

    Attributes:
        array: column-stacked superoperators, `(starts, memory, d², d²)`. Entry `[j, l - 1]` has
            `s` at step `j` and `t` at step `j + l`. It is zero past the end of a finite grid.
        diagonal: `K(t, t)` at steps 0 to `starts`.
        grid: the times they refer to.
        status: a `Status` code.
    """

    array: Complex[Array, "starts memory n n"]
    diagonal: Complex[Array, "starts+1 n n"]
    grid: Grid
    status: Int[Array, ""]

    @property
    def memory(self) -> int:
        """The largest `t - s`, in steps."""
        return self.array.shape[-3]

    @property
    def dimension(self) -> int:
        """The system's dimension d."""
        return math.isqrt(self.array.shape[-1])

    @property
    def s(self) -> Float[Array, "starts memory"]:
        """The earlier time of each entry of `array`."""
        return self.grid.time(np.indices((self.grid.starts, self.memory))[0])

    @property
    def t(self) -> Float[Array, "starts memory"]:
        """The later time of each entry of `array`."""
        return self.grid.time(np.indices((self.grid.starts, self.memory)).sum(axis=0) + 1)

    def __repr__(self) -> str:
        return (
            f"Kernel(d={self.dimension}, memory={self.memory}, grid={self.grid}, "
            f"status={describe(self.status)})"
        )


def as_kernel(table: Float[Array, "starts+1 memory+1 n n"], grid: Grid, status: Array) -> Kernel:
    """A kernel from its real form at steps 0 to `starts` and lags 0 to `memory`."""
    return Kernel(
        within_grid(from_real(table[:-1, 1:]), grid), from_real(table[:, 0]), grid, status
    )


def convolve(
    family: Float[Array, "starts m n n"], starts: Int[Array, " k"], rows: Float[Array, "k c n"]
) -> Float[Array, "k c n"]:
    """`Σ_l family[starts[k - l], l - 1] rows[k - l]` for each `k`, over the lags `l ≥ 1`."""
    weights, n = as_weights(family), family.shape[-1]

    def step(pending: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return push(pending, item[1], weights[item[0]]), pending[:, :n]

    empty = jnp.zeros((rows.shape[1], weights.shape[-1]), rows.dtype)
    return jax.lax.scan(jax.checkpoint(step), empty, (starts, rows))[1]


class Undressed(NamedTuple):
    """Tensors without the local evolution during their first and last steps.

    To second order, `T(k+1 ← j) = h² (1 + hL/2) [K + (h/2) K∗K] (1 + hL/2)`, where `K` runs from
    the middle of step `j` to the middle of step `k` and `∗` integrates over the time between.
    """

    inverse: Float[Array, "starts n n"]  # of 1 + hL/2
    tensors: Float[Array, "starts m-1 n n"]  # h² [K + (h/2) K∗K], by k - j


def _arrivals(grid: Grid, lags: int) -> Int[np.ndarray, "starts lags"]:
    return np.arange(grid.starts)[:, None] + np.arange(1, lags + 1)


def undress(tensors: Float[Array, "starts m n n"], grid: Grid) -> Undressed:
    inverse = 2 * jnp.linalg.inv(jnp.eye(tensors.shape[-1], dtype=tensors.dtype) + tensors[:, 0])
    last = inverse[grid.start(_arrivals(grid, tensors.shape[1] - 1))]
    return Undressed(inverse, last @ tensors[:, 1:] @ inverse[:, None])


def _per_step_squared(family: Float[Array, "starts lags n n"], grid: Grid) -> Array:
    """Divide by the lengths of the first and the last step."""
    first, last = np.arange(grid.starts)[:, None], _arrivals(grid, family.shape[1])
    areas = spacing(grid, first) * spacing(grid, last)
    return family / areas.astype(family.dtype)[..., None, None]


def limit_table(tensors: Float[Array, "starts m n n"], grid: Grid) -> Array:
    """The paper's `T / dt²`, for `as_kernel`. Lags 0 and 1 repeat lag 2."""
    scaled = _per_step_squared(tensors[:, 1:], grid)
    steps = np.arange(grid.starts + 1)
    rows = grid.start(steps) if grid.points is None else np.minimum(steps, grid.starts - 2)
    return scaled[rows][:, np.maximum(np.arange(tensors.shape[1] + 1) - 2, 0)]


def second_order_table(undressed: Undressed, grid: Grid) -> Array:
    """The kernel between the middles of steps, moved to the steps themselves for `as_kernel`."""
    family = undressed.tensors
    onward = grid.start(_arrivals(grid, family.shape[1]))
    twice = jax.vmap(convolve, (None, 0, 0))(family, onward, family.swapaxes(-1, -2))
    middles = _per_step_squared(family - twice.swapaxes(-1, -2) / 2, grid)
    sources, lags = jnp.arange(grid.starts + 1.0)[:, None], jnp.arange(family.shape[1] + 2.0)[None]
    return interpolate_kernel(middles, grid, sources, lags, degree=2, centered=True)


@compiled
def _plain(tensors: Tensors) -> Tensors:
    """The transfer tensors of the process that a fit describes."""
    assert tensors.opening is not None
    maps = tensors.opening[None]
    if tensors.fit is not None and tensors.fit.later_openings is not None:
        maps = jnp.concatenate([maps, tensors.fit.later_openings])
    array = from_real(real_recursion(to_real(maps), tensors.grid))
    return Tensors(array, tensors.grid, tensors.status)


def checked_for_kernel(tensors: Tensors, order: int | None) -> tuple[Tensors, int]:
    """Plain tensors, and an order of accuracy that they can supply."""
    require_tensors(tensors)
    fitted = tensors.opening is not None
    order = 1 + fitted if order is None else as_count(order, "order", 1)
    require_choice(order, "order", (1, 2))
    if fitted:
        if tensors.grid.starts > 1 and (tensors.fit is None or tensors.fit.later_openings is None):
            raise TTMError(
                "These fitted `tensors` were saved with only the maps from step 0, but a kernel "
                "needs those from each start. Fit the maps again."
            )
        tensors = _plain(tensors)
    grid = tensors.grid
    reach = tensors.memory if grid.points is None else min(tensors.memory, grid.starts)
    if reach <= order:
        raise TTMError(
            f"`tensors` reach {reach} step(s), but a kernel of order {order} needs {order + 1}. "
            "Use longer maps."
        )
    copies = 4 if order == 1 else 12
    require_memory(
        copies * tensors.array.size * tensors.array.dtype.itemsize,
        "The kernel",
        "Use a shorter memory, or fewer starts.",
    )
    return tensors, order


@compiled
def _memory_kernel(tensors: Tensors, order: int) -> Kernel:
    real, grid = real_tensors(tensors.array), tensors.grid
    table = limit_table(real, grid) if order == 1 else second_order_table(undress(real, grid), grid)
    return as_kernel(table, grid, tensors.status)


def memory_kernel(tensors: Tensors, *, order: int | None = None) -> Kernel:
    """The Nakajima-Zwanzig kernel that the tensors approach, with an error of order `dt**order`.

    Order 1 is the paper's limit `K(t, s) = T(t ← s) / dt²`. The first tensor holds the local
    evolution instead, so lag 1 and the diagonal repeat lag 2. Order 2 removes the leading error
    at every entry, if the drives and the reference are smooth. Either needs a `dt` that resolves
    the environment's fastest motion: halve it to check.

    Fitted tensors give the kernel of the fitted process, over the length of their maps. After a
    fit to counts it is smooth. The order is 2 for them by default, and otherwise 1.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tensors = tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 100, period=100), 20)
    >>> kernel = tj.memory_kernel(tensors, order=2)
    >>> kernel.array.shape, kernel.t.shape
    ((100, 20, 4, 4), (100, 20))
    """
    return _memory_kernel(*checked_for_kernel(tensors, order))
