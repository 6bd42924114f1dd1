"""NumPy or JAX, for the formulas that a search runs on the host and a plan traces."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._core.linalg import factorise
from ...spectral.densities import Density, sample


class Library(NamedTuple):
    """A search tries many shapes, each of which JAX would compile."""

    np: ModuleType
    factorise: Callable[[Callable, Any], Any]
    frozen: Callable[[Any], Any]
    sample: Callable[[Density, Any], Any]
    repeat: Callable[[Callable, Any, int], Any]
    each: Callable[[Callable, Any], Any]  # for a function that also takes all entries at once


def _loop(step: Callable, state: Any, count: int) -> Any:
    for _ in range(count):
        state = step(state)
    return state


def _call(function: Callable, argument: Any) -> Any:
    return function(argument)


HOST = Library(np, _call, lambda same: same, sample, _loop, _call)
TRACED = Library(
    jnp,
    factorise,
    jax.lax.stop_gradient,
    lambda density, frequencies: density.positive_side(frequencies),
    lambda step, state, count: jax.lax.fori_loop(0, count, lambda _, now: step(now), state),
    # XLA would store whole tables that outgrow the cache.
    lambda function, entries: jax.lax.map(function, entries[:, None])[:, 0],
)
