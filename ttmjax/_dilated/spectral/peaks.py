"""Lines of a spectral density that could hide between a quadrature's nodes. Host code."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..._core.checks.tracing import at_once
from ..._core.errors import TTMError
from .densities import Density, Function, Lorentzian, Table, Underdamped, sample
from .landmarks import LADDER, landmarks, parts_of

Curve: TypeAlias = Callable[[Float[np.ndarray, "..."]], Float[np.ndarray, "..."]]

# In ln ω: the spacing at which a function is searched, and the widest line that can hide.
SPACING, _NARROW = 1e-4, 1e-2
_MOST_LINES = 512
# Of this many numbers that a function holds, the products are tried as places of lines.
_MOST_FACTORS = 4096


def _roughness(values: Float[np.ndarray, "k ..."]) -> Float[np.ndarray, "k-4 ..."]:
    """Fourth differences, or zero where a smooth curve could have them. They show a line by the
    faintest trace of its tails, and on any slope."""
    values = np.where(np.isfinite(values), values, 0)
    differences = np.abs(np.diff(values, 4, axis=0))
    return differences * (differences > 1e-9 * np.abs(values[2:-2]) + 1e-100)


def guesses_from(numbers: Iterable[np.ndarray]) -> Float[np.ndarray, " k"]:
    """Where a function that holds these numbers may have lines, in any units that it knows."""
    arrays = sorted((np.abs(x).ravel() for x in numbers if x.dtype.kind in "iuf"), key=len)
    held = np.concatenate([[1.0], *arrays])
    scales = np.unique(np.concatenate([[2 * np.pi], *(x for x in arrays if len(x) == 1)]))
    factors, scales = np.unique(held[:_MOST_FACTORS])[:, None], scales[scales > 0][:32]
    with np.errstate(all="ignore"):
        return np.concatenate([held, (factors * scales).ravel(), (factors / scales).ravel()])


def lines_of(
    curve: Curve, span: tuple[float, float], guesses: Float[np.ndarray, " guesses"]
) -> Float[np.ndarray, " k"]:
    """The places within `span` where a curve is rough: among `guesses`, and by a search."""
    scan = np.exp(np.arange(np.log(span[0]) + SPACING / 2, np.log(span[1]), SPACING))
    rough = _roughness(curve(scan))
    k = 1 + np.flatnonzero((rough[1:-1] > rough[:-2]) & (rough[1:-1] >= rough[2:]))
    k = k[rough[k] >= rough[np.clip(k[:, None] + np.arange(-8, 9), 0, len(rough) - 1)].max(axis=1)]
    places, sizes = scan[k + 2], rough[k]
    if len(guesses):
        # A line may have one side only, or be infinite at its very centre.
        steps = 1 + SPACING * np.arange(-2, 3)[:, None, None] + np.array([[-1e-13], [1e-13]])
        sizes = np.append(sizes, _roughness(curve(steps * guesses))[0].max(axis=0))
        places = np.append(places, guesses)
    largest = np.argsort(-sizes)[:_MOST_LINES]
    return np.unique(places[largest[sizes[largest] > 0]])


def within(places: Float[np.ndarray, " k"], low: float, high: float) -> Float[np.ndarray, " fewer"]:
    return np.unique(places[(low < places) & (places < high)])


def around(curve: Curve, lines: Float[np.ndarray, " k"]) -> Float[np.ndarray, " more"]:
    """Frequencies that resolve each line. Refuse one that is lost in the rounding of ω."""
    if len(lines):
        below, top, above = np.abs(curve(np.outer([1 - 1e-11, 1, 1 + 1e-11], lines)))
        if (spikes := np.isfinite(top) & (top > 1e3 * (below + above))).any():
            raise TTMError(
                f"`density` has a line at ω = {lines[spikes][0]:.6g} that is too narrow for double "
                "precision. Widen it to 1e-9 of its frequency, or give the undamped mode by "
                "Bath.from_exponents, with the rates ±iω."
            )
    return np.outer(lines, 1 + LADDER).ravel()


def _sharp_knots(
    knots: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " fewer"]:
    """The knots about which a table bends within a tenth of the frequency, and the last."""
    bends = 2 * np.diff(np.diff(values) / np.diff(knots)) / (knots[2:] - knots[:-2])
    sharp = np.append(np.abs(bends) * knots[1:-1] ** 2 > 100 * np.abs(values[1:-1]), values[-1] > 0)
    return knots[np.convolve(sharp, np.ones(5))[1:-2] > 0]


def _breaks(part: Density, span: tuple[float, float]) -> Float[np.ndarray, " k"]:
    if isinstance(part, Table):
        return _sharp_knots(np.asarray(part.frequencies), np.asarray(part.values))
    curve = lambda frequencies: sample(part, frequencies)
    if isinstance(part, Underdamped) and part.width < _NARROW * part.frequency:
        return around(curve, np.reshape(part.frequency, 1))
    if isinstance(part, Lorentzian) and part.width < _NARROW * part.center:
        return around(curve, np.reshape(part.center, 1))
    if isinstance(part, Function):
        guesses = at_once(landmarks, part), guesses_from(map(np.asarray, part.function.numbers))
        return around(curve, lines_of(curve, span, within(np.concatenate(guesses), 1e-30, 1e30)))
    return np.zeros(0)


def breaks_of(density: Density, span: tuple[float, float]) -> Float[np.ndarray, " k"]:
    """Sorted frequencies between which no line hides. Functions are searched within `span`."""
    return np.unique(np.concatenate([_breaks(part, span) for part in parts_of(density)]))
