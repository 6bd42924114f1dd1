"""Whether a value is concrete, which only the checks at the boundary may ask.

Inside `jit`, JAX traces even operations on concrete arrays. A check that wants to raise must
therefore keep them in NumPy, or run its compiled code through `at_once`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..types import AnyArray

_Tree = TypeVar("_Tree")

with jax.core.eval_context():
    _UNTRANSFORMED = core.get_opaque_trace_state()


def is_concrete(*trees: object) -> bool:
    """Whether every leaf has a value now, rather than being traced."""
    if all(isinstance(tree, np.ndarray | np.generic | int) for tree in trees):
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether even work on concrete values is being traced, as it is inside `jit`."""
    return not is_concrete(jax.device_put(np.zeros((), np.int32)))


def is_transforming() -> bool:
    """Whether this code runs inside any transform, such as `jit`, `vmap` or `grad`."""
    return core.get_opaque_trace_state() != _UNTRANSFORMED


def is_key(value: object) -> bool:
    """Whether `value` is a typed random key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def namespace(*trees: object) -> ModuleType:
    """`numpy` for concrete arguments and `jax.numpy` for traced ones."""
    return np if is_concrete(*trees) else jnp


def _leaf_to_host(leaf: object) -> object:
    movable = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return np.asarray(leaf) if movable and not is_key(leaf) else leaf


def to_host(tree: _Tree) -> _Tree:
    """Concrete JAX arrays as NumPy's, on which arithmetic neither compiles nor is traced."""
    return jax.tree.map(_leaf_to_host, tree)


def frozen(tree: _Tree) -> _Tree:
    """`stop_gradient` for traced leaves, and `to_host` for concrete ones."""

    def stopped(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = jax.lax.stop_gradient(leaf)
        # Under `grad` by a Python number, the number itself comes back.
        return value if isinstance(value, jax.Array) else np.asarray(value, leaf.dtype)

    return jax.tree.map(lambda leaf: _leaf_to_host(stopped(leaf)), tree)


def at_once(function: Callable[..., _Tree], *arguments: object) -> _Tree:
    """Call compiled code. On concrete arguments it runs now, even inside `jit`, and gives NumPy."""
    if not is_concrete(arguments):
        return function(*arguments)
    # ensure_compile_time_eval would also run, and compile, each constant inside `function`.
    with jax.core.eval_context():
        return to_host(function(*arguments))


def lookup(table: AnyArray, index: AnyArray | int) -> AnyArray:
    """`table[index]`, which a NumPy table refuses for a traced index."""
    return (
        to_host(table)[to_host(index)] if is_concrete(table, index) else jnp.asarray(table)[index]
    )
