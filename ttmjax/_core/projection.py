"""The nearest trace-preserving map and the nearest channel, in the Frobenius norm.

The channel nearest to a Choi matrix C is the positive part of `C + Y ⊗ 1`, for the one multiplier
Y that makes it keep the trace. Only the d² numbers of Y have to be searched for.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .channels import reshuffle, trace_output
from .linalg import dagger
from .precision import compiled, epsilon, precise

_MOST_ITERATIONS = 5000


def restore_trace(superoperator: Complex[Array, "... n n"]) -> Complex[Array, "... n n"]:
    """Make up each output's missing trace with a multiple of the identity."""
    d = math.isqrt(superoperator.shape[-1])
    one = np.eye(d, dtype=superoperator.dtype).reshape(*[1] * (superoperator.ndim - 2), 1, d * d)
    missing = one - superoperator[..., :: d + 1, :].sum(axis=-2, keepdims=True)
    return superoperator + one.swapaxes(-1, -2) * missing / d


def _lift(multiplier: Complex[Array, "d d"]) -> Complex[Array, "n n"]:
    return jnp.kron(multiplier, jnp.eye(len(multiplier), dtype=multiplier.dtype))


def _positive_part(values: Float[Array, " n"], vectors: Complex[Array, "n n"]) -> Array:
    return (vectors * jnp.maximum(values, 0)[None]) @ dagger(vectors)


def _shifted_spectrum(choi: Complex[Array, "n n"]) -> tuple[Array, Array]:
    """Eigenvalues and vectors of `C + Y ⊗ 1`, by accelerated ascent of the dual, with restarts."""
    d = math.isqrt(len(choi))
    one = jnp.eye(d, dtype=choi.dtype)
    rounding = 10 * d * epsilon(choi.dtype) * jnp.maximum(1, jnp.abs(choi).max())

    def ascend(state: tuple) -> tuple:
        previous, ahead, run, _, _, count = state
        spectrum = tuple(jnp.linalg.eigh(choi + _lift(ahead)))
        slope = one - trace_output(_positive_part(*spectrum))
        current = ahead + slope / d
        run = jnp.where(jnp.vdot(slope, current - previous).real < 0, 0, run + 1)
        ahead = current + run / (run + 3) * (current - previous)
        return current, ahead, run, spectrum, jnp.abs(slope).max(), count + 1

    def unfinished(state: tuple) -> Bool[Array, ""]:
        return (state[-2] > rounding) & (state[-1] < _MOST_ITERATIONS)

    blank = (jnp.zeros_like(choi[0].real), jnp.zeros_like(choi))
    first = (0 * one, 0 * one, 0 * rounding, blank, 2 * rounding, 0)
    return jax.lax.while_loop(unfinished, ascend, first)[3]


@jax.custom_jvp
def _project(choi: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    return _positive_part(*_shifted_spectrum(choi))


@_project.defjvp
@precise
def _project_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = _shifted_spectrum(primals[0])
    n, d = len(values), math.isqrt(len(values))
    # Divided differences of max(x, 0), in a form that is finite at degenerate eigenvalues.
    kept, size = jnp.maximum(values, 0), jnp.abs(values)
    total = size[:, None] + size[None]
    slopes = (kept[:, None] + kept[None]) / jnp.where(total > 0, total, 1)

    def respond(change: Array) -> Array:
        return vectors @ (slopes * (dagger(vectors) @ change @ vectors)) @ dagger(vectors)

    units = jnp.eye(n, dtype=vectors.dtype).reshape(n, d, d)
    stiffness = jax.vmap(lambda unit: trace_output(respond(_lift(unit))).ravel())(units).T
    free = respond(tangents[0])
    shift = jnp.linalg.solve(stiffness, trace_output(free).ravel()).reshape(d, d)
    return _positive_part(values, vectors), free - respond(_lift(shift))


@compiled
def nearest_channel(
    superoperator: Complex[Array, "... n n"],
) -> tuple[Complex[Array, "... n n"], Bool[Array, ""]]:
    """The nearest completely positive, trace-preserving maps, and whether all were found."""
    choi = reshuffle(superoperator).reshape(-1, *superoperator.shape[-2:])
    finite = jnp.isfinite(choi).all()
    choi = jnp.where(finite, choi + dagger(choi), 0) / 2
    positive = reshuffle(jax.vmap(_project)(choi)).reshape(superoperator.shape)
    channel = restore_trace(positive)
    return channel, finite & (jnp.abs(channel - positive).max() <= epsilon(choi.dtype) ** 0.5)
