"""Loops that reverse-mode differentiation can afford."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

_State = TypeVar("_State")


def bounded_while(
    running: Callable[[_State], Bool[Array, ""]],
    body: Callable[[_State], _State],
    state: _State,
    nest: tuple[int, ...],
    recompute_body: bool = True,
) -> _State:
    """A while loop of at most `prod(nest)` turns, as nested scans with the innermost first.

    A gradient stores `sum(nest)` states and evaluates `body` once more for each level. Equinox's
    bounded loop fills a whole inner level with zeros for each turn skipped; this one does not.
    """
    checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)

    def repeated(
        inner: Callable[[_State], _State], length: int, recompute: bool
    ) -> Callable[[_State], _State]:
        wrap: Callable = checkpoint if recompute else lambda function: function

        def turn(state: _State, _: None) -> tuple[_State, None]:
            wanted = eqxi.unvmap_any(running(state))
            return jax.lax.cond(wanted, wrap(inner), lambda same: same, state), None

        return lambda state: jax.lax.scan(wrap(turn), state, length=length)[0]

    # In a batch, some members finish before the others.
    loop = lambda state: jax.tree.map(
        functools.partial(jnp.where, running(state)), body(state), state
    )
    for level, length in enumerate(nest):
        loop = repeated(loop, length, recompute_body or level > 0)
    return loop(state)
