"""The d² slowest Floquet modes S, and the embedding `S (tr_E S)⁻¹` that has no memory.

The span of the modes at one phase evolves into that at the next, so nothing ever leaves it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.precision import compiled, epsilon
from ..evolution.process import JointProcess
from .correlated import embeddings_of

# The span is compared with itself after about this many steps, and given up after the second.
_ROUND, _MOST_STEPS = 16, 2**13


class SlowModes(NamedTuple):
    """Embeddings for the phases after the transient, from ever longer evolutions."""

    embeddings: list[Float[np.ndarray, "period n size"]]
    separated: bool  # the last is that of the modes, and has not been clipped to the norm


@compiled
def _one_period(
    process: JointProcess, rows: Float[Array, "n size"]
) -> tuple[Array, Float[Array, "period n size"], Float[Array, "period n n"]]:
    """An orthonormal basis of the span after a period, that at each phase, and its tr_E."""
    orthonormal = lambda rows: jnp.linalg.qr(jnp.nan_to_num(rows).T)[0].T + 0 * rows.sum()
    step = lambda rows, k: (orthonormal(process.advance(k, rows)), rows)
    steps = process.grid.transient + jnp.arange(process.grid.period)
    rows, bases = jax.lax.scan(step, orthonormal(rows), steps)
    return rows, bases, process.reduce(bases)


@compiled
def _mixed(process: JointProcess, rows: Float[Array, "n size"]) -> Float[Array, "n size"]:
    return embeddings_of(process, 0 * rows)


def clipped(
    process: JointProcess, rows: Float[np.ndarray, "k n size"], max_norm: float
) -> tuple[Float[np.ndarray, "k n size"], bool]:
    """The nearest embeddings whose norm is within the bound, and whether they differ. Host."""
    # The product with 1/e has the norm 1/√e, and is orthogonal to all that tr_E removes.
    mixed, room = np.asarray(_mixed(process, rows[0])), math.sqrt(max_norm**2 - 1 / process.dims[1])
    left, values, right = np.linalg.svd(rows - mixed, full_matrices=False)
    if values.max() <= room:
        return rows, False
    return mixed + (left * np.minimum(values, room)[:, None]) @ right, True


_completed = compiled(embeddings_of)


def slow_modes(
    process: JointProcess, product: Float[np.ndarray, "n size"], max_norm: float
) -> SlowModes:
    """Evolve the span of a product embedding until only the slowest modes are left. Host."""
    period, floor = (
        process.grid.period,
        max(float(process.step_error), 100 * epsilon(product.dtype)),
    )
    rows, changes, embeddings = product, [math.inf], []
    for done in range(1, 1 + max(32, _MOST_STEPS // max(period, _ROUND))):
        for _ in range(math.ceil(_ROUND / period)):
            rows, bases, systems = map(np.asarray, _one_period(process, rows))
        if not np.isfinite(rows).all():
            return SlowModes([], False)
        changes.append(float(np.linalg.norm(rows - rows @ bases[0].T @ bases[0])))
        stalled = changes[-1] > 0.9 * changes[-2] and changes[-1] < 10 * period * floor
        settled = changes[-1] < floor / 10 or stalled
        doubled = done & (done - 1) == 0
        # Modes that decay alike keep their mixture, and then waiting is of no use.
        hopeless = (
            doubled and done >= 32 and min(changes[done // 2 :]) > min(changes[: done // 2]) / 3
        )
        if settled or doubled:
            inverses = np.linalg.pinv(systems, rcond=epsilon(product.dtype) ** 0.5)
            exact = np.allclose(inverses @ systems, np.eye(len(rows)), atol=1e-3)
            bounded, changed = clipped(
                process, np.asarray(_completed(process, inverses @ bases)), max_norm
            )
            embeddings.append(bounded)
        if settled or hopeless:
            return SlowModes(embeddings, settled and exact and not changed)
    return SlowModes(embeddings, False)
