"""Which frequencies of a bath act on the system, and how strongly. Host code.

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

    def allowed(self) -> "Sidebands":
        """Without the lines of no strength, which are most of those of many levels. Host."""
        kept = self.strengths > 0
        return Sidebands(self.lines[kept], self.strengths[kept], self.lives[kept])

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


NO_SIDEBANDS = Sidebands(np.zeros(0), np.zeros(0), np.zeros(0))


class Transitions(NamedTuple):
    """The system as a spectrometer of one bath.

    Strengths are squared spreads of the coupling's eigenvalues: that of each transition, of the
    `static` part that the Hamiltonian conserves, and of the whole coupling.
    """

    lines: Float[AnyArray, " lines"]
    strengths: Float[AnyArray, " lines"]
    blur: Any  # how far a line may be from the true transition
    static: Any
    sidebands: Sidebands = NO_SIDEBANDS
    loss: Any = 0.0  # the most that the jumps add to a rate
    strength: float = 1.0  # only a search needs it, and the next
    # How many times more Im C acts for the coupling's offset from zero, which displaces the bath.
    leverage: float = 1.0

    @property
    def reach(self) -> float:
        return float(self.lines.max(initial=0))


def decay_rate(
    system: Transitions, frequencies: Float[np.ndarray, " k"], noise: Float[np.ndarray, " k"]
) -> float:
    """Half the golden-rule rate, with each line as wide as its own decay, for a `noise` J coth."""
    pieces = np.diff(frequencies) * (noise[1:] + noise[:-1]) / 2
    area = noise[0] * frequencies[0] + np.concatenate([[0], np.cumsum(pieces)])
    below = lambda edge: np.sign(edge) * np.interp(np.abs(edge), frequencies, area)
    widths = np.geomspace(frequencies[0], frequencies[-1], 4096)[::8]
    lines = np.append(system.lines, 0)[:, None]
    mean = (below(lines + widths) - below(lines - widths)) / (2 * widths)
    rates = np.append(system.strengths / 2, system.static)[:, None] * mean / 2
    return float(np.where(rates >= widths, widths, 0).max() / 2)


def error_weights(
    system: Transitions, rate: float, z: Complex[np.ndarray, " m"]
) -> Float[np.ndarray, "2 m"]:
    """The state's error for a unit error in the transforms of Re C and Im C, over an e-fold of z.

    An error in a rate acts until the system has decayed. Noise that is slower than that decay
    acts only through its variance, whereas a slow response shifts the equilibrium.
    """
    size = np.abs(z)
    passing = system.strength / (size + rate + system.reach)
    slow = system.static / (size + rate)
    return np.maximum(passing, slow) * np.stack([size / (size + rate), system.leverage + 0 * size])
