"""The maps as a linear function of the reference, found once by evolving observables backward."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.precision import real_dtype
from ..._core.types import DTypeLike
from ..evolution.process import JointProcess
from ..lindblad.real_forms import from_joint, to_joint


def map_response(
    evolution: JointProcess, length: int, dtype: DTypeLike
) -> Float[Array, "starts length n n ee"]:
    """The array whose product with the real form of τ_j is the real maps from start j. Traced."""
    grid, (d, e), real = evolution.grid, evolution.dims, real_dtype(dtype)
    starts = jnp.arange(grid.starts)

    def response(observable: Float[Array, " size"]) -> Float[Array, "n ee"]:
        expectations = lambda form: evolution.embed(from_joint(form)) @ observable
        return jax.jacrev(expectations)(jnp.zeros(e * e, real))

    def step(rows: Array, _: None) -> tuple[Array, Array]:
        items = starts, rows[grid.start(starts + 1)]
        rows = jax.lax.map(lambda item: evolution.retreat(*item), items)
        responses = jax.lax.map(response, rows.reshape(-1, evolution.size))
        return rows, responses.reshape(grid.starts, d * d, d * d, e * e)

    observables = jax.jacrev(evolution.reduce)(jnp.zeros(evolution.size, real))
    rows = jnp.broadcast_to(observables, (grid.starts, *observables.shape))
    return jax.lax.scan(step, rows, length=length)[1].swapaxes(0, 1)


def maps_for(
    response: Float[Array, "starts length n n ee"], references: Complex[Array, "starts e e"]
) -> Float[Array, "starts length n n"]:
    return jnp.einsum("slonx,sx->slon", response, to_joint(references))


def observables_at(
    evolution: JointProcess, length: int, dtype: DTypeLike
) -> Float[Array, "period length n size"]:
    """The array whose product with an embedding is its real maps, after the transient. Traced."""
    grid = evolution.grid
    steps = grid.transient + jnp.arange(grid.period)

    def step(rows: Array, _: None) -> tuple[Array, Array]:
        rows = jax.lax.map(lambda item: evolution.retreat(*item), (steps, jnp.roll(rows, -1, 0)))
        return rows, rows

    observables = jax.jacrev(evolution.reduce)(jnp.zeros(evolution.size, real_dtype(dtype)))
    rows = jnp.broadcast_to(observables, (grid.period, *observables.shape))
    return jax.lax.scan(step, rows, length=length)[1].swapaxes(0, 1)
