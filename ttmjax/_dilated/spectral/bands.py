"""What describes a bath that exchanges quanta: a density on the whole axis, or its poles."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..._core.types import AnyArray, ArrayLike
from .densities import Density, Function, Lorentzian, Sum


class Poles(NamedTuple):
    """`⟨B(t) B†⟩` and `⟨B† B(t)⟩` for t ≥ 0, as the rows of `amplitudes @ exp(-rates t)`."""

    rates: Complex[AnyArray, " k"]
    amplitudes: Complex[AnyArray, "2 k"]


class Moved(Density):
    """Another density at `sign · ω - origin`."""

    density: Density
    origin: Float[AnyArray, ""] | float
    sign: int = eqx.field(static=True)

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        return self.density(self.sign * frequencies - self.origin)


class Band(eqx.Module):
    """A lead's Γ(ω), as the densities Γ(ω) and Γ(-ω) at ω > 0."""

    above: Density
    below: Density

    def __call__(self, frequencies: ArrayLike) -> Float[Array, "..."]:
        frequencies = jnp.asarray(frequencies, float)
        size = jnp.maximum(abs(frequencies), 1e-100)
        above, below = self.above.positive_side(size), self.below.positive_side(size)
        return jnp.where(frequencies < 0, below, above)


def mirrored(density: Density) -> Density:
    """The density at -ω. Those of bosonic baths are zero there."""
    if isinstance(density, Sum):
        return Sum(tuple(map(mirrored, density.parts)))
    if isinstance(density, Lorentzian):
        return Lorentzian(density.strength, density.width, -density.center)
    assert not isinstance(density, Function)
    return Moved(density, 0.0, -1)
