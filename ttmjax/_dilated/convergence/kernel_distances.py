"""How far apart the kernels of two sizes are."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..._core.checks.tracing import at_once, frozen, is_concrete
from ..._core.errors import warn
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..._operational.kernels.kernel import Kernel
from ..model.model import Model
from ..spectral.densities import Density


@compiled
def _weights(
    densities: list[Density], lags: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Bool[Array, ""]]:
    far = jnp.array([1e25, 1e30])
    tails = jnp.stack([far * density(far) for density in densities])
    singular = (tails[:, 1] > 0.5 * tails[:, 0]).any()
    longest = jnp.where(lags.max() > 0, lags.max(), jnp.inf)
    return jnp.where(singular, (lags / longest) ** 2, 1), singular


def lag_weights(model: Model, lags: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """How much each lag counts. Where C(0) is infinite, that is as much as the states feel it."""
    densities = [bath.density for bath in model.baths if isinstance(bath.density, Density)]
    if not densities:
        return lags * 0 + 1
    weights, singular = at_once(_weights, *frozen((densities, lags)))
    if is_concrete(singular) and singular:
        warn(
            "A bath has C(0) = ∞, as a Drude-Lorentz bath does, so the true kernel diverges at "
            "t = s. Short lags hold the values of its fit, which give the right states."
        )
    return weights


@compiled
def relative_gap(
    one: Complex[Array, "... n n"], other: Complex[Array, "... n n"], weights: Float[Array, "..."]
) -> Float[Array, ""]:
    size = jnp.linalg.norm(one, axis=(-2, -1)).max()
    gaps = jnp.linalg.norm(one - other, axis=(-2, -1))
    return (jnp.broadcast_to(weights, gaps.shape) * gaps).max() / jnp.where(size == 0, 1, size)


@compiled
def equations_gap(
    one: Kernel, other: Kernel, weights: Float[Array, " memory+1"]
) -> Float[Array, ""]:
    table = lambda kernel: jnp.concatenate([kernel.diagonal[:-1, None], kernel.array], axis=1)
    return relative_gap(table(one), table(other), weights)
