"""What a compression needs beyond array methods, so that a search need not compile it."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...._core.linalg import factorise


class Routines(NamedTuple):
    """The same steps run on the host for concrete baths, and are traced for a plan's."""

    arrays: ModuleType
    factorise: Callable[[Callable, Any], Any]
    map: Callable[[Callable, Any], Any]
    cond: Callable[[Any, Callable, Callable], Any]


def _factorise_on_host(function: Callable, matrix: np.ndarray) -> Any:
    return function(matrix if matrix.imag.any() else matrix.real)


def _map_on_host(function: Callable, items: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
    return tuple(map(np.stack, zip(*map(function, zip(*items, strict=True)), strict=True)))


HOST = Routines(
    np, _factorise_on_host, _map_on_host, lambda holds, yes, no: yes() if holds else no()
)
TRACED = Routines(jnp, factorise, jax.lax.map, jax.lax.cond)
