"""Sparse saves of a very long run, by powers of the one-period matrix."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..tensors.recursion import run_periods, run_through

# Steps taken before any squaring. The early powers of a fitted recursion are large and cancel.
_STRIDE = 256


def leaping_pays(cycle: Float[Array, "period n mn"], steps: int, save_every: int) -> bool:
    """Whether squaring an `mn × mn` matrix beats taking the steps."""
    period, n, size = cycle.shape
    squaring = 2 * size * math.log2(2 + save_every / period) + (period + _STRIDE) * n
    leaps = 8 * (steps // save_every) * (2 + period * n / size)
    return save_every >= max(16 * period, _STRIDE) and size * (squaring + leaps) < steps * n


def leap_to_saves(
    pending: Float[Array, "c mn"],
    cycle: Float[Array, "period n mn"],
    first: int,
    every: int,
    count: int,
) -> Float[Array, "count c n"]:
    """The states `first`, `first + every`, … steps on, in time logarithmic in `every`."""
    period, _, size = cycle.shape
    identity = jnp.eye(size, dtype=cycle.dtype)
    monodromy, _ = run_through(identity, cycle)
    stride = max(1, _STRIDE // period)
    exponents, rests = zip(*(divmod(k // period, stride) for k in (first, every)), strict=True)
    pending, _ = run_periods(pending, cycle, rests[0])
    leap, _ = run_periods(identity, cycle, rests[1])
    power, _ = run_periods(leap, cycle, stride - rests[1])
    bits = [[(e >> k) & 1 for e in exponents] for k in range(max(exponents).bit_length())]

    def square(carry: tuple[Array, Array, Array], bit: Array) -> tuple[tuple[Array, ...], None]:
        power, pending, leap = carry
        pending = jnp.where(bit[0], pending @ power, pending)
        return (power @ power, pending, jnp.where(bit[1], leap @ power, leap)), None

    begin: tuple[Array, ...] = (power, pending, leap)
    (_, pending, leap), _ = jax.lax.scan(square, begin, jnp.asarray(np.array(bits, bool)))  # type: ignore[arg-type]

    def save(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        pending, phase = carry
        state = run_through(pending, cycle)[1][phase]
        pending, phase = pending @ leap, phase + every % period
        return (jnp.where(phase >= period, pending @ monodromy, pending), phase % period), state

    return jax.lax.scan(save, (pending, jnp.asarray(first % period)), length=count)[1]
