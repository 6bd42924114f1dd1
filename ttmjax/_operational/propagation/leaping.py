"""Sparse saves of a very long run, by powers of the matrix that crosses a span."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .balanced import SPAN, realise, span_periods


def leaping_pays(cycle: Float[Array, "period n mn"], steps: int, save_every: int) -> bool:
    """Whether squaring an `mn × mn` matrix beats taking the steps."""
    period, n, size = cycle.shape
    span = span_periods(cycle) * period
    squaring = 2 * size * math.log2(2 + save_every / span) + 3 * span * n
    leaps = 16 * (steps // save_every)
    return save_every >= max(16 * period, SPAN) and size * (squaring + leaps) < steps * n


def leap_to_saves(
    pending: Float[Array, "c mn"],
    cycle: Float[Array, "period n mn"],
    first: int,
    every: int,
    count: int,
) -> Float[Array, "count c n"]:
    """The states `first`, `first + every`, … steps on, in time logarithmic in `every`."""
    enter, _, one_span, readout = realise(cycle)
    span = readout.shape[1]
    exponents = (first // span, every // span)
    bits = [[(e >> k) & 1 for e in exponents] for k in range(max(1, *exponents).bit_length())]

    def square(carry: tuple[Array, Array, Array], bit: Array) -> tuple[tuple[Array, ...], None]:
        power, state, leap = carry
        state = jnp.where(bit[0], state @ power, state)
        return (power @ power, state, jnp.where(bit[1], leap @ power, leap)), None

    begin: tuple[Array, ...] = (one_span, pending @ enter, jnp.eye(len(enter), dtype=enter.dtype))
    (_, state, leap), _ = jax.lax.scan(square, begin, jnp.asarray(np.array(bits, bool)))  # type: ignore[arg-type]

    def save(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        state, offset = carry
        saved = state @ readout[:, offset]
        state, offset = state @ leap, offset + every % span
        return (jnp.where(offset >= span, state @ one_span, state), offset % span), saved

    return jax.lax.scan(save, (state, jnp.asarray(first % span)), length=count)[1]
