"""Linear algebra that steers around slow or unsafe corners of XLA on a CPU."""

from collections.abc import Callable
from typing import Any, cast

import jax
from jaxtyping import Array, Shaped

from .checks.tracing import frozen, is_concrete
from .types import ArrayT

# These versions wait for the thread pool inside a stacked factorisation, so two can deadlock.
LAPACK_WAITS = jax.__version_info__ < (0, 12)


def dagger(matrix: Shaped[ArrayT, "... a b"]) -> Shaped[ArrayT, "... b a"]:
    return cast(ArrayT, matrix.conj().swapaxes(-1, -2))


def weighted_sum(weights: Any, arrays: Any) -> Any:
    """`Σ_k weights[k] arrays[k]` for a few terms, which beats a product or a reduction."""
    terms = [weights[k] * arrays[k] for k in range(len(weights))]
    return sum(terms[1:], terms[0])


def thin_product(left: Shaped[Array, "... a k"], right: Shaped[Array, "... k b"]) -> Array:
    """`left @ right`. For a qubit's k = 4 it is written out, so that XLA fuses it."""
    inner = range(left.shape[-1])
    if len(inner) > 4 or is_concrete(left, right):
        return left @ right
    return weighted_sum(
        [left[..., k, None] for k in inner], [right[..., None, k, :] for k in inner]
    )


def factorise(function: Callable[[Any], Any], matrices: Any) -> Any:
    """Apply a LAPACK routine to matrices, with no derivative, and one at a time where need be."""
    matrices = frozen(matrices)
    if is_concrete(matrices) or not LAPACK_WAITS or jax.default_backend() != "cpu":
        return function(matrices)
    # The lambda hides the routine's keyword defaults, which would otherwise be traced.
    each: Any = jax.custom_batching.sequential_vmap(lambda matrix: function(matrix))
    for _ in matrices.shape[:-2]:
        each = jax.vmap(each)
    return each(matrices)
