"""Transfer tensors, and the recursion that extracts them from maps."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_real, to_real
from ..._core.checks.arguments import as_count, require_type
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import frozen, is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid, within_grid
from ..._core.precision import compiled, epsilon, require_precision
from ..._core.status import describe
from ..maps.maps import Maps, require_maps


class FitReport(eqx.Module):
    """What `fit_tensors` chose.

    Attributes:
        fitted: whether a fit won; if not, the tensors are the plain ones.
        cutoff: the relative singular-value cut of the least-squares problem.
        error: the largest matrix element of the free-running error on the held-back steps.
        plain_error: the same for the plain tensors.
    """

    fitted: bool = eqx.field(static=True)
    cutoff: Float[Array, ""]
    error: Float[Array, ""]
    plain_error: Float[Array, ""]

    def __repr__(self) -> str:
        figures = {"cutoff": self.cutoff, "error": self.error, "plain_error": self.plain_error}
        style = ".2g" if is_concrete(self) and not np.ndim(self.error) else ""
        listed = ", ".join(f"{name}={value:{style}}" for name, value in figures.items())
        return f"FitReport(fitted={self.fitted}, {listed})"


class Tensors(eqx.Module):
    """A recursion `ρ_k = Σ_l T[k - l, l - 1] ρ_(k - l)` for the system's state.

    Attributes:
        array: column-stacked superoperators, `(starts, memory, d², d²)`. Entry `[j, l - 1]`
            takes step `j` to step `j + l`.
        grid: the times they refer to.
        status: a `Status` code.
        fit: the report of `fit_tensors`, or None.
        opening: for fitted tensors, the maps from step 0. A fitted recursion holds only once
            its window is full, so these supply the first steps.
    """

    array: Complex[Array, "starts memory n n"]
    grid: Grid
    status: Int[Array, ""]
    fit: FitReport | None = None
    opening: Complex[Array, "length n n"] | None = None

    @property
    def memory(self) -> int:
        """How many past steps enter each new one."""
        return self.array.shape[-3]

    @property
    def dimension(self) -> int:
        """The system's dimension d."""
        return math.isqrt(self.array.shape[-1])

    def __repr__(self) -> str:
        return (
            f"Tensors(d={self.dimension}, memory={self.memory}, fitted={self.opening is not None}, "
            f"grid={self.grid}, status={describe(self.status)})"
        )


def require_tensors(tensors: Any) -> None:
    require_type(tensors, Tensors, "tensors", "Get them from maps with ttmjax.transfer_tensors.")
    require_precision(tensors.array.dtype)
    if tensors.array.ndim != 4:
        raise TTMError("`tensors` holds a batch. Apply the function to it with jax.vmap.")


def as_memory(memory: Any, length: int) -> int:
    """A memory within the `length` available, which is the default."""
    memory = length if memory is None else as_count(memory, "memory", 1)
    if memory > length:
        raise TTMError(
            f"`memory` is {memory}, but the data reaches only {length} steps. "
            "Lower it, or compute longer maps."
        )
    return memory


def keeping_trace(real: Float[Array, "starts m n n"]) -> Float[Array, "starts m n n"]:
    """The nearest real tensors that keep the trace exactly."""
    ideal, trace_row = np.zeros((2, 1, *real.shape[1:]), real.dtype)
    ideal[0, 0, 0, 0] = trace_row[:, :, 0] = 1
    return namespace(real).where(trace_row > 0, ideal, real)


def real_tensors(array: Complex[Array, "starts m n n"]) -> Float[Array, "starts m n n"]:
    """Tensors in the real basis, with a trace defect at rounding level removed.

    Over 10⁸ steps such a defect would compound. Derivatives pass through unchanged.
    """
    xp = namespace(array)
    real = to_real(xp.asarray(array))
    value = frozen(real)
    kept = keeping_trace(value)
    rounded = xp.abs(value - kept).max() <= 200 * epsilon(real.dtype)
    return xp.where(rounded, kept + (real - value), real)


def real_recursion(maps: Float[Array, "starts m n n"], grid: Grid) -> Float[Array, "starts m n n"]:
    """The tensors of real maps."""
    starts, memory, n, _ = maps.shape
    stacked = maps.reshape(starts, memory * n, n)

    # What remains of a map, once the shorter tensors' share is removed, is the next tensor.
    def extract(remainder: Array, lag: Array) -> tuple[Array, Array]:
        tensor = remainder[:, :n]
        later = jnp.pad(remainder[:, n:], ((0, 0), (0, n), (0, 0)))
        onward = stacked if starts == 1 else stacked[grid.start(jnp.arange(starts) + lag)]
        # Lags past the data are masked, or their garbage could overflow into a gradient.
        known = (jnp.arange(memory * n) < (memory - lag) * n)[None, :, None]
        return jnp.where(known, later - onward @ tensor, 0), tensor

    _, tensors = jax.lax.scan(jax.checkpoint(extract), stacked, jnp.arange(1, memory + 1))
    return tensors.swapaxes(0, 1)


@compiled
def _recursion(maps: Complex[Array, "starts m n n"], grid: Grid) -> Complex[Array, "starts m n n"]:
    return within_grid(from_real(real_recursion(to_real(maps), grid)), grid)


def transfer_tensors(maps: Maps, memory: int | None = None) -> Tensors:
    """The first `memory` transfer tensors of `maps`, by default all that they determine.

    `T(k←j) = Λ(k←j) - Σ_(j<i<k) T(k←i) Λ(i←j)`, with shape `(starts, memory, d², d²)`.

    >>> decay = [np.diag([1, 0.9**k, 0.9**k, 1]) for k in range(1, 4)]
    >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column")
    >>> bool(abs(tj.transfer_tensors(maps).array[0, 1:]).max() < 1e-14)  # no memory
    True
    """
    require_maps(maps)
    require_precision(maps.array.dtype)
    if maps.array.ndim != 4:
        raise TTMError("`maps` holds a batch. Apply the function to it with jax.vmap.")
    memory = as_memory(memory, maps.length)
    array = maps.array if memory == maps.length else maps.array[:, :memory]
    require_memory(5 * array.size * array.dtype.itemsize, "The recursion", "Lower `memory`.")
    return Tensors(_recursion(array, maps.grid), maps.grid, maps.status)
