"""The baths' fields in a compression, where every state has a part in them."""

import jax.numpy as jnp

from ...._core.linalg import norm_bound
from ...._core.precision import compiled
from ..meter import Fields
from .compression import Modes
from .equations import CompressedBaths


@compiled
def fields_of(baths: CompressedBaths, modes: Modes) -> Fields:
    couplings, generators = baths.joint_couplings(), baths.generators
    count, levels, _ = couplings.shape
    centres = jnp.trace(couplings, axis1=1, axis2=2) / levels
    spreads = 2 * norm_bound(couplings - centres[:, None, None] * jnp.eye(levels)[None])
    return Fields(
        couplings,
        generators.white,
        generators.commutators[:, 0],
        generators.motions,
        modes.amplitudes.real.sum(axis=2)[:, :, None] * jnp.eye(count)[None],
        spreads[:, None] ** 2 * jnp.linalg.norm(modes.amplitudes, axis=0),
        jnp.abs(modes.rates),
    )
