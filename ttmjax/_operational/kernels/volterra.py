"""The trapezoidal rule for `x' = L(t) x + ∫ K(t, s) x(s) ds + J(t)`, in the real basis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.grid import Grid
from ..._core.types import AnyArray
from ..propagation.steppers import Stepper, even_part
from ..tensors.recursion import as_weights, push
from .interpolation import interpolate_kernel, interpolate_line, position, spacing

# The step, half the length of the one before it, the state, its slope, and the integrals so far.
_Carry = tuple[Array, Array, Array, Array, Array]


class Terms(NamedTuple):
    """The equation on a grid. The kernel's lags begin at 0, and the source ends with its table."""

    grid: Grid
    generator: Float[Array, "rows n n"]
    kernel: Float[Array, "rows lags n n"]
    source: Float[Array, "times parts n"]


class Extra(NamedTuple):
    """Further local terms, and their weights at each step or at all steps alike."""

    generators: Float[Array, "terms n n"]
    rates: Float[Array, "times terms"]


def finer_grid(grid: Grid, refine: int) -> Grid:
    """The grid with each step cut into `refine` equal ones."""
    if refine == 1:
        return grid
    if grid.points is None:
        return Grid(grid.dt / refine, grid.period * refine, grid.transient * refine, grid.t0)
    return Grid.from_times(position(grid, jnp.arange(grid.starts * refine + 1) / refine))


def refined(terms: Terms, refine: int, steps: int) -> Terms:
    """Cubic interpolation of all that the first `steps` steps need."""
    if refine == 1:
        return terms
    grid = terms.grid
    fractions = lambda last: jnp.arange(last * refine + 1) / refine
    rows, lags = (
        fractions(min(grid.starts, steps)),
        fractions(min(terms.kernel.shape[1] - 1, steps)),
    )
    column = lambda row: interpolate_kernel(terms.kernel, grid, row, lags, degree=3, centered=False)
    source_steps = fractions(len(terms.source) - 1)
    return Terms(
        finer_grid(grid, refine),
        interpolate_line(terms.generator, grid, rows, repeats=True, degree=3, centered=False),
        jax.lax.map(jax.checkpoint(column), rows),
        interpolate_line(terms.source, grid, source_steps, repeats=False, degree=3, centered=False),
    )


def trapezoid_stepper(
    terms: Terms, extra: Extra, first: Float[Array, "parts n"], steps: int
) -> tuple[Stepper, _Carry]:
    """A stepper from the state `first` at step 0, and its carry."""
    grid, n, dtype = terms.grid, first.shape[-1], first.dtype
    weights, diagonal = as_weights(terms.kernel[:, 1:]), terms.kernel[:, 0]
    size = weights.shape[-1]
    source = jnp.concatenate([terms.source, jnp.zeros_like(first)[None]])

    def entry(table: Array, index: Int[AnyArray, ""]) -> Array:
        return table[jnp.minimum(index, len(table) - 1)]

    def row(step: Int[Array, ""]) -> Int[AnyArray, ""]:
        return grid.start(step) if grid.points is None else step

    def local(step: Int[Array, ""]) -> Array:
        added = jnp.tensordot(entry(extra.rates, step), extra.generators, 1)
        return entry(terms.generator, row(step)) + added

    def take_step(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        step, previous, state, slope, pending = carry
        half = spacing(grid, step).astype(dtype) / 2
        # A state ends the integral at the longest lag, so there it gets only its later half-step.
        shares = half + jnp.where(jnp.arange(size) < size - n, previous, 0)
        pending = push(pending, state, entry(weights, row(step)) * shares[None])
        known = pending[:, :n] + entry(source, step + 1)
        implicit = local(step + 1) + half * entry(diagonal, row(step + 1))
        # Solving for the change, not the state, keeps the trace free of rounding.
        forcing = half * (slope + known + state @ implicit.T)
        state += jnp.linalg.solve(jnp.eye(n, dtype=dtype) - half * implicit, forcing.T).T
        return (step + 1, half, state, state @ implicit.T + known, pending), state

    block = even_part(steps, math.isqrt(steps))
    zero = jnp.zeros((), int)
    slope = first @ local(zero).T + source[0]
    carry = (zero, jnp.zeros((), dtype), first, slope, jnp.zeros((len(first), size), dtype))
    return Stepper(lambda carry: jax.lax.scan(take_step, carry, length=block), block), carry
