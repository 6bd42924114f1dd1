"""Whole runs inside compiled code, and how far apart they get."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..tensors.comparison import Continuation, error_bound
from ..tensors.recursion import absorb, as_weights, cycle_from
from .steppers import fastest_stepper


def default_horizon(grid: Grid, lags: int) -> int:
    return grid.transient + max(1024, 8 * lags, 8 * grid.period)


def run_for(run: Continuation, grid: Grid, steps: int) -> Float[Array, "steps c n"]:
    """Every state up to step `steps`."""
    weights = as_weights(jnp.asarray(run.tensors))
    pending, head = absorb(weights, grid, jnp.asarray(run.history))
    remaining = steps + 1 - len(head)
    if remaining <= 0:
        return head[: steps + 1]
    stepper = fastest_stepper(cycle_from(weights, grid, len(head)), remaining)
    advance = jax.checkpoint(lambda pending, _: stepper.advance(pending))
    _, states = jax.lax.scan(advance, pending, length=math.ceil(remaining / stepper.block))
    return jnp.concatenate([head, states.reshape(-1, *head.shape[1:])[:remaining]])


@compiled
def stepped_distances(
    witness: Continuation,
    others: Sequence[Continuation],
    grid: Grid,
    steps: int,
    every_state: bool,
    radius: Float[AnyArray, ""],
) -> Float[Array, " others"]:
    """Each run's largest distance from the witness, whose spectral radius is `radius`."""
    horizon = min(steps, default_horizon(grid, witness.tensors.shape[1]))
    reference = run_for(witness, grid, horizon)
    # Modes that outlive the horizon go on adding error, at most at the rate seen so far.
    relaxed = 1 - jax.lax.stop_gradient(radius) ** ((horizon - grid.transient) / grid.period)
    growth = 1 / jnp.clip(relaxed, horizon / max(steps, 1), 1) if steps > horizon else 1
    largest = []
    for other in others:
        distances = error_bound(run_for(other, grid, horizon) - reference, every_state)
        largest.append(jnp.maximum(distances.max(), growth * distances[horizon // 2 :].max()))
    return jnp.nan_to_num(jnp.stack(largest), nan=jnp.inf, posinf=jnp.inf)
