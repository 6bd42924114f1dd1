"""Which frequencies of a bath the system feels, and how strongly. Host code.

`Sidebands` uses array methods alone, and so serves traced code too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._core.types import AnyArray

MOST_LINES = 16


class Sidebands(NamedTuple):
    """The exact lines of H. Under a drive they join Floquet states, with any harmonic."""

    lines: Float[AnyArray, " lines"]
    strengths: Float[AnyArray, " lines"]
    lives: Float[AnyArray, " lines"]  # the length of the transient, or infinite
    unlisted: Any = 0.0  # the strength of a line that is not listed, and may be anywhere
    slack: Any = 0.0  # how far jumps and baths may have moved a line

    def unmoved(self) -> "Sidebands":
        return Sidebands(self.lines, self.strengths, self.lives)

    def lasting(self, rate: Any) -> Float[AnyArray, " lines"]:
        """The strengths, as a mean over the time for which errors add up."""
        return self.strengths * (rate * self.lives).clip(max=1)

    def loudest(
        self,
        frequencies: Float[AnyArray, " q"],
        masses: Float[AnyArray, " q"],
        rate: Any,
    ) -> "Sidebands":
        """Those with the highest golden-rule rates, for noise with `masses` at `frequencies`."""
        widths = (self.lines / 100).clip(min=rate)[:, None]
        shapes = widths / (widths**2 + (self.lines[:, None] - frequencies[None]) ** 2)
        strengths = self.lasting(rate)
        kept = (-strengths * (shapes @ masses)).argsort()[:MOST_LINES]
        return Sidebands(self.lines[kept], strengths[kept], self.lives[kept])


class Probe(NamedTuple):
    """The system as a spectrometer of one bath.

    Strengths are squared spreads of the coupling's eigenvalues: that of the whole coupling, of
    its part that the Hamiltonian conserves, and of each transition.
    """

    strength: float
    static: float
    lines: Float[np.ndarray, " lines"]
    strengths: Float[np.ndarray, " lines"]
    blur: float  # how far a line may be from the true transition
    sidebands: Sidebands = Sidebands(np.zeros(0), np.zeros(0), np.zeros(0))

    @property
    def reach(self) -> float:
        return float(self.lines.max(initial=0))


class Transitions(NamedTuple):
    """The part of a `Probe` that a plan's fit is judged by, in arrays of fixed shapes."""

    lines: Float[AnyArray, " lines"]
    strengths: Float[AnyArray, " lines"]
    blur: Float[AnyArray, ""]
    static: Float[AnyArray, ""]
    sidebands: Sidebands
    loss: Float[AnyArray, ""]  # the fastest rate of the jumps


def probe_of(
    hamiltonians: Complex[np.ndarray, "times D D"],
    couplings: Complex[np.ndarray, "baths D D"],
    drive_frequency: float | None,
) -> Probe:
    """The probe of baths that share a fit. Under a drive the lines fill a band."""
    strength = float(np.ptp(np.linalg.eigvalsh(couplings), axis=1).max() ** 2)
    strength = strength or 1.0  # a multiple of the identity has no effect, whatever its fit
    energies, states = np.linalg.eigh(hamiltonians)
    rotated = states.conj().swapaxes(1, 2)[:, None] @ couplings @ states[:, None]
    upper, lower = np.tril_indices(energies.shape[1], -1)
    gaps = (energies[:, upper] - energies[:, lower]).ravel()
    weights = 4 * (np.abs(rotated[..., upper, lower]) ** 2).max(axis=1).ravel()
    felt = weights > 1e-8 * strength
    gaps, weights = gaps[felt], weights[felt]
    if drive_frequency is not None and len(gaps):
        spacing = (gaps[weights >= 1e-4 * weights.max()].max() + drive_frequency) / MOST_LINES
        lines = spacing * np.arange(1, MOST_LINES + 1)
        # Of the whole band, the system feels a few lines.
        share = np.full(MOST_LINES, min(strength, weights.max()) / MOST_LINES**0.5)
        return Probe(strength, strength, lines, share, spacing / 2)
    static = np.ptp(np.diagonal(rotated, axis1=2, axis2=3).real, axis=2).max() ** 2
    kept = np.argsort(-weights)[:MOST_LINES]
    return Probe(strength, float(static), gaps[kept], np.minimum(weights[kept], strength), 0.0)


def decay_rate(
    probe: Probe, frequencies: Float[np.ndarray, " k"], noise: Float[np.ndarray, " k"]
) -> float:
    """Half the golden-rule rate, with each line as wide as its own decay, for a `noise` J coth."""
    pieces = np.diff(frequencies) * (noise[1:] + noise[:-1]) / 2
    area = noise[0] * frequencies[0] + np.concatenate([[0], np.cumsum(pieces)])
    below = lambda edge: np.sign(edge) * np.interp(np.abs(edge), frequencies, area)
    widths = np.geomspace(frequencies[0], frequencies[-1], 4096)[::8]
    lines = np.append(probe.lines, 0)[:, None]
    mean = (below(lines + widths) - below(lines - widths)) / (2 * widths)
    rates = np.append(probe.strengths / 2, probe.static)[:, None] * mean / 2
    return float(np.where(rates >= widths, widths, 0).max() / 2)


def error_weights(
    probe: Probe, rate: float, z: Complex[np.ndarray, " m"]
) -> Float[np.ndarray, "2 m"]:
    """The state's error for a unit error in the transforms of Re C and Im C, over an e-fold of z.

    An error in a rate acts until the system has decayed. Noise that is slower than that decay
    acts only through its variance, whereas a slow response shifts the equilibrium.
    """
    size = np.abs(z)
    passing = probe.strength / (size + rate + probe.reach)
    slow = probe.static / (size + rate)
    return np.stack([np.maximum(passing, slow) * size / (size + rate), np.maximum(passing, slow)])
