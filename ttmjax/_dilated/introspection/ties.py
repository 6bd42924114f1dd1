"""The derivative by an edge at which several conditions of one function change.

A step can end on only one stop there. It moves as the mean of the conditions' own edges, each
weighted by its share of the jump, so that one which causes no jump has no say.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..._core.precision import epsilon, precise

_MOST_TIED = 4

# A pytree that gives the function's value at a time, with each condition ahead by its own lead.
Advanced = Callable[[Float[Array, ""], Float[Array, " edges"]], Inexact[Array, ""]]


@eqx.filter_custom_jvp
def first_edge(
    edges: Float[Array, " edges"], t: Float[Array, ""], blur: Float[Array, ""], value: Advanced
) -> Float[Array, ""]:
    """The first of the edges after `t`. Those within `blur` of it are tied with it."""
    return jnp.where(edges > t, edges, jnp.inf).min()


def _shares(
    edges: Float[Array, " edges"], first: Float[Array, ""], blur: Float[Array, ""], value: Advanced
) -> Float[Array, " edges"]:
    distances = jnp.where(jnp.isfinite(edges - first), abs(edges - first), jnp.inf)
    tied, most = distances <= blur, min(_MOST_TIED, len(edges))
    ranks = jnp.where(tied, jnp.cumsum(tied), 0)
    # The tied conditions change one after the other.
    leads = 4 * blur * (tied & (ranks <= jnp.arange(most + 1)[:, None]))
    values = jax.vmap(value, (None, 0))(first - 2 * blur, leads)
    jumps, whole = jnp.diff(values), values[-1] - values[0]
    shares = jnp.where(tied, (jumps / whole).real[ranks - 1], 0)
    known = (ranks.max() <= most) & (abs(whole) > epsilon(edges.dtype) ** 0.5 * abs(values).max())
    nearest = distances == 0
    return jnp.where(known, shares, nearest / jnp.maximum(nearest.sum(), 1)).astype(edges.dtype)


@first_edge.def_jvp
@precise
def _first_edge_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (edges, _, blur, value), first = primals, first_edge(*primals)
    if tangents[0] is None:
        return first, jnp.zeros_like(first)
    return first, _shares(*jax.lax.stop_gradient((edges, first, blur, value))) @ tangents[0]
