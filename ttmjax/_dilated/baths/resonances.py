"""Peaks of a bath that the system may be in step with, although H alone is not.

Jumps and baths move the system's lines, and give them satellites. A weak, narrow peak matters only
on a line, so all fits would leave it out alike. Only array methods are used, so that a
search need not compile what a plan traces.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._core.types import AnyArray
from ..spectral.exponents import Exponents
from .sensitivity import MOST_LINES, Sidebands

# A peak is what cubics through these neighbours miss. Two sets, as either may fall on a peak.
_NEIGHBOURS = 1 + np.outer([0.03, 0.047], [-2, -1, 1, 2])
_CUBIC = np.array([-1, 4, 4, -1]) / 6
# They miss this much of a smooth curve.
_SMOOTH = 3e-5
# With this importance for each quantum, every deeper hierarchy gives a mode one more level.
_CHECKED = 0.11


class Source(NamedTuple):
    """A bath, and the lines through which it moves the system's levels."""

    exponents: Exponents
    sidebands: Sidebands
    static: Any


class Resonances(NamedTuple):
    """Peaks, the strength with which each may couple, and the most that it then changes."""

    lines: Float[AnyArray, " peaks"]
    strengths: Float[AnyArray, " peaks"]
    effects: Float[AnyArray, " peaks"]


def either(first: Bool[AnyArray, "..."], one: Any, other: Any) -> Any:
    """`where`, for finite values."""
    return first * one + ~first * other


def slack_of(sources: list[Source], loss: Any, duration: Any) -> Any:
    """About the most by which the baths, and jumps at the rate `loss`, move a line."""

    def shift(width: Any) -> Any:
        total = 0.0
        for exponents, sidebands, static in sources:
            on_lines = abs(exponents.transformed(width - 1j * sidebands.lines)).sum(axis=0)
            at_rest = abs(exponents.transformed(width + np.zeros(1))).sum()
            total += (on_lines @ sidebands.strengths + at_rest * static) / 2
        return total

    slowest = 0.5 / duration
    slack = shift(slowest)
    # A mode on a line splits it by the geometric mean of a width and the shift at that width.
    for _ in range(3):
        slack = (slack * shift(slack + slowest)) ** 0.5
    # One bath that H conserves has no line to move.
    moves = (len(sources) > 1) | (loss > 0) | (sources[0].sidebands.strengths > 0).any()
    return moves * (slack + loss)


def closest_line(
    rates: Float[AnyArray, " modes"],
    frequencies: Float[AnyArray, " modes"],
    sidebands: Sidebands,
    static: Any,
    rate: Any,
) -> tuple[Float[AnyArray, " modes"], Float[AnyArray, " modes"], Float[AnyArray, " modes"]]:
    """The line that excites each mode most: its place, its strength, and how fast they part."""

    def parting(places: Any) -> Any:
        return abs(rates + 1j * (abs(frequencies - places) - sidebands.slack).clip(min=0))

    # This ranks them by the importance of a second quantum.
    pull = lambda places, strengths: strengths / parting(places) ** 1.5
    listed = sidebands.lasting(rate)
    best = pull(sidebands.lines[:, None], listed[:, None]).argmax(axis=0)
    places, strengths = sidebands.lines[best], listed[best]
    for place, strength in (0.0, static), (frequencies, sidebands.unlisted):
        more = pull(place, strength) > pull(places, strengths)
        places, strengths = either(more, place, places), either(more, strength, strengths)
    return places, strengths, parting(places)


def if_in_step(
    sizes: Float[AnyArray, " modes"],
    rates: Float[AnyArray, " modes"],
    frequencies: Float[AnyArray, " modes"],
    sidebands: Sidebands,
    rate: Any,
) -> tuple[Float[AnyArray, " modes"], Float[AnyArray, " modes"]]:
    """The weights and speeds of modes onto which a line may have moved.

    Most are not in step, so they get only enough levels for the search to tell.
    """
    _, strengths, parting = closest_line(rates, frequencies, sidebands, 0.0, rate)
    weights = (strengths * sizes / parting**2).clip(1e-300, _CHECKED)
    # A mode in step makes the system decay at least at its own golden-rule rate.
    return weights, either(weights < _CHECKED, (parting / rate).clip(max=1 / weights), 1)


def crests(
    noise: Callable[[Any], Any],
    frequencies: Float[AnyArray, " q"],
    measure: Float[AnyArray, " q"],
    rate: Any,
    lacking: Any = 0.0,
) -> Float[AnyArray, " q"]:
    """The height of each peak or dip of `noise`, and 0 between. Nodes miss the `lacking` areas."""
    values = noise(frequencies[:, None] * np.append(1, _NEIGHBOURS)[None])
    own, beside = values[:, 0], values[:, 1:].reshape(-1, *_NEIGHBOURS.shape) @ _CUBIC
    excess = (abs(own[:, None] - beside).min(axis=1) - _SMOOTH * own).clip(min=0)
    excess = excess + lacking / measure.clip(min=1e-300)
    areas, nodes = (excess * measure).cumsum(), np.arange(len(frequencies))

    def below(edges: Any) -> Any:
        k = frequencies.searchsorted(edges).clip(1, nodes[-1])
        span = (frequencies[k] - frequencies[k - 1]).clip(min=1e-300)
        part = (edges - frequencies[k - 1]).clip(0, span) / span
        return areas[k - 1] + part * (areas[k] - areas[k - 1])

    # The system cannot tell what is narrower than its own decay.
    heights = excess.clip(max=(below(frequencies + rate) - below(frequencies - rate)) / (2 * rate))
    return heights * (excess > excess[nodes - 1]) * (excess >= excess[np.roll(nodes, -1)])


def resonances(
    places: Float[AnyArray, " q"],
    heights: Float[AnyArray, " q"],
    sidebands: Sidebands,
    static: Any,
    rate: Any,
) -> Resonances:
    """The `crests` that may matter most."""
    slack, distances = sidebands.slack, abs(places[:, None] - sidebands.lines[None])
    share = lambda distances: (slack / distances.clip(min=slack + 1e-300)) ** 2
    listed = (sidebands.lasting(rate)[None] * share(distances)).max(axis=1)
    strengths = listed.clip(min=static * share(places))
    strengths = strengths.clip(min=sidebands.unlisted)
    effects = strengths * heights / rate
    kept = (-effects).argsort()[:MOST_LINES]
    return Resonances(places[kept], strengths[kept], effects[kept])
