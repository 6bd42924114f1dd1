"""Where a model's system feels its baths now, which may be far from a plan's. Traced code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...._core.grid import Grid
from ...._core.linalg import dagger, factorise
from ...._core.precision import compiled
from ...model.model import Model, all_weights, hamiltonian_parts
from ..sensitivity import MOST_LINES, Transitions
from .sidebands import gaps_of, loss_of, sidebands_of

# H is sampled at this many times.
TIMES = 64


@compiled
def transitions_of(
    model: Model, couplings: list[Complex[Array, "_d _d"]], grid: Grid
) -> Transitions:
    """The lines of `probe_of`, for couplings that share a fit and a model without its baths."""
    times = jnp.linspace(grid.time(jnp.asarray(0)), grid.time(jnp.asarray(grid.starts)), TIMES)
    parts = jnp.stack(hamiltonian_parts(model))
    every = jnp.nan_to_num(jax.vmap(lambda t: all_weights(model, t))(times))
    weights = every[:, : len(parts)]
    counts = [1 + term.coefficient.is_complex for term in model.terms]
    varying = np.flatnonzero(np.repeat([not term.is_constant for term in model.terms], counts))
    extremes = weights.argmin(axis=0)[varying], weights.argmax(axis=0)[varying]
    chosen = weights[jnp.concatenate([np.zeros(1, int), *extremes])]
    swings = jnp.ptp(weights, axis=0)
    steps = jnp.abs(jnp.diff(weights, axis=0)) / jnp.maximum(swings, 1e-300)[None]
    driven, frequency = swings.max() > 0, 2 * steps.max() / (times[1] - times[0])
    matrices = jnp.nan_to_num(jnp.tensordot(chosen.astype(parts.dtype), parts, 1))
    energies, states = factorise(jnp.linalg.eigh, matrices)
    size = energies.shape[1]
    gaps = energies[:, :, None] - energies[:, None]

    joint = jnp.stack([jnp.kron(v, np.eye(size // len(v), dtype=complex)) for v in couplings])
    rotated = dagger(states)[:, None] @ joint[None] @ states[:, None]
    sizes = 4 * (jnp.abs(jnp.tril(rotated, -1)) ** 2).max(axis=1)
    band = jnp.where(sizes > 1e-4 * sizes.max(), gaps, 0).max() + frequency
    spacing, spare = band / MOST_LINES, (0, MOST_LINES)
    strongest, k = jax.lax.top_k(jnp.pad(sizes[0].ravel(), spare), MOST_LINES)
    lines = jnp.pad(gaps[0].ravel(), spare)[k]
    return Transitions(
        jnp.where(driven, spacing * np.arange(1, MOST_LINES + 1), lines),
        jnp.where(driven, sizes.max() / MOST_LINES**0.5, strongest),
        jnp.where(driven, spacing / 2, 0),
        jnp.ptp(jnp.diagonal(rotated, axis1=2, axis2=3).real, axis=2).max() ** 2,
        sidebands_of(model, grid, joint) or gaps_of(energies[0], rotated[0]),
        loss_of(model, every),
    )
