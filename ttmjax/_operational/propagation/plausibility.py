"""The test for states that have diverged or become grossly unphysical."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.basis import from_coordinates
from ..._core.linalg import factorise, weighted_sum
from ..._core.types import RealLike

# How negative an eigenvalue, or how far above one a trace, counts as gross.
PHYSICAL_SLACK = 0.1


def is_plausible(
    parts: Float[Array, "k parts n"], size: RealLike, is_state: bool | Bool[Array, ""], stride: int
) -> Bool[Array, " k"]:
    """Which states are not grossly unphysical, for a start of trace norm at most `size`."""
    parts = jax.lax.stop_gradient(parts)
    d = math.isqrt(parts.shape[-1])
    flat = parts.reshape(len(parts), -1)
    square = weighted_sum(flat.T, flat.T) if d == 2 else jnp.sum(flat**2, axis=1)
    trace = parts[:, 0, 0] * math.sqrt(d)
    # No channel raises the trace norm, which bounds the Frobenius norm.
    bounded = square <= ((1 + PHYSICAL_SLACK) * size) ** 2
    # An upper bound on the lowest eigenvalue, and exact for a qubit.
    lowest = trace / d - jnp.sqrt(jnp.abs(square - trace**2 / d) / max(1, d * (d - 1)))
    physical = (lowest >= -PHYSICAL_SLACK) & (trace <= 1 + PHYSICAL_SLACK)
    if d > 2:
        witnesses = from_coordinates(parts[::stride, 0])
        shifted = witnesses + PHYSICAL_SLACK * jnp.eye(d, dtype=witnesses.dtype)[None]
        positive = jnp.isfinite(factorise(jnp.linalg.cholesky, shifted)).all(axis=(1, 2))
        physical = physical & jnp.repeat(positive, stride)[: len(parts)]
    return jnp.where(is_state, physical, bounded)
