"""The steady state of an undriven equation, as the solution of a linear system. Traced code.

With the trace fixed, `L x = 0` is a regular system if and only if the steady state is unique. A
generic source on the system tests that, and tells how long the slowest mode lives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.tracing import frozen
from ..._core.precision import epsilon, precise
from .continuous import ContinuousProcess

Linear = Callable[[Float[Array, " size"]], Float[Array, " size"]]

# The directions that the solver keeps, and the most products that it takes.
_KEPT, _MOST_PRODUCTS = 24, 400
# The relative residual that the generic source must reach, as must a derivative.
_RESOLVED = 1e-4


class Preconditioner(Protocol):
    """A cheap stand-in for the inverse of the generator."""

    @property
    def relaxation(self) -> Float[Array, ""]:
        """The rate, of the order of the system's, at which it lets the state decay."""

    def __call__(self, row: Float[Array, " size"]) -> Float[Array, " size"]: ...


class Stationary(NamedTuple):
    rows: Float[Array, "1 size"]
    error: Float[Array, ""]  # infinite if the state is not unique, or was not found
    lifetime: Float[Array, ""]


class _Iterate(NamedTuple):
    solution: Float[Array, " size"]
    residual: Float[Array, " size"]
    direction: Float[Array, " size"]
    sources: Float[Array, "kept size"]
    images: Float[Array, "kept size"]  # of the sources, and orthonormal
    products: Int[Array, ""]


@precise
def _solved(apply: Linear, precondition: Linear, source: Array, target: Array) -> Array:
    """The generalised conjugate residual method, to a relative `target`. NaN if far from it.

    JAX's GMRES restarts, compiles the operator three times, and factorises matrices.
    """
    length = jnp.linalg.norm(source)

    def improve(now: _Iterate) -> _Iterate:
        step = precondition(now.direction)
        image = apply(step)
        overlaps = now.images @ image
        step, image = step - overlaps @ now.sources, image - overlaps @ now.images
        step, image = step / jnp.linalg.norm(image), image / jnp.linalg.norm(image)
        weight, slot = image @ now.residual, now.products % _KEPT
        residual = now.residual - weight * image
        # A residual that hardly changed would give the same direction again.
        direction = jnp.where(weight**2 > 0.1 * (residual @ residual), residual, image)
        kept = now.sources.at[slot].set(step), now.images.at[slot].set(image)
        return _Iterate(now.solution + weight * step, residual, direction, *kept, now.products + 1)

    above = lambda now, level: jnp.linalg.norm(now.residual) > level * length
    empty = jnp.zeros((_KEPT, len(source)), source.dtype)
    first = _Iterate(empty[0], source, source, empty, empty, jnp.zeros((), int))
    running = lambda now: above(now, target) & (now.products < _MOST_PRODUCTS)
    last = jax.lax.while_loop(running, improve, first)
    return jnp.where(above(last, _RESOLVED), jnp.nan, last.solution)


def stationary_state(
    process: ContinuousProcess, precondition: Preconditioner, aim: Float[Array, ""]
) -> Stationary:
    """The state of unit trace that does not change, with an error of about `aim` at most."""
    field, levels, t = process.generator, math.prod(process.dims), jnp.zeros(())
    prepared, rate = field.prepare(t), precondition.relaxation
    identity = process.lift(jnp.eye(levels).ravel() / math.sqrt(levels))

    def pinned(act: Callable, prepared: object) -> Linear:
        # On flat rows XLA would not vectorise the gathers.
        slope = lambda row: act(prepared, row.reshape(1, -1, levels**2)).ravel()
        return precise(lambda row: slope(row) - rate * (identity @ row) * identity)

    fixed, at_rest = frozen((field, prepared))
    forward, backward = pinned(fixed.act, at_rest), pinned(fixed.pull, at_rest)
    # Each entry has unit size, so the response is as large as that to the worst unit source.
    generic = process.lift(jnp.asarray(np.random.default_rng(0).normal(size=levels**2)))
    lifetime = jnp.linalg.norm(_solved(forward, precondition, generic, jnp.asarray(_RESOLVED)))
    source = -rate * identity / math.sqrt(levels)
    target = aim / (4 * lifetime * process.norm(source))
    target = jnp.clip(target, 100 * epsilon(float), _RESOLVED / 10)
    transposed = lambda row: jax.linear_transpose(precondition, row)(row)[0]
    row = jax.lax.custom_linear_solve(
        pinned(field.act, prepared),
        source,
        lambda _, source: _solved(forward, precondition, source, target),
        lambda _, source: _solved(backward, transposed, source, target),
    )
    residual = process.norm(forward(frozen(row)) - source) + epsilon(float) * fixed.rate(t)
    error = 4 * lifetime * residual
    return Stationary(row[None], jnp.where(jnp.isnan(error), jnp.inf, error), lifetime)
