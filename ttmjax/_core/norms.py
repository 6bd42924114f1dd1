"""Norms whose derivatives stay finite at zero and at degenerate singular values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped


def safe_sqrt(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with derivative zero at zero."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def frobenius_norm(matrix: Shaped[Array, "... a b"]) -> Float[Array, "..."]:
    return safe_sqrt(jnp.sum((matrix * matrix.conj()).real, axis=(-2, -1)))


@jax.custom_jvp
def _singular_values(matrix: Shaped[Array, "... a a"]) -> Float[Array, "... a"]:
    return jnp.linalg.svd(matrix, compute_uv=False)


@_singular_values.defjvp
def _singular_values_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, values, right = jnp.linalg.svd(primals[0], full_matrices=False)
    slopes = jnp.einsum(
        "...ik,...ij,...kj->...k", left.conj(), tangents[0], right.conj(), precision="highest"
    )
    return values, jnp.where(values > 0, slopes.real, 0)


@jax.jit
def spectral_norm(matrix: Shaped[Array, "... a a"]) -> Float[Array, "..."]:
    """The largest singular value."""
    # LAPACK may not return on infinite input, which a divergent run produces.
    finite = jnp.isfinite(matrix).all(axis=(-2, -1))
    matrix = jnp.where(finite[..., None, None], matrix, 0)
    return jnp.where(finite, _singular_values(matrix)[..., 0], jnp.inf)
