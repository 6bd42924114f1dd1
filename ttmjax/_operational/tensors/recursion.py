"""The transfer tensor recursion as a linear system, in the real basis.

Its state, `pending`, has `m` slots of `n = d²` numbers. Slot 0 is the system's state now, and
slot `i` is what the past has so far contributed to the state `i` steps ahead. A step shifts the
slots and adds the present state's contributions, so it reads only the tensors of its own start.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.linalg import thin_product
from ..._core.types import ArrayT


def as_weights(tensors: Float[ArrayT, "starts m n n"]) -> Float[ArrayT, "starts n mn"]:
    """Real tensors laid out so that `state @ weights[j]` is the contribution to each slot."""
    starts, memory, n, _ = tensors.shape
    return cast(ArrayT, tensors.reshape(starts, memory * n, n).swapaxes(1, 2))


def push(
    pending: Float[Array, "c mn"], state: Float[Array, "c n"], weight: Float[Array, "n mn"]
) -> Float[Array, "c mn"]:
    """Advance `c` independent runs by one step."""
    shifted = jnp.concatenate([pending[..., weight.shape[-2] :], jnp.zeros_like(state)], axis=-1)
    # Otherwise a gradient in jax 0.12 stores the weight's rows again for every step.
    return shifted + jax.checkpoint(thin_product, prevent_cse=False)(state, weight)


def run_through(
    pending: Float[Array, "c mn"], weights: Float[Array, "k n mn"]
) -> tuple[Float[Array, "c mn"], Float[Array, "k c n"]]:
    """Take one step for each weight, and return the states that those steps began from."""

    def step(pending: Array, weight: Array) -> tuple[Array, Array]:
        state = pending[:, : len(weight)]
        return push(pending, state, weight), state

    if len(weights) == 1:
        pending, state = step(pending, weights[0])
        return pending, state[None]
    return jax.lax.scan(step, pending, weights)


def run_periods(
    pending: Float[Array, "c mn"], cycle: Float[Array, "period n mn"], periods: int
) -> tuple[Float[Array, "c mn"], Float[Array, "steps c n"]]:
    """`run_through` the same cycle of weights several times."""
    pending, states = jax.lax.scan(lambda p, _: run_through(p, cycle), pending, length=periods)
    return pending, states.reshape(periods * len(cycle), *states.shape[2:])


def cycle_from(
    weights: Float[ArrayT, "starts ..."], grid: Grid, step: int
) -> Float[ArrayT, "period ..."]:
    """One period of weights, beginning at a `step` past the transient."""
    if grid.starts == 1:
        return weights
    return cast(ArrayT, weights[grid.start(np.arange(step, step + grid.period))])


def absorb(
    weights: Float[Array, "starts n mn"], grid: Grid, history: Float[Array, "k c n"]
) -> tuple[Float[Array, "c mn"], Float[Array, "head c n"]]:
    """Take in the known states, and run on to the end of the transient.

    Returns `pending` at the first step that is both unknown and periodic, and all earlier states.
    """
    known, columns, n = history.shape
    first = max(0, known - weights.shape[-1] // n)  # older states are forgotten
    weights = jnp.asarray(weights)
    pending, _ = jax.lax.scan(
        lambda pending, item: (push(pending, item[0], weights[item[1]]), None),
        jnp.zeros((columns, weights.shape[-1]), weights.dtype),
        (history[first:], grid.start(np.arange(first, known))),
    )
    if known >= grid.transient:
        return pending, history
    pending, states = run_through(pending, weights[known : grid.transient])
    return pending, jnp.concatenate([history, states])
