"""Smooth, cheap measures of the memory, for gradient descent."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.checks.arguments import as_count
from ..._core.errors import TTMError
from ..._core.norms import frobenius_norm
from ..._core.precision import compiled
from ..._core.status import poisoned
from ..._core.types import AnyArray, StateLike
from ..propagation.stepped_runs import default_horizon, run_for
from ..tensors.comparison import error_bound
from ..tensors.tensors import Tensors, as_memory, real_tensors, require_tensors
from .diagnose import cut_run, history_parts, sums_by_arrival


def _as_cut(tensors: Tensors, memory: int) -> int:
    require_tensors(tensors)
    memory = as_memory(memory, tensors.memory)
    if memory == tensors.memory or tensors.opening is not None:
        raise TTMError(
            f"A loss needs plain tensors past `memory` = {memory}. Compute twice as many."
        )
    return memory


@compiled
def _tail_loss(tensors: Tensors, memory: int) -> Array:
    sums = sums_by_arrival(frobenius_norm(jnp.asarray(tensors.array)), tensors.grid, memory)
    return poisoned(sums.mean(), tensors.status)


def tail_loss(tensors: Tensors, memory: int) -> Float[Array, ""]:
    """The sum of the Frobenius norms at lags m + 1 to 2m, averaged over the phases.

    It is the smooth counterpart of `diagnose(...).tail`. A smaller tail need not mean a smaller
    error, so combine it with `error_loss`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tensors = tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 16)
    >>> bool(tj.tail_loss(tensors, 8) < tj.tail_loss(tensors, 4))
    True
    """
    return _tail_loss(tensors, _as_cut(tensors, memory))


@compiled
def smooth_error(
    tensors: Tensors, history: Float[AnyArray, "known c n"] | None, memory: int, steps: int
) -> Float[Array, ""]:
    """`error_loss` on checked arguments."""
    real = real_tensors(tensors.array)
    states = lambda lags: run_for(cut_run(tensors, real, history, lags), tensors.grid, steps)
    distances = error_bound(states(memory) - states(tensors.memory), history is None)
    # A high power stands for the maximum, whose derivative would jump from peak to peak.
    largest = jax.lax.stop_gradient(distances.max())
    return poisoned(largest * jnp.sum((distances / largest) ** 32) ** (1 / 32), tensors.status)


def error_loss(
    tensors: Tensors, memory: int, *, history: StateLike | None = None, steps: int | None = None
) -> Float[Array, ""]:
    """The largest trace-norm distance between the runs with `memory` tensors and with all.

    It is the smooth, measured part of `diagnose(...).error`, whose arguments it shares. `steps`
    is at least 1024 by default, and should cover the system's relaxation.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tensors = tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 16)
    >>> bool(0.01 < tj.error_loss(tensors, 8) < 0.1)
    True
    """
    memory = _as_cut(tensors, memory)
    if steps is None:
        uneven = tensors.grid.points is not None
        steps = tensors.grid.starts if uneven else default_horizon(tensors.grid, tensors.memory)
    return smooth_error(tensors, history_parts(tensors, history), memory, as_count(steps, "steps"))
