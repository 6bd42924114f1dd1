"""Spectral densities J(ω) with differentiable parameters."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.checks.arguments import as_positive, as_real
from ..._core.checks.tracing import at_once
from ..._core.precision import compiled
from ..._core.types import AnyArray, ArrayLike, RealLike
from ..drives.functions import TracedFunction
from .checks import as_nonnegative, as_table

# Samples are taken in blocks of one size, so that a density compiles once.
_BLOCK = 4096


class Density(eqx.Module):
    """A spectral density. Call it for J(ω), and add two for their sum."""

    @abc.abstractmethod
    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        """J at frequencies above zero."""

    def __call__(self, frequencies: ArrayLike) -> Float[Array, "..."]:
        frequencies = jnp.asarray(frequencies, float)
        above = frequencies > 0
        return jnp.where(above, self.positive_side(jnp.where(above, frequencies, 1)), 0)

    def __add__(self, other: "Density") -> "Density":
        return Sum((self, other)) if isinstance(other, Density) else NotImplemented

    def __radd__(self, other: int) -> "Density":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()


class DrudeLorentz(Density):
    """`J(ω) = 2 λ γ ω / (γ² + ω²)`, for a `reorganization` energy λ and a `cutoff` γ.

    >>> float(tj.densities.DrudeLorentz(0.1, 0.5)(0.5))
    0.1
    """

    reorganization: Float[AnyArray, ""]
    cutoff: Float[AnyArray, ""]

    def __init__(self, reorganization: RealLike, cutoff: RealLike) -> None:
        self.reorganization = as_nonnegative(reorganization, "reorganization")
        self.cutoff = as_positive(cutoff, "cutoff")

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        x = frequencies / self.cutoff
        return 2 * self.reorganization * x / (1 + x**2)


class Ohmic(Density):
    """`J(ω) = α ω_c (ω/ω_c)^s exp(-ω/ω_c)`, for a `strength` α, a `cutoff` ω_c and a `power` s.

    >>> round(float(tj.densities.Ohmic(0.1, 5.0, power=3)(5.0)), 4)
    0.1839
    """

    strength: Float[AnyArray, ""]
    cutoff: Float[AnyArray, ""]
    power: Float[AnyArray, ""]

    def __init__(self, strength: RealLike, cutoff: RealLike, power: RealLike = 1.0) -> None:
        self.strength = as_nonnegative(strength, "strength")
        self.cutoff = as_positive(cutoff, "cutoff")
        self.power = as_positive(power, "power")

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        x = frequencies / self.cutoff
        return self.strength * self.cutoff * jnp.exp(self.power * jnp.log(x) - x)


class Underdamped(Density):
    """`J(ω) = λ² Γ ω / ((ω² - ω₀²)² + Γ² ω²)`, for a `strength` λ, `width` Γ and `frequency` ω₀.

    >>> float(tj.densities.Underdamped(0.5, 0.25, 2.0)(2.0))
    0.5
    """

    strength: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    frequency: Float[AnyArray, ""]

    def __init__(self, strength: RealLike, width: RealLike, frequency: RealLike) -> None:
        self.strength = as_real(strength, "strength")
        self.width = as_positive(width, "width")
        self.frequency = as_positive(frequency, "frequency")

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        loss = self.width * frequencies
        return self.strength**2 * loss / ((frequencies**2 - self.frequency**2) ** 2 + loss**2)


class Lorentzian(Density):
    """`strength · width² / ((ω - center)² + width²)`. For a `Lead` it covers negative ω too.

    >>> float(tj.densities.Lorentzian(0.5, 2.0, 1.0)(-1.0))
    0.25
    """

    strength: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    center: Float[AnyArray, ""]

    def __init__(self, strength: RealLike, width: RealLike, center: RealLike = 0.0) -> None:
        self.strength = as_nonnegative(strength, "strength")
        self.width = as_positive(width, "width")
        self.center = as_real(center, "center")

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.divide(self.strength, 1 + ((frequencies - self.center) / self.width) ** 2)

    def __call__(self, frequencies: ArrayLike) -> Float[Array, "..."]:
        return self.positive_side(jnp.asarray(frequencies, float))


class Table(Density):
    """A smooth curve through `values` at `frequencies`, which is never negative.

    It starts from J(0) = 0, and is zero beyond the last sample.

    >>> float(tj.densities.Table([1, 2, 3, 4], [1, 4, 9, 16])(2.5))
    6.25
    """

    frequencies: Float[AnyArray, " k"]
    values: Float[AnyArray, " k"]

    def __init__(self, frequencies: ArrayLike, values: ArrayLike) -> None:
        self.frequencies, self.values = as_table(frequencies, values)

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        knots, values = jnp.pad(self.frequencies, (1, 0)), jnp.pad(self.values, (1, 0))
        inside, last = jnp.minimum(frequencies, knots[-1]), len(knots) - 2
        k = jnp.clip(jnp.searchsorted(knots, inside) - 1, 0, last)

        def interval(j: Array) -> tuple[Array, Array]:
            return knots[j + 1] - knots[j], (values[j + 1] - values[j]) / (knots[j + 1] - knots[j])

        width, chord = interval(k)

        def excess(side: int, at_end: Array) -> Array:
            """The slope at one end, less the chord's: that of the parabola through three knots."""
            other, slope = interval(k + jnp.where(at_end, -side, side))
            more = jnp.where(at_end, -1, 1) * width * (slope - chord) / (width + other)
            # A slope from much closer samples, as at the foot of a line, is no guide across a gap.
            limited = jnp.clip(more, -3 * jnp.abs(chord) - chord, 3 * jnp.abs(chord) - chord)
            return jnp.where(width > 4 * other, limited, more)

        x = (inside - knots[k]) / width
        bend = (1 - x) * ((1 - x) * excess(-1, k == 0) - x * excess(1, k == last))
        # Far below the samples, their slope is no guide.
        bend = jnp.where((k == 0) & (knots[1] > 2 * (knots[2] - knots[1])), 0, bend)
        curve = values[k] + (inside - knots[k]) * (chord + bend)
        return jnp.where((frequencies <= knots[-1]) & (curve >= 0), curve, 0)


