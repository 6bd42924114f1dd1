"""Sparse products in the form that XLA runs fastest."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._core.checks.capacity import device_in_use


def once(compute: Callable[[], Array]) -> Array:
    """`compute()`, in loops of its own. Fused, it would be repeated for each slot that reads it."""
    if device_in_use().platform != "cpu":
        return jax.lax.optimization_barrier(compute())
    # On a CPU a barrier does not stop fusion, but a branch that the compiler cannot predict does.
    form = jax.eval_shape(compute)
    never = lambda: jnp.zeros(form.shape, form.dtype)
    return jax.lax.cond(jax.lax.optimization_barrier(True), compute, never)


def rows_of(table: Float[Array, "k DD"], places: Int[Array, "..."]) -> Float[Array, "... DD"]:
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Gather(eqx.Module):
    """A sparse matrix with a few slots in each row, which XLA fuses into one pass."""

    sources: Int[Array, "slots ..."]
    weights: Float[Array, "slots ..."]

    def summed(self, read: Callable[[int, Array], Array]) -> Float[Array, "... DD"]:
        """The weighted sum of `read(slot, sources)`."""
        slots = enumerate(zip(self.sources, self.weights, strict=True))
        terms = (weights[..., None] * read(k, sources) for k, (sources, weights) in slots)
        return sum(terms, jnp.zeros(()))

    def __call__(self, forms: Float[Array, "k DD"]) -> Float[Array, "... DD"]:
        return self.summed(lambda _, sources: rows_of(forms, sources))
