"""The canonical Lindblad form, which is unique because its jumps are traceless and orthonormal."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_coordinates, from_real, to_coordinates, unvectorise
from ..._core.channels import reshuffle
from ..._core.linalg import dagger
from ..._core.precision import epsilon, precise


class LindbladForm(NamedTuple):
    """`L ρ = -i[H, ρ] + Σ γ (J ρ J† - ½{J† J, ρ}) - ½{loss, ρ}`, with the largest rate first."""

    hamiltonian: Complex[Array, "d d"]
    rates: Float[Array, " n-1"]
    jumps: Complex[Array, "n-1 d d"]
    loss: Complex[Array, "d d"]


@jax.custom_jvp
def _eigh(matrix: Complex[Array, "k k"]) -> tuple[Float[Array, " k"], Complex[Array, "k k"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_eigh.defjvp
@precise
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    # Most generators have several rates of zero, whose gaps JAX's own rule would divide by.
    values, vectors = _eigh(*primals)
    change, gaps = dagger(vectors) @ tangents[0] @ vectors, values[None] - values[:, None]
    apart = abs(gaps) > epsilon(values.dtype) ** 0.5 * abs(values).max(initial=0)
    turn = jnp.where(apart, change / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (change.diagonal().real, vectors @ turn)


def lindblad_form(generator: Float[Array, "n n"]) -> LindbladForm:
    """The form of a generator in the real basis. Traced."""
    d = math.isqrt(len(generator))
    # Entry [a, b] is the coefficient of B_a ρ B_b.
    half = to_coordinates(unvectorise(reshuffle(from_real(generator)).T))
    table = to_coordinates(unvectorise(dagger(half))).conj()
    hamiltonian = from_coordinates(-table[:, 0].imag.at[0].set(0)) / d**0.5
    rates, vectors = _eigh(table[1:, 1:])
    jumps = from_coordinates(jnp.pad(vectors.T[::-1], ((0, 0), (1, 0))))
    # A jump's phase is free. Its first large element is made positive.
    flat = jumps.reshape(len(jumps), d * d)
    first = jnp.argmax(abs(flat) > 0.99 * abs(flat).max(axis=1, keepdims=True), axis=1)
    pivots = jnp.take_along_axis(flat, first[:, None], axis=1)[..., None]
    loss = from_coordinates(-(d**0.5) * generator[0])
    return LindbladForm(hamiltonian, rates[::-1], jumps * abs(pivots) / pivots, loss)
