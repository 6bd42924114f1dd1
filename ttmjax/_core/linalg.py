"""Linear algebra that steers around slow or unsafe corners of XLA on a CPU."""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
from jaxtyping import Array, Shaped

from .checks.capacity import device_in_use
from .types import AnyArray, ArrayT

_Factors = TypeVar("_Factors")

# These versions wait for the thread pool inside a stacked factorisation, so two can deadlock.
LAPACK_WAITS = jax.__version_info__ < (0, 12)


def dagger(matrix: Shaped[ArrayT, "... a b"]) -> Shaped[ArrayT, "... b a"]:
    return cast(ArrayT, matrix.conj().swapaxes(-1, -2))


def norm_bound(matrix: Shaped[AnyArray, "... a b"]) -> Shaped[Array, "..."]:
    """A bound on the spectral norm, with no derivative."""
    entries = abs(cast(Array, jax.lax.stop_gradient(matrix)))
    return (entries.sum(-1).max(-1) * entries.sum(-2).max(-1)) ** 0.5


def weighted_sum(weights: AnyArray | Sequence[Array], arrays: AnyArray | Sequence[Array]) -> Array:
    """`Σ_k weights[k] arrays[k]` for a few terms, which beats a product or a reduction."""
    terms = [weights[k] * arrays[k] for k in range(len(weights))]
    return cast(Array, sum(terms[1:], terms[0]))


def thin_product(left: Shaped[Array, "... a k"], right: Shaped[Array, "... k b"]) -> Array:
    """`left @ right`. For a qubit's k = 4 it is written out, so that XLA fuses it."""
    inner = range(left.shape[-1])
    if len(inner) > 4:
        return left @ right
    return weighted_sum(
        [left[..., k, None] for k in inner], [right[..., None, k, :] for k in inner]
    )


def factorise(function: Callable[[Array], _Factors], matrices: Array) -> _Factors:
    """Apply a LAPACK routine to matrices, with no derivative, and one at a time where need be."""
    matrices = jax.lax.stop_gradient(matrices)
    if not LAPACK_WAITS or device_in_use().platform != "cpu":
        return function(matrices)
    # The lambda hides the routine's keyword defaults, which would otherwise be traced.
    each: Callable = jax.custom_batching.sequential_vmap(lambda matrix: function(matrix))
    for _ in matrices.shape[:-2]:
        each = jax.vmap(each)
    return each(matrices)
