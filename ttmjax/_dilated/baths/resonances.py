"""Peaks of a bath that the system may be in step with, although H alone is not.

Jumps and baths move the system's lines, and give them satellites. A weak, narrow peak matters only
on a line, so all fits would leave it out alike. One formula serves NumPy and JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.types import AnyArray
from .exponents import Exponents, transformed_terms
from .sensitivity import MOST_LINES, Sidebands

# A peak is what cubics through these neighbours miss. Two sets, as either may fall on a peak.
_NEIGHBOURS = 1 + np.outer([0.03, 0.047], [-2, -1, 1, 2])
_CUBIC = np.array([-1, 4, 4, -1]) / 6
# They miss this much of a smooth curve.
_SMOOTH = 3e-5
# With this importance for each quantum, every rung gives a mode one more level.
_WATCHED = 0.11


class Source(NamedTuple):
    """A bath, and the lines through which it moves the system's levels."""

    exponents: Exponents
    sidebands: Sidebands
    static: Any


class Resonances(NamedTuple):
    """Peaks, the strength with which each may be felt, and the most that it then changes."""

    lines: Float[AnyArray, " peaks"]
    strengths: Float[AnyArray, " peaks"]
    effects: Float[AnyArray, " peaks"]


def slack_of(sources: list[Source], loss: Any, duration: Any, xp: Any) -> Any:
    """About the most by which the baths, and jumps at the rate `loss`, move a line."""

    def shift(width: Any) -> Any:
        total = 0.0
        for exponents, sidebands, static in sources:
            z = width - 1j * xp.append(sidebands.lines, 0)
            terms = transformed_terms(exponents.decays, exponents.frequencies, z, xp)
            sizes = xp.abs(exponents.amplitudes @ terms.T).sum(axis=0)
            total += sizes @ xp.append(sidebands.strengths, static) / 2
        return total

    slowest = 0.5 / duration
    slack = shift(slowest)
    # A mode on a line splits it by the geometric mean of a width and the shift at that width.
    for _ in range(3):
        slack = xp.sqrt(slack * shift(slack + slowest))
    # One bath that H conserves has no line to move.
    moves = (len(sources) > 1) | (loss > 0) | (sources[0].sidebands.strengths > 0).any()
    return xp.where(moves, xp.nan_to_num(slack + loss), 0)


def closest_line(
    rates: Float[AnyArray, " modes"],
    frequencies: Float[AnyArray, " modes"],
    sidebands: Sidebands,
    static: Any,
    rate: Any,
    xp: Any,
) -> tuple[Float[AnyArray, " modes"], Float[AnyArray, " modes"], Float[AnyArray, " modes"]]:
    """The line that excites each mode most: its place, its strength, and how fast they part."""
    detunings = xp.abs(frequencies[:, None] - xp.append(sidebands.lines, 0)[None])
    detunings = xp.pad(xp.maximum(detunings - sidebands.slack, 0), [(0, 0), (0, 1)])
    strengths = xp.hstack([sidebands.lasting(rate, xp), static, sidebands.unlisted])
    parting = xp.hypot(rates[:, None], detunings)
    # This ranks them by the importance of a second quantum.
    best = xp.argmax(strengths[None] / parting**1.5, axis=1)
    places = xp.hstack([sidebands.lines, 0, 0])[best]
    places = xp.where(best == len(strengths) - 1, frequencies, places)
    return places, strengths[best], parting[np.arange(len(rates)), best]


def if_in_step(
    sizes: Float[AnyArray, " modes"],
    rates: Float[AnyArray, " modes"],
    frequencies: Float[AnyArray, " modes"],
    sidebands: Sidebands,
    rate: Any,
    xp: Any,
) -> tuple[Float[AnyArray, " modes"], Float[AnyArray, " modes"]]:
    """The weights and speeds of modes onto which a line may have moved.

    Most are not in step, so they get only enough levels for the ladder to tell.
    """
    _, strengths, parting = closest_line(rates, frequencies, sidebands, 0.0, rate, xp)
    weights = xp.clip(strengths * sizes / parting**2, 1e-300, _WATCHED)
    # A mode in step makes the system decay at least at its own golden-rule rate.
    return weights, xp.where(weights < _WATCHED, xp.minimum(parting / rate, 1 / weights), 1)


def resonances(
    noise: Callable[[Any], Any],
    frequencies: Float[AnyArray, " q"],
    measure: Float[AnyArray, " q"],
    sidebands: Sidebands,
    static: Any,
    rate: Any,
    lacking: Any = 0.0,
    xp: Any = np,
) -> Resonances:
    """The peaks and dips of `noise` that may matter most. The nodes miss the `lacking` areas."""
    values = noise(frequencies[:, None] * np.append(1, _NEIGHBOURS)[None])
    own, beside = values[:, 0], values[:, 1:].reshape(-1, *_NEIGHBOURS.shape) @ _CUBIC
    excess = xp.maximum(xp.abs(own[:, None] - beside).min(axis=1) - _SMOOTH * own, 0)
    excess = excess + lacking / xp.maximum(measure, 1e-300)
    # The system cannot tell what is narrower than its own decay.
    areas = xp.cumsum(excess * measure)
    bounds = xp.interp(frequencies[None] + rate * np.array([[-1], [1]]), frequencies, areas)
    heights = xp.minimum(excess, (bounds[1] - bounds[0]) / (2 * rate))
    crests = (excess > xp.roll(excess, 1)) & (excess >= xp.roll(excess, -1))
    places, heights = frequencies, xp.where(crests, heights, 0)
    if xp is np:
        places, heights = places[crests], heights[crests]
    lines, listed = xp.append(sidebands.lines, 0), xp.append(sidebands.lasting(rate, xp), static)
    distances = xp.maximum(xp.abs(places[:, None] - lines[None]), 1e-300)
    nearness = xp.minimum(sidebands.slack, distances) / distances
    strengths = xp.maximum((listed[None] * nearness**2).max(axis=1), sidebands.unlisted)
    effects = strengths * heights / rate
    kept = xp.argsort(-effects)[:MOST_LINES]
    return Resonances(places[kept], strengths[kept], effects[kept])