class Sum(Density):
    """Several densities on one coupling."""

    parts: tuple[Density, ...]

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.stack([part.positive_side(frequencies) for part in self.parts]).sum(axis=0)


class Mixture(Sum):
    """The densities of baths that act as one, each with a weight and its own temperature."""

    weights: Float[AnyArray, " parts"]
    temperatures: tuple[Float[AnyArray, ""], ...]

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        values = jnp.stack([part.positive_side(frequencies) for part in self.parts])
        return jnp.tensordot(self.weights, values, 1)


def thermal_parts(density: Density, temperature: Any) -> list[tuple[Any, Density, Any]]:
    """The weight, density and temperature of each part that is in equilibrium by itself."""
    if isinstance(density, Mixture):
        return list(zip(density.weights, density.parts, density.temperatures, strict=True))
    return [(1.0, density, temperature)]


class Function(Density):
    """A snapshot of a JAX-traceable function of ω."""

    function: TracedFunction

    def positive_side(self, frequencies: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.asarray(self.function.traced(frequencies))


@compiled
def _block(density: Density, frequencies: Float[Array, " block"]) -> Float[Array, " block"]:
    return density.positive_side(frequencies)


def sample(density: Density, frequencies: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """A concrete density at positive frequencies, on the host."""
    flat = frequencies.ravel()
    blocks = np.concatenate([flat, np.ones(-len(flat) % _BLOCK)]).reshape(-1, _BLOCK)
    values = np.concatenate([at_once(_block, density, block) for block in blocks])
    return values[: len(flat)].reshape(frequencies.shape)
