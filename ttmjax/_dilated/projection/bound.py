"""What a projector's leaks, and the integrator's errors, add up to over a whole run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.linalg import factorise
from .reduced import Reduced


def leak_bound(
    reduced: Reduced, leaks: Float[Array, " rank"], strides: Float[Array, ""]
) -> Float[Array, ""]:
    """A bound on `Σ_(j < strides) |y_j| · leaks`, in time logarithmic in `strides`.

    A contraction never enlarges what has leaked, so this bounds the error at every step. Each
    doubling of the time is summed by Cauchy-Schwarz, from a square root of `Σ_j y_jᵀ y_j`.
    """
    state, matrix, leaks = jax.lax.stop_gradient((reduced.state, reduced.matrix, leaks))

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        span, total, root, power = carry
        later = root @ power
        terms = jnp.minimum(span, strides - span)
        total += jnp.sqrt(terms * (later**2).sum(axis=0)) @ leaks
        root = factorise(lambda rows: jnp.linalg.qr(rows, "r"), jnp.concatenate([root, later]))
        return 2 * span, total, root, power @ power

    root = jnp.zeros_like(matrix).at[: len(state)].set(state)
    begin: tuple[Array, ...] = (
        jnp.ones_like(strides),
        jnp.abs(state).sum(axis=0) @ leaks,
        root,
        matrix,
    )
    running = lambda carry: (carry[0] < strides) & jnp.isfinite(carry[1])
    total = jax.lax.while_loop(running, double, begin)[1]
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def lifetime(reduced: Reduced, strides: Float[Array, ""]) -> Float[Array, ""]:
    """Over how many strides an error is remembered, at most, within the projector's span."""
    c = len(reduced.state)
    size = lambda power: jnp.fmin(1, jnp.sqrt((power**2).sum()))

    def double(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        span, total, power = carry
        square = power @ power
        mean = (size(power) + size(square)) / 2  # above the true mean, for a decay
        return 2 * span, total + jnp.minimum(span, strides - span) * mean, square

    one = jnp.ones_like(strides)
    running = lambda carry: (carry[0] < strides) & (size(carry[2]) > 1e-3)
    begin: tuple[Array, ...] = (one, one, jax.lax.stop_gradient(reduced.matrix[c:, c:]))
    return 1.01 * jax.lax.while_loop(running, double, begin)[1]
