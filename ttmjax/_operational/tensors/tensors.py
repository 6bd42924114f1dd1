"""Transfer tensors, and the recursion that extracts them from maps."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import from_real, to_real
from ..._core.checks.arguments import as_count, require_type
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, within_grid
from ..._core.precision import compiled, require_precision
from ..._core.status import describe
from ..._core.types import AnyArray, ArrayT
from ..maps.maps import Maps, require_maps
from .checks import decide_trace, may_drift
from .trace import Verdict, drift_of, guess_trace, ideal_trace, is_rounded, judge_trace


class FitReport(eqx.Module):
    """What `fit_tensors` chose.

    Attributes:
        fitted: whether a fit won; if not, the tensors are the plain ones.
        cutoff: the relative singular-value cut of the least-squares problem.
        error: the validation error, as the largest matrix element of the error on the steps that
            were held back. A long run's error is often far larger.
        plain_error: the same for the plain tensors.
        run_errors: an estimate of the largest trace-norm error in runs of up to 1, 2, 4, … steps,
            from any product start; `diagnose` reads it. Infinite where the maps cannot tell.
        misfit: for a weighted fit, χ² for each degree of freedom; otherwise None. Such a fit has
            no cut and holds nothing back, so its `error` is the residual in the last fifth.
        later_openings: the maps from steps 1 to `starts - 1`, which a periodic fit's kernel needs.
    """

    fitted: bool = eqx.field(static=True)
    cutoff: Float[Array, ""]
    error: Float[Array, ""]
    plain_error: Float[Array, ""]
    run_errors: Float[Array, " doublings"] | None = None
    misfit: Float[Array, ""] | None = None
    later_openings: Complex[Array, "starts-1 length n n"] | None = None

    def __repr__(self) -> str:
        figures = {"cutoff": self.cutoff, "error": self.error, "plain_error": self.plain_error}
        figures |= {} if self.misfit is None else {"misfit": self.misfit}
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
        keeps_trace: whether the maps keep the trace, so that any change of it is an error. None
            for tensors that came without maps: these run exactly as they are.
        doubtful_loss: the size of a slow, steady change of the trace in one step, where the maps
            cannot tell a solver's drift from a real loss. Otherwise 0.
        correlated: True for those of a correlated reference, which do not start from a product.
            Otherwise None.
    """

    array: Complex[Array, "starts memory n n"]
    grid: Grid
    status: Int[Array, ""]
    fit: FitReport | None = None
    opening: Complex[Array, "length n n"] | None = None
    keeps_trace: Bool[Array, ""] | None = None
    doubtful_loss: Float[Array, ""] | None = None
    correlated: Bool[Array, ""] | None = None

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


def require_tensors(tensors: Tensors) -> None:
    remedy = (
        "Get them from maps with ttmjax.transfer_tensors. For a model, use solve or equilibrate."
    )
    require_type(tensors, Tensors, "tensors", remedy)
    require_precision(tensors.array.dtype)
    if tensors.array.ndim != 4:
        raise TTMError("`tensors` holds a batch. Apply the function to it with jax.vmap.")


def as_memory(memory: int | None, length: int) -> int:
    """A memory within the `length` available, which is the default."""
    memory = length if memory is None else as_count(memory, "memory", 1)
    if memory > length:
        raise TTMError(
            f"`memory` is {memory}, but the data reaches only {length} steps. "
            "Lower it, or compute longer maps."
        )
    return memory


def verdict_of(tensors: Tensors) -> Verdict:
    """The decision on the trace that the tensors carry, or else the best that they allow."""
    none = tensors.array.real.dtype.type(0)
    if tensors.keeps_trace is not None:
        doubt = none if tensors.doubtful_loss is None else tensors.doubtful_loss
        return Verdict(tensors.keeps_trace & np.array(True), doubt)  # a user may set a plain bool
    if tensors.opening is not None:
        return judge_trace(to_real(tensors.opening)[None], Grid(1.0), none)
    return guess_trace(to_real(tensors.array.sum(axis=1, keepdims=True)))


def is_restored(tensors: Tensors) -> Bool[AnyArray, ""]:
    """Whether `fit_tensors` has removed a change of the trace, even one that is in doubt."""
    return verdict_of(tensors).kept & (tensors.fit is not None and tensors.keeps_trace is not None)


def keeping_trace(real: Float[Array, "starts m n n"]) -> Float[Array, "starts m n n"]:
    """The nearest real tensors that keep the trace exactly."""
    ideal, trace_row = ideal_trace(real)
    return jnp.where(trace_row, ideal, real)


def real_tensors(array: Complex[Array, "starts m n n"]) -> Float[Array, "starts m n n"]:
    """Tensors in the real basis, with a trace defect at rounding level removed.

    Over 10⁸ steps such a defect would compound. Derivatives pass through unchanged.
    """
    real = to_real(jnp.asarray(array))
    value = jax.lax.stop_gradient(real)
    return jnp.where(is_rounded(value), keeping_trace(value) + (real - value), real)


def settled(tensors: Tensors, real: Float[ArrayT, "s m n n"]) -> Float[ArrayT, "s m n n"]:
    """The real form of the tensors, or of their first lags, held to their decision on the trace."""
    if tensors.keeps_trace is None:
        return real
    return cast(ArrayT, real - drift_of(real, verdict_of(tensors)))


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
def _recursion(
    maps: Complex[Array, "starts m n n"], grid: Grid, verdict: Verdict | None
) -> Complex[Array, "starts m n n"]:
    real = real_recursion(to_real(maps), grid)
    return within_grid(from_real(real if verdict is None else real - drift_of(real, verdict)), grid)


def transfer_tensors(
    maps: Maps, memory: int | None = None, *, keeps_trace: bool | None = None
) -> Tensors:
    """The first `memory` transfer tensors of `maps`, by default all that they determine.

    `T(k←j) = Λ(k←j) - Σ_(j<i<k) T(k←i) Λ(i←j)`, with shape `(starts, memory, d², d²)`.

    `keeps_trace` says whether the process keeps the trace: True restores it in the maps, and
    False takes every change of it as real. By default the maps decide, and the last tensor is
    corrected for a defect that is clearly noise, so that it cannot accumulate. Later functions
    follow this decision.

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
    verdict, correlated = decide_trace(maps.array, maps.grid, keeps_trace), maps.correlated
    maps = maps.repair("trace") if keeps_trace else maps
    array = maps.array if memory == maps.length else maps.array[:, :memory]
    require_memory(
        5 * array.size * array.dtype.itemsize, "The recursion", "Lower `memory`.", "device"
    )
    array = _recursion(array, maps.grid, verdict if may_drift(array) else None)
    kept, doubt = cast("tuple[Array | None, Array | None]", verdict or (None, None))
    return Tensors(array, maps.grid, maps.status, None, None, kept, doubt, correlated)
