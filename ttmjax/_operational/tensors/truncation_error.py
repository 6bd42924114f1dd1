"""An estimate of the long-time error of truncation.

The truncated recursion is run beside the longest one that the tensors allow, so the gain of the
recursion is measured and not bounded. What lies beyond the last tensor is extrapolated from the
decay of the norms, with the gain seen at three shorter cuts.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks.tracing import frozen, namespace
from ..._core.grid import Grid
from ..._core.precision import compiled, epsilon
from ..propagation.steppers import fastest_stepper
from .comparison import error_bound, largest_distances, recursion_process
from .modes import multipliers
from .recursion import absorb, as_weights, cycle_from

# Margins on the measured part, and on the extrapolated part, of the estimate.
MEASURED_MARGIN, _EXTRAPOLATED_MARGIN = 1.5, 3.0
# An unknown initial correlation adds to the measured part.
_UNKNOWN_START_MARGIN = 2.0
# The largest recursion whose one-period matrix is squared; larger ones are run step by step.
LARGEST_SQUARED = 1024
FEWEST_LAGS = 5


def beyond_the_last(norms: Float[Array, " lags"], floor: float) -> Float[Array, ""]:
    """The sum of the norms past the last lag; infinite unless they are seen to decay."""
    xp, width = namespace(norms), (len(norms) - 1) // 4
    if len(norms) < FEWEST_LAGS:
        return xp.asarray(np.inf, norms.dtype)
    first, second, third, last = norms[-4 * width :].reshape(4, width).sum(axis=1) + floor * width
    average = xp.sqrt((third + last) / (first + second))
    ratio = xp.minimum(xp.maximum(average, last / third), 0.9)
    remainder = xp.maximum(last, third * ratio) * ratio / (1 - ratio)
    negligible = third + last <= 100 * floor * width
    return xp.where(negligible, last, xp.where(average < 0.8, remainder, np.inf))


def _still_to_come(sizes: Float[Array, " lags"], steps: int) -> Float[Array, ""]:
    """The sum of the later sizes at their last rate of decay, or at none."""
    width = max(1, len(sizes) // 8)
    earlier, last = sizes[-2 * width :].reshape(2, width).max(axis=1)
    decay = 1 - (last / (earlier + np.finfo(sizes.dtype).tiny)) ** (1 / width)
    return sizes[-1] / namespace(sizes).maximum(decay, 1 / steps)


def inhomogeneous_norms(weights: Any, grid: Grid, history: Any) -> Float[Array, " lags"]:
    """The norms of `Ξ_k = ρ_k - Σ T ρ` at steps 1 to m, zero where the history has ended."""
    xp, (known, _, n) = namespace(weights, history), history.shape
    memory = weights.shape[-1] // n
    shares = (history @ weights[grid.start(np.arange(known))]).reshape(known, -1, memory, n)
    steps, sources = np.arange(1, known)[:, None], np.arange(known)[None]
    earlier = (sources < steps)[..., None, None]
    explained = (shares[sources, :, np.maximum(steps - sources - 1, 0)] * earlier).sum(axis=1)
    return xp.pad(error_bound(history[1:] - explained, False), (0, memory + 1 - known))


def run_for(tensors: Any, grid: Grid, history: Any, steps: int) -> Float[Array, "steps c n"]:
    """Every state up to step `steps`, for use inside compiled code."""
    weights = as_weights(tensors)
    pending, head = absorb(weights, grid, history)
    remaining = steps + 1 - len(head)
    if remaining <= 0:
        return head[: steps + 1]
    stepper = fastest_stepper(cycle_from(weights, grid, len(head)), remaining)
    advance = jax.checkpoint(lambda pending, _: stepper.advance(pending))
    _, states = jax.lax.scan(advance, pending, length=math.ceil(remaining / stepper.block))
    return jnp.concatenate([head, states.reshape(-1, *head.shape[1:])[:remaining]])


def default_horizon(grid: Grid, lags: int) -> int:
    return grid.transient + max(1024, 8 * lags, 8 * grid.period)


@compiled
def _stepped_distances(
    tensors: Any, grid: Grid, history: Any, cuts: tuple[int, ...], steps: int, every_state: bool
) -> Float[Array, " cuts"]:
    horizon = min(steps, default_horizon(grid, tensors.shape[1]))
    witness = run_for(tensors, grid, history, horizon)
    # Modes that outlive the horizon go on adding error, at most at the rate seen so far.
    radius = frozen(abs(multipliers(frozen(tensors), grid)[0]))
    relaxed = 1 - radius ** ((horizon - grid.transient) / grid.period)
    growth = 1 / jnp.clip(relaxed, horizon / max(steps, 1), 1) if steps > horizon else 1
    largest = []
    for cut in cuts:
        states = run_for(tensors[:, :cut], grid, history[: cut + 1], horizon)
        distances = error_bound(states - witness, every_state)
        largest.append(jnp.maximum(distances.max(), growth * distances[horizon // 2 :].max()))
    return jnp.nan_to_num(jnp.stack(largest), nan=jnp.inf, posinf=jnp.inf)


def _distances(
    tensors: Any, grid: Grid, history: Any, cuts: tuple[int, ...], steps: int, every_state: bool
) -> Any:
    xp, (_, lags, n, _) = namespace(tensors, history), tensors.shape
    if xp is not np or lags * n > LARGEST_SQUARED:
        return xp.asarray(_stepped_distances(tensors, grid, history, cuts, steps, every_state))
    origin = max(len(history), grid.transient)
    witness, *others = (
        recursion_process(as_weights(tensors[:, :cut]), grid, history[: cut + 1], origin)
        for cut in (lags, *cuts)
    )
    return largest_distances(witness, others, steps, every_state)[0]


def truncation_error(
    tensors: Float[Array, "starts lags n n"],
    grid: Grid,
    memory: int,
    history: Float[Array, "known c n"] | None,
    steps: int,
    correlations: Float[Array, " lags"] | None = None,
) -> Float[Array, ""]:
    """The largest trace-norm error of the first `memory` tensors up to step `steps`.

    Without a `history` it is the worst over all initial states of the system. `correlations`
    are the sizes of the joint states from which later tensors will come. They show what the
    tensors cannot: a revival, or a weakly coupled mode that outlives the others.
    """
    xp, (_, lags, n, _) = namespace(tensors, history), tensors.shape
    if lags < FEWEST_LAGS:
        return xp.asarray(np.inf, tensors.dtype)
    floor = 10 * epsilon(tensors.dtype)
    norms = error_bound(tensors, False).max(axis=0)
    every_state = history is None
    known: Any = np.eye(n, dtype=tensors.dtype)[None] if history is None else history[: lags + 1]
    if len(known) > lags:
        norms = norms + inhomogeneous_norms(as_weights(tensors), grid, known)
    cuts = tuple(sorted({memory, lags // 2, 5 * lags // 8, 3 * lags // 4} - {lags}))
    distances = _distances(tensors, grid, known, cuts, steps, every_state)
    tails = xp.stack([norms[cut:].sum() + floor for cut in cuts])
    gain = xp.maximum(1, (xp.minimum(distances, 2) / tails).max())
    measured = distances[cuts.index(memory)] if memory < lags else 0
    margin = MEASURED_MARGIN if len(known) > lags else _UNKNOWN_START_MARGIN
    beyond = beyond_the_last(norms, floor)
    if correlations is not None:
        beyond = xp.maximum(beyond, _still_to_come(correlations, steps))
    supported = xp.isfinite(beyond)
    extrapolated = _EXTRAPOLATED_MARGIN * gain * xp.where(supported, beyond, 0)
    return xp.where(supported, margin * measured + extrapolated, np.inf)
