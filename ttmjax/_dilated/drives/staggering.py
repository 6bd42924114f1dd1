"""Drives whose edges are moved apart by a few rounding errors, while they are differentiated.

The derivative by an edge's position comes from a step that ends on it. Where two drives switch at
once, as back-to-back pulses do, one step would give both jumps to one edge and none to the other.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .coefficients import (
    Coefficient,
    Constant,
    Cosine,
    NextStop,
    PiecewiseConstant,
    Pulse,
    soft_delay,
)
from .functions import TracedFunction, has_edges

Tree = TypeVar("Tree")
# In soft delays. The integrator takes stops within two of them for one.
_SPACING = 8


class _Early(Coefficient):
    """A coefficient that does everything sooner by `lead`."""

    original: Coefficient
    lead: Float[Array, ""]

    @property
    def is_complex(self) -> bool:
        return self.original.is_complex

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        return self.original.traced(t + self.lead)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        next_stop = self.original.stops(start + self.lead, end + self.lead)
        return lambda t: next_stop(t + self.lead) - self.lead


def _may_jump(coefficient: Coefficient) -> bool:
    """Whether it has edges whose positions have a derivative."""
    if isinstance(coefficient, TracedFunction):
        return has_edges(coefficient)
    is_square = isinstance(coefficient, Pulse) and coefficient.shape == "square"
    return is_square or isinstance(coefficient, PiecewiseConstant)


def unstaggered(coefficient: Coefficient) -> Coefficient:
    return coefficient.original if isinstance(coefficient, _Early) else coefficient


def staggered(tree: Tree, start: Float[Array, ""], end: Float[Array, ""]) -> Tree:
    """The tree with a lead of its own for each coefficient that jumps, over one interval."""
    leaves, structure = jax.tree.flatten(tree, lambda x: isinstance(x, Coefficient))
    stopping = [
        k
        for k, leaf in enumerate(leaves)
        if isinstance(leaf, Coefficient) and not isinstance(leaf, Constant | Cosine)
    ]
    # In single precision the leads would show in the result.
    if len(stopping) < 2 or start.dtype != np.float64:
        return tree
    for count, k in enumerate((k for k in stopping if _may_jump(leaves[k])), 1):
        lead = count * _SPACING * soft_delay(start, end)
        # A function need not be defined past the interval.
        beyond = jax.lax.stop_gradient(leaves[k]).traced(jax.lax.stop_gradient(end) + lead)
        leaves[k] = _Early(leaves[k], jnp.where(jnp.isfinite(beyond), lead, 0))
    return jax.tree.unflatten(structure, leaves)
