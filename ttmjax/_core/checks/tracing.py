"""Whether a value is concrete, which only the checks at the boundary may ask."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value now, rather than being traced."""
    if all(isinstance(tree, np.ndarray | np.generic | int) for tree in trees):
        return True
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether even work on concrete values is being traced, as it is inside `jit`."""
    return not is_concrete(jax.device_put(np.zeros((), np.int32)))


def namespace(*trees: Any) -> Any:
    """`numpy` for concrete arguments and `jax.numpy` for traced ones."""
    return np if is_concrete(*trees) else jnp


def frozen(tree: Any) -> Any:
    """`stop_gradient` that leaves concrete values concrete."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)
