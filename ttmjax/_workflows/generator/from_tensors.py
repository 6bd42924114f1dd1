"""The slow part of the maps that transfer tensors continue."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray
from ..._operational.generators.modes import Window, blocks_for, window_of
from ..._operational.generators.slow_part import SlowPart, slow_part
from ..._operational.propagation.propagate import opened
from ..._operational.tensors.recursion import absorb, as_weights, cycle_from, run_periods
from ..._operational.tensors.tensors import Tensors, real_tensors, settled, verdict_of

# The maps are followed for this many times the memory.
_MEMORIES = 16


@compiled
def _windows(tensors: Tensors, lead: int) -> tuple[Window, Window, AnyArray]:
    grid, real = tensors.grid, settled(tensors, real_tensors(tensors.array)).astype(float)
    n, weights = real.shape[-1], as_weights(real)
    periods = max(16 * blocks_for(n), _MEMORIES * math.ceil(tensors.memory / grid.period))
    # Past its first window, a fit's own run is smoother than the maps that it came from.
    history = opened(tensors, jnp.eye(n)[None])[: tensors.memory]
    pending, head = absorb(weights, grid, history)
    _, later = run_periods(pending, cycle_from(weights, grid, len(head)), lead + periods)
    maps = jnp.concatenate([head, later])[:: grid.period][lead : lead + periods].swapaxes(1, 2)
    return window_of(maps, periods), window_of(maps, periods // 2), verdict_of(tensors).kept


def slow_part_of(tensors: Tensors, threshold: Float[AnyArray, ""]) -> SlowPart:
    lead = math.ceil(tensors.grid.transient / tensors.grid.period)
    window, shorter, kept = _windows(tensors, lead)
    noise = np.array(max(500 * epsilon(float), epsilon(tensors.array.dtype) / 8))
    return slow_part(window, shorter, np.array(1.0 * lead), noise, threshold, kept)
